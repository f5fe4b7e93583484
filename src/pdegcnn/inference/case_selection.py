"""Selects the cases that `evaluate` scores, and for each the runs that did not train on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pdegcnn.data.base import Data
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.datasets.cases import CaseId
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.spec import FILE_KINDS
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError
from pdegcnn.inference.evaluation_data import open_evaluation_data
from pdegcnn.inference.runs import LoadedRun


class Selection(NamedTuple):
    data: Data
    name: str  # of the split
    split: Split
    cases: Sequence[CaseId]  # in its order


class _Entry(NamedTuple):
    """A case, and where to load it from."""

    case: CaseId
    split: Split
    number: int


@dataclass
class _JoinedSplit:
    """Cases from any splits, each with the runs that count for it."""

    entries: list[_Entry]
    voters: Tensor | None = None  # [cases, runs]

    def __len__(self) -> int:
        return len(self.entries)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        samples = [self.entries[index].split.batch([self.entries[index].number], epoch) for index in indices]
        batch = {key: torch.cat([sample[key] for sample in samples]) for key in samples[0]}
        return batch if self.voters is None else batch | {"voters": self.voters[list(indices)]}


def select_cases(runs: Sequence[LoadedRun], changes: dict[str, Any], split: str | None) -> Selection:
    """`changes` are the user's `data` keys, and `split` is --split."""
    return _for_one_run(runs[0], changes, split) if len(runs) == 1 else _for_an_ensemble(runs, changes, split)


def _for_one_run(run: LoadedRun, changes: dict[str, Any], split: str | None) -> Selection:
    """`--split train` and `--split all` include what the run trained on, since that is what they ask for."""
    data, is_own = open_evaluation_data(run, changes, everything=split == "all")
    name = _split_name([data], split)
    if name == "all":
        entries = _entries([data], name)
        return Selection(data, name, _JoinedSplit(entries), [entry.case for entry in entries])
    if is_own and name == "train" and not split:
        if "root" in changes:
            raise InputError("The run was trained on all these images. --split train scores them even so.")
        data.notes.append("Warning: the run held no images out, so these are the ones that it was trained on.")
    return Selection(data, _displayed_name([data], name), data.scored[name], data.cases[name])


def _for_an_ensemble(runs: Sequence[LoadedRun], changes: dict[str, Any], split: str | None) -> Selection:
    """A split of the runs' own data is the union of theirs, so the validation of all folds is the whole dataset."""
    data, is_own = open_evaluation_data(runs[0], changes, everything=False)
    if is_own:
        opened = [(data, is_own), *(open_evaluation_data(run, changes, everything=False) for run in runs[1:])]
        _check_same_data(runs, [each for each, _ in opened])
    else:  # take all of it, with what the first run trained on
        opened = [(open_evaluation_data(runs[0], changes, everything=True)[0], False)] * len(runs)
    datasets = [each for each, _ in opened]
    data, name = datasets[0], _split_name(datasets, split)
    entries = _entries(datasets, name)
    unseen = [_unseen_by(run, *each, entries, data.notes) for run, each in zip(runs, opened, strict=True)]
    voters = torch.tensor(unseen).T

    scorable = voters.any(1)
    if not scorable.any():
        raise InputError(f"Every run was trained on all these images. `--split {name}` scores them for a single run.")
    left_out = [entry.case.id for entry, kept in zip(entries, scorable, strict=True) if not kept]
    if left_out:
        data.notes.append(
            f"Left out: {count(len(left_out), 'image')} that every run trained on: {list_in_words(left_out)}."
        )
    entries, voters = [entry for entry, kept in zip(entries, scorable, strict=True) if kept], voters[scorable]
    if not voters.all():
        fewest, most = voters.sum(1).aminmax()
        number = f"{fewest}" if fewest == most else f"{fewest} to {most}"
        data.notes.append(f"Each image is scored by the runs that did not train on it: {number} of the {len(runs)}.")
    cases = [entry.case for entry in entries]
    return Selection(data, _displayed_name(datasets, name), _JoinedSplit(entries, voters), cases)


def _unseen_by(run: LoadedRun, data: Data, is_own: bool, entries: Sequence[_Entry], notes: list[str]) -> list[bool]:
    """Say for each case whether the run did not train on it.

    Cases are matched by their pixels. In the run's own data their names count too, which covers near-duplicates and
    generated images.
    """
    record, trained = DataRecord.read(run.folder), data.cases.get("train", ()) if is_own else ()
    if not (record or is_own) and run.trained.facts.data in (*FILE_KINDS, "module"):
        notes.append(f"{WARNING}{run.source} has no record of its training images, so none are left out for it.")
    names = {case.id for case in trained}
    digests = {*(record.splits.get("train", {}).values() if record else ()), *(case.digest for case in trained)}
    return [not (case.id in names or (case.digest and case.digest in digests)) for case, *_ in entries]


def _check_same_data(runs: Sequence[LoadedRun], datasets: Sequence[Data]) -> None:
    def origin(data: Data) -> tuple[Any, ...]:
        spec, generated = data.spec, not any(case.digest for cases in data.cases.values() for case in cases)
        random_settings = (spec.seed, spec.rotation, spec.test_rotation) if generated else None
        return spec.kind, spec.root, spec.images, spec.labels, spec.noise, data.facts.classes, random_settings

    for run, data in zip(runs, datasets, strict=True):
        if origin(data) != origin(datasets[0]):
            raise InputError(
                f"{runs[0].source} and {run.source} have different data. Choose one with data.root=FOLDER."
            )


def _split_name(datasets: Sequence[Data], asked: str | None) -> str:
    """Return the split that was asked for, or else the first of test, validation and train that exists."""
    names = [name for name in ("test", "validation", "train") if any(name in data.splits for data in datasets)]
    if asked not in (None, "all", *names):
        raise InputError(f"The data has no {asked} split. It has: {', '.join(reversed(names))}.")
    return asked or names[0]


def _displayed_name(datasets: Sequence[Data], name: str) -> str:
    """A folder with no split of its own is scored whole, and is called "all"."""
    return "all" if all(list(data.splits) == ["train"] for data in datasets) else name


def _entries(datasets: Sequence[Data], name: str) -> list[_Entry]:
    """List the cases of a split. One that several of the datasets have is loaded from the first."""
    entries: list[_Entry] = []
    for data in datasets:
        known = {entry.case.id for entry in entries}
        for split_name, split in data.scored.items():
            cases = data.cases[split_name] if name in ("all", split_name) else ()
            entries += [_Entry(case, split, number) for number, case in enumerate(cases) if case.id not in known]
    return entries
