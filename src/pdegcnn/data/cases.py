"""The DataModule for any task that reads its own targets, from a file or from a CSV's cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.cache import Cached
from pdegcnn.data.classes import LabelledImages, Stream, read_square
from pdegcnn.data.folders import FolderData
from pdegcnn.data.images import to_tensor
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.data.patches import Sample, WholeImages
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.raster import unstacked
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.errors import InputError, TargetError, refuse_all, summarize


class CaseLabels:
    """What the dataset has for one case besides its image. A task makes the target of it."""

    def __init__(self, survey: Survey, case: Case) -> None:
        self._survey, self._case = survey, case
        self.id = survey.layout.id_of(case)
        self.path = case.label  # of its label file, if it has one
        self.cells = survey.cells(case)  # the CSV's other cells by heading, as text

    @property
    def pixels(self) -> np.ndarray:
        """The label file's values as they are stored: [H, W, C], or [D, H, W, C]."""
        if self.path is None:
            raise TargetError("It has no label file. data.images and data.labels name the two folders.")
        raster = self._survey.target_raster(self._case)
        return unstacked(raster.pixels, raster.grid)


class CaseFolder(FolderData):
    """Images with the targets that `task.read_target` gives.

    A dense task trains on patches and is scored on whole images, on their own grid. For any other, images are resized
    to data.image_size. `trained` has the facts of weights that are evaluated, by which the targets are then read.
    """

    kind = "cases"

    def __init__(self, root: Any = None, *, task: Any, trained: DatasetFacts | None = None, **keys: Any) -> None:
        self.task, self.trained = task, trained
        self._vectors: dict[Case, Tensor] = {}  # the targets of a task that is not dense
        super().__init__(root, **keys)

    def _describe(self) -> None:
        if self.trained:
            self.facts.classes, self.facts.extra = self.trained.classes, self.trained.extra
        else:
            self.task.describe_targets([CaseLabels(self.survey, case) for case in self.survey.layout.cases], self.facts)
        if not self.task.dense:
            self.facts.image_size = self.spec.image_size
        self.facts.target_channels = self._check_targets()
        unused = [name for name in self.survey.layout.target_columns if name not in self.facts.classes]
        if unused and set(self.facts.classes) & set(self.survey.layout.target_columns):
            self.notes.append(f"These columns are not targets: {', '.join(unused)}.")

    def _open(self) -> None:
        super()._open()
        cases, spec = self.survey.layout.splits.get("train"), self.spec
        if self.task.dense:
            if spec.turned:
                raise InputError("data.turned is for masks and whole images. Rotating would blur these targets.")
            self.scoring_batch_size, self.shuffle = 1, False
            self.notes[:] = [note for note in self.notes if "data.spacing" not in note]  # since nothing is resampled
            if cases:
                # There is no foreground to look for, so patches lie anywhere.
                self.splits["train"] = _Unstacked(replace(self.patches(cases), anywhere=1.0), self.channels)
        elif cases and spec.images_per_epoch:
            everything = [list(range(len(cases)))]
            self.splits["train"] = Stream(self.splits["train"], everything, spec.images_per_epoch, self.seed)

    def subset(self, cases: Sequence[Case]) -> Split:
        if self.task.dense:
            return _Unstacked(WholeImages(Cached(self.cache, cases)), self.channels)
        return LabelledImages(Cached(self.cache, cases), torch.stack([self._vectors[case] for case in cases]))

    def size_of(self, case: Case) -> tuple[int, ...]:
        return self.survey.files[case].header.size

    def bytes_of(self, case: Case) -> int:
        return 4 * int(np.prod(self.size_of(case))) * (self.channels + (self.facts.target_channels or 0))

    def _reading(self) -> Callable[[Case], tuple]:
        if self.task.dense:
            return partial(_read_dense, self.survey, self.task, self.facts)
        return partial(read_square, self.survey, self.spec.image_size)

    def _check_targets(self) -> int:
        """Read every target once, so that a bad one stops the run now. Return their number of channels."""
        errors, channels = {}, set()
        for case in self.survey.layout.cases:
            try:
                target = _read_target(self.survey, self.task, self.facts, case)
            except Exception as error:  # a plugin's task may raise anything
                errors[self.survey.layout.id_of(case)] = error
                continue
            channels.add(target.shape[-1])
            if not self.task.dense:
                self._vectors[case] = torch.from_numpy(target)
        heading = f"The task {self.task.name} cannot read these targets"
        if len(errors) == len(self.survey.layout.cases):
            name, first = next(iter(errors.items()))
            raise TargetError(f"{heading}, such as that of {name}. {summarize(first)}")
        refuse_all(heading, [f"{name}: {summarize(error)}" for name, error in errors.items()])
        if len(channels) > 1:
            raise InputError(f"The targets differ in their number of channels: {sorted(channels)}.")
        return channels.pop()


def _read_target(survey: Survey, task: Any, facts: DatasetFacts, case: Case) -> np.ndarray:
    """Return float32 [K], or [H, W, K] or [D, H, W, K] if the task is dense."""
    target = np.array(task.read_target(CaseLabels(survey, case), facts), np.float32)
    size = survey.files[case].header.size if task.dense else ()
    if target.ndim == len(size):
        target = target[..., None]
    if sorted(target.shape[:-1]) != sorted(size):  # an EXIF tag may have swapped the sides
        raise InputError(f"read_target gives the shape {list(target.shape)}, and not {[*size, 'channels']}.")
    if not np.isfinite(target).all():
        raise InputError("The target has values that are NaN or infinite.")
    return target


def _read_dense(survey: Survey, task: Any, facts: DatasetFacts, case: Case) -> Sample:
    image = to_tensor(survey.image(case)).movedim(0, -1).numpy()
    return stack_pair(image, _read_target(survey, task, facts, case))


def stack_pair(image: np.ndarray, target: np.ndarray) -> Sample:
    """Stack an image and its target as the channels of one sample, so that a patch is cut from both at once."""
    stacked = np.concatenate((image, target), -1, dtype=np.float32)
    return Sample(stacked, np.ones(stacked.shape[:-1], bool))


@dataclass
class _Unstacked:
    """Splits what `stack_pair` stacked into the image and the target again."""

    stacked: Any
    channels: int  # of the image

    @property
    def margin(self) -> int:
        return getattr(self.stacked, "margin", 0)

    @property
    def whole(self) -> "_Unstacked":
        return _Unstacked(getattr(self.stacked, "whole", self.stacked), self.channels)

    def __len__(self) -> int:
        return len(self.stacked)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        stacked = self.stacked.batch(indices, epoch)["image"]
        return {"image": stacked[:, : self.channels], "target": stacked[:, self.channels :]}
