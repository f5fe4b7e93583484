"""Which of the shipped experiments' runs a report lacks."""

from typing import Any

from pdegcnn.runs.grid import expand, experiment_names, read_experiment
from pdegcnn.runs.reports.records import Results
from pdegcnn.runs.spec import essentials


def not_run(results: Results) -> list[str]:
    """A remark for each experiment that has a config without any record. The tables count the seeds of the others."""
    accounted = [_identity(row.settings) for rows in results.sections.values() for row in rows]
    remarks = []
    for name in experiment_names():
        experiment = read_experiment(name)
        experiment.grid.pop("seed", None)
        points, missing = expand(experiment), []
        for point in points:
            if (identity := _identity(essentials(point.config.as_dict()))) not in accounted:
                accounted.append(identity)
                missing.append(" ".join([point.config.name, *point.details]))
        if missing:
            listed = "all of it" if len(missing) == len(points) else ", ".join(missing)
            remarks.append(f"Experiment {name}, not run: {listed}.")
    return remarks


def _identity(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in ("seed", "data.root")}
