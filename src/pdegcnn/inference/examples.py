"""A run's predictions for some of its own cases, to be shown beside their labels."""

from collections.abc import Iterable
from pathlib import Path

from pdegcnn.common.machine import pick_device
from pdegcnn.errors import InputError
from pdegcnn.inference.ensemble import Ensemble
from pdegcnn.inference.evaluation_data import open_evaluation_data
from pdegcnn.inference.runs import load_runs
from pdegcnn.tasks.display import EvaluatedCase, Example


def examples(
    folder: Path, ids: Iterable[str], plugins: Iterable[str | Path] = (), device: str = "auto"
) -> dict[str, Example]:
    """Return these cases as the run's task draws them. `ids` are as in the run's cases.csv."""
    (run,), chosen_device = load_runs(folder, plugins), pick_device(device)
    data, _ = open_evaluation_data(run, {}, everything=False)
    network, shown = Ensemble([run], "off").to(chosen_device), {}
    indices = {case.id: (split, index) for split, cases in data.cases.items() for index, case in enumerate(cases)}
    for name in ids:
        if name not in indices:
            raise InputError(f"The data of {folder} no longer has the case {name}.")
        split, index = indices[name]
        batch = data.scored[split].batch([index], 0)
        output = network(batch["image"].to(chosen_device))[0].cpu()
        case = EvaluatedCase(name, batch["image"][0], batch["target"][0], output)
        shown[name] = network.task.show(case, run.trained.facts)
    return shown
