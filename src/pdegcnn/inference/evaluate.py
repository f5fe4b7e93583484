"""Scores any weights, or the mean of several, on any labelled data."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.parts import listed, targets
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.config.merging import merge
from pdegcnn.config.trainers import check_settings, make_trainer
from pdegcnn.data.loaders import Split
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError
from pdegcnn.inference.case_selection import select_cases
from pdegcnn.inference.ensemble import Ensemble
from pdegcnn.inference.runs import LoadedRun
from pdegcnn.inference.scoring import score_test
from pdegcnn.scores.naming import named_scores
from pdegcnn.scores.registry import SCORES
from pdegcnn.scores.table import named_rows, read_cases, write_cases
from pdegcnn.tasks.activations import check_threshold

_CODE = (("data", "augment"), ("data", "module"), ("trainer", "callbacks"), ("trainer", "logger"))


@preserve_process_state()
def evaluate(
    runs: Sequence[LoadedRun],
    overrides: Mapping[str, Any],
    split: str | None = None,
    scale: str = "auto",
    mirror: bool = False,
    cases: Path | None = None,
    threshold: float | None = None,
) -> dict[str, Any] | None:
    """Return the scores, or None on all ranks but the first. `cases` is a file for each case's scores."""
    if cases and cases.exists():
        _check_replaceable(cases)
    evaluator = Evaluator(runs, overrides, split, scale, mirror, threshold)
    trainer, task, selection = evaluator.trainer, evaluator.task, evaluator.selection
    for note in selection.data.notes if trainer.is_global_zero else ():
        notice(note)
    scores = score_test(evaluator.test, task, selection.data)
    if not trainer.is_global_zero:
        return None
    if cases:
        write_cases(cases, named_rows(selection.name, selection.cases, task.cases))
    several = {"runs": len(runs)} if len(runs) > 1 else {}
    return {"split": selection.name, "images": len(task.cases), **several, "scores": scores}


class Evaluator:
    """Scores an ensemble on the selected cases, which take the place of the data's test split."""

    def __init__(
        self,
        runs: Sequence[LoadedRun],
        overrides: Mapping[str, Any],
        split: str | None,
        scale: str,
        mirror: bool = False,
        threshold: float | None = None,
    ) -> None:
        changes = _checked(overrides)
        ensemble, trained = Ensemble(runs, scale, mirror), runs[0].trained
        self.selection = select_cases(runs, changes["data"], split)
        parts = listed(changes["scores"]) if "scores" in changes else _stored_scores(runs[0], self.selection.data.notes)
        spec = trained.network.spec
        check_threshold(threshold, ensemble.task.activation, spec.outputs)
        self.task = ensemble.task(ensemble, classes=trained.facts.classes, scores=named_scores(parts))
        self.task.facts, self.task.threshold = trained.facts, threshold
        self.task.match_data(spec, self.selection.data.facts)
        self.task.try_scores((1, spec.outputs, *[1] * spec.dimensions) if spec.dense else (1, spec.outputs))
        self.trainer = make_trainer(changes["trainer"], [])
        self.selection.data.splits["test"] = self.selection.split

    def test(self) -> None:
        self.trainer.test(self.task, datamodule=self.selection.data, verbose=False)

    def scores_on(self, split: Split) -> dict[str, float]:
        """Return the scores on another split, with the headline first."""
        self.selection.data.splits["test"] = split
        self.test()
        return dict(sorted(self.task.scores.items(), key=lambda item: item[0] != self.task.headline))


def _checked(overrides: Mapping[str, Any]) -> dict[str, Any]:
    changes = merge({"data": {}, "trainer": {}}, overrides)
    for key, value in changes.items():
        if key != "scores" and (key not in ("data", "trainer") or not isinstance(value, dict)):
            raise InputError(
                f"evaluate takes data.* and trainer.* keys, such as data.root=FOLDER, and scores=[NAME], not '{key}'."
            )
    for section, key in _CODE:
        if changes[section].get(key):
            raise InputError(f"evaluate builds nothing that a config names, so it takes no {section}.{key}.")
    check_settings(changes["trainer"])
    return changes


def _stored_scores(run: LoadedRun, notes: list[str]) -> list[Any]:
    """Return the run's registered scores. Any other would run code that only a stored file has named."""
    parts = listed(run.config.get("scores"))
    names = [[part] if isinstance(part, str) else list(targets(part)) for part in parts]
    if unregistered := [name for each in names for name in each if name not in SCORES]:
        notes.append(
            f"The run's scores by {list_in_words(unregistered)} are left out. Name them with scores=[...] or --plugin."
        )
    return [part for part, each in zip(parts, names, strict=True) if not set(each) & set(unregistered)]


def _check_replaceable(path: Path) -> None:
    try:
        read_cases(path)
    except (InputError, OSError):
        raise InputError(f"--cases {path} would overwrite something that is not a table of cases.") from None
