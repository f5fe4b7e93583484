"""Which cases `evaluate` scores, and by which of several runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pdegcnn.data.base import Data
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.datasets.cases import CaseId
from pdegcnn.datasets.notes import WARNING, count, some
from pdegcnn.datasets.spec import FILE_KINDS
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError
from pdegcnn.inference.evaluation_data import open_scored
from pdegcnn.inference.runs import LoadedRun


class Chosen(NamedTuple):
    data: Data
    name: str  # of the split
    split: Split
    cases: Sequence[CaseId]  # in its order


class _Place(NamedTuple):
    case: CaseId
    split: Split
    number: int


@dataclass
class _Gathered:
    """Cases from any splits, each with the runs that count for it."""

    places: list[_Place]
    voters: Tensor | None = None  # [cases, runs]

    def __len__(self) -> int:
        return len(self.places)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        each = [self.places[index].split.batch([self.places[index].number], epoch) for index in indices]
        batch = {key: torch.cat([one[key] for one in each]) for key in each[0]}
        return batch if self.voters is None else batch | {"voters": self.voters[list(indices)]}


def choose(runs: Sequence[LoadedRun], changes: dict[str, Any], split: str | None) -> Chosen:
    return _for_one(runs[0], changes, split) if len(runs) == 1 else _for_several(runs, changes, split)


def _for_one(run: LoadedRun, changes: dict[str, Any], split: str | None) -> Chosen:
    """`--split train` and `--split all` include what the run trained on, since that is what they ask for."""
    data, own = open_scored(run, changes, everything=split == "all")
    name = _name([data], split)
    if name == "all":
        places = _places([data], name)
        return Chosen(data, name, _Gathered(places), [place.case for place in places])
    if own and name == "train" and not split:
        if "root" in changes:
            raise InputError("The run was trained on all these images. --split train scores them even so.")
        data.notes.append("Warning: the run held no images out, so these are the ones that it was trained on.")
    return Chosen(data, _called([data], name), data.scored[name], data.cases[name])


def _for_several(runs: Sequence[LoadedRun], changes: dict[str, Any], split: str | None) -> Chosen:
    """A split of the runs' own data is the union of theirs, so the validation of all folds is the whole set."""
    data, own = open_scored(runs[0], changes, everything=False)
    if own:
        opened = [(data, own), *(open_scored(run, changes, everything=False) for run in runs[1:])]
        _check_same_data(runs, [each for each, _ in opened])
    else:  # whole, and not less what the first run trained on
        opened = [(open_scored(runs[0], changes, everything=True)[0], False)] * len(runs)
    sets = [each for each, _ in opened]
    data, name = sets[0], _name(sets, split)
    places = _places(sets, name)
    unseen = [_unseen(run, *each, places, data.notes) for run, each in zip(runs, opened, strict=True)]
    voters = torch.tensor(unseen).T
    if not (scored := voters.any(1)).any():
        raise InputError(f"Every run was trained on all these images. `--split {name}` scores them for a single run.")
    if left_out := [place.case.id for place, kept in zip(places, scored, strict=True) if not kept]:
        data.notes.append(f"Left out: {count(len(left_out), 'image')} that every run trained on: {some(left_out)}.")
    places, voters = [place for place, kept in zip(places, scored, strict=True) if kept], voters[scored]
    if not voters.all():
        fewest, most = voters.sum(1).aminmax()
        number = f"{fewest}" if fewest == most else f"{fewest} to {most}"
        data.notes.append(f"Each image is scored by the runs that did not train on it: {number} of the {len(runs)}.")
    return Chosen(data, _called(sets, name), _Gathered(places, voters), [place.case for place in places])


def _unseen(run: LoadedRun, data: Data, own: bool, places: Sequence[_Place], notes: list[str]) -> list[bool]:
    """By their pixels; and in the run's own data by their names too, which covers copies and generated images."""
    record, trained = DataRecord.read(run.folder), data.cases.get("train", ()) if own else ()
    if not (record or own) and run.trained.facts.data in (*FILE_KINDS, "module"):
        notes.append(f"{WARNING}{run.source} has no record of its training images, so none are left out for it.")
    names = {case.id for case in trained}
    digests = {*(record.splits.get("train", {}).values() if record else ()), *(case.digest for case in trained)}
    return [not (case.id in names or (case.digest and case.digest in digests)) for case, *_ in places]


def _check_same_data(runs: Sequence[LoadedRun], sets: Sequence[Data]) -> None:
    def origin(data: Data) -> tuple[Any, ...]:
        spec, generated = data.spec, not any(case.digest for cases in data.cases.values() for case in cases)
        drawn = generated and (spec.seed, spec.rotation, spec.test_rotation)
        return spec.kind, spec.root, spec.images, spec.labels, data.facts.classes, drawn

    for run, data in zip(runs, sets, strict=True):
        if origin(data) != origin(sets[0]):
            raise InputError(
                f"{runs[0].source} and {run.source} have different data. Choose one with data.root=FOLDER."
            )


def _name(sets: Sequence[Data], split: str | None) -> str:
    names = [name for name in ("test", "validation", "train") if any(name in data.splits for data in sets)]
    if split not in (None, "all", *names):
        raise InputError(f"The data has no {split} split. It has: {', '.join(reversed(names))}.")
    return split or names[0]


def _called(sets: Sequence[Data], name: str) -> str:
    """A folder with no split of its own is scored whole."""
    return "all" if all(list(data.splits) == ["train"] for data in sets) else name


def _places(sets: Sequence[Data], name: str) -> list[_Place]:
    """A case that several of the sets have is read from the first."""
    found: list[_Place] = []
    for data in sets:
        known = {place.case.id for place in found}
        for own_name, split in data.scored.items():
            cases = data.cases[own_name] if name in ("all", own_name) else ()
            found += [_Place(case, split, number) for number, case in enumerate(cases) if case.id not in known]
    return found
