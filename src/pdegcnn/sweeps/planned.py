"""Which of the shipped experiments' runs a report lacks."""

import json
from typing import Any

from pdegcnn.config.spec import FROM_THE_DATA, result_settings
from pdegcnn.reports.results import Results
from pdegcnn.sweeps.grid import expand, shipped_experiment, shipped_experiments

_UNPLANNED = ("seed", "steps", "data.root", "data.fold", *FROM_THE_DATA)


def not_run(results: Results) -> list[str]:
    """Return a remark for each experiment that has a config without any finished run, of whatever seed."""
    recorded = {_identity(row.settings) for rows in results.sections.values() for row in rows}
    remarks, listed = [], set[str]()
    for name in shipped_experiments():
        experiment = shipped_experiment(name)
        experiment.grid.pop("seed", None)
        points = {_identity(result_settings(point.config.as_dict())): point for point in expand(experiment)}
        missing = [identity for identity in points if identity not in recorded]
        if not listed.issuperset(missing):  # an experiment that only repeats others needs no remark
            labels = ", ".join(" ".join([points[key].config.name, *points[key].details]) for key in missing)
            remarks.append(f"Experiment {name}, not run: {'all of it' if len(missing) == len(points) else labels}.")
        listed.update(missing)
    return remarks


def _identity(settings: dict[str, Any]) -> str:
    return json.dumps({key: value for key, value in settings.items() if key not in _UNPLANNED}, sort_keys=True)
