"""A run's predictions for some of its own cases, to be shown beside their labels."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdegcnn.common.machine import pick_device
from pdegcnn.errors import InputError
from pdegcnn.inference.ensemble import Ensemble
from pdegcnn.inference.evaluation_data import open_scored
from pdegcnn.inference.runs import load_runs


class Example(NamedTuple):
    """A volume has a depth axis first, and is in cubes, as the network gets it."""

    image: np.ndarray  # [H, W, C] in [0, 1]
    label: np.ndarray | str  # class indices [H, W], with −1 for void; or a class's name
    predicted: np.ndarray | str


def examples(folder: Path, ids: Iterable[str], plugins: Iterable[str | Path] = ()) -> dict[str, Example]:
    """`ids` are as in the run's cases.csv."""
    (run,), device = load_runs(folder, plugins), pick_device("auto")
    data, _ = open_scored(run, {}, everything=False)
    network, found = Ensemble([run], "off").to(device), {}
    places = {case.id: (name, number) for name, cases in data.cases.items() for number, case in enumerate(cases)}
    for name in ids:
        if name not in places:
            raise InputError(f"The data of {folder} no longer has the case {name}.")
        split, number = places[name]
        batch = data.scored[split].batch([number], 0)
        logits, image = network(batch["image"].to(device))[0].cpu(), batch["image"][0].movedim(0, -1).numpy()
        predicted = (logits[0] > 0).long() if len(logits) == 1 else logits.argmax(0)
        if network.segmenting:
            found[name] = Example(image, batch["target"][0, 0].short().numpy(), predicted.short().numpy())
        else:
            found[name] = Example(image, data.facts.classes[batch["target"]], run.trained.facts.classes[predicted])
    return found
