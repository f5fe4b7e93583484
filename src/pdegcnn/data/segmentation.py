"""Folders of images and masks, DRIVE among them."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from pdegcnn.data.cache import Cached
from pdegcnn.data.folders import FolderData
from pdegcnn.data.images import to_tensor
from pdegcnn.data.patches import Patches, Sample, WholeImages
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.survey.label_loss import resampled
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.geometry.images import resize
from pdegcnn.models.field_of_view import field_of_view_diameter

_LARGEST_POOL = 32


def _diameter(pixels: np.ndarray) -> float | None:
    step = max(1, min(pixels.shape[:2]) // 256)
    values = torch.from_numpy(pixels[::step, ::step].astype(np.float32)).nan_to_num(0, 0, 0).clamp(min=0)
    diameter = field_of_view_diameter(values.movedim(2, 0))
    return diameter and diameter * step


def _read(survey: Survey, case: Case) -> Sample:
    image, label, fov = survey.sample(case)
    spacing = survey.spacing(case)
    if label.ndim == 2 or (size := survey.isotropic_size(case)) == label.shape:
        return Sample(image, label, fov, spacing=spacing)
    cubic = resize(to_tensor(image)[None], *size)[0].movedim(0, -1).numpy()
    return Sample(cubic, resampled(label, size), fov, label, spacing)


class MaskFolder(FolderData):
    """Images, labels and optional field-of-view masks. docs/data.md shows the layouts, and how they are read."""

    kind = "masks"

    def _open(self) -> None:
        self.scoring_batch_size, self.shuffle = 1, False
        self.measure = _diameter if self.spec.dimensions == 2 else None
        super()._open()
        if cases := self.survey.layout.splits.get("train"):
            self.splits["train"] = self._patches(cases)
            if diameters := [found for case in cases if (found := self.survey.files[case].measured)]:
                self.facts.field_of_view = statistics.median(diameters)

    def subset(self, cases: Sequence[Case]) -> WholeImages:
        return WholeImages(Cached(self.cache, cases))

    def _reading(self) -> Callable[[Case], Sample]:
        return partial(_read, self.survey)

    def _patches(self, cases: list[Case]) -> Patches:
        spec, capacity = self.spec, self.cache.capacity
        pick, which = (min, "smallest training image") if spec.dimensions == 2 else (max, "largest training volume")
        size = min(spec.patch_size, pick(pick(self.survey.isotropic_size(case)) for case in cases))
        if size < spec.patch_size:
            self.notes.append(
                f"Patches are {'×'.join([str(size)] * spec.dimensions)}, the most that the {which} allows."
            )
        sizes = list(map(self.survey.bytes_of, cases))
        pool = len(sizes) if sum(sizes) <= capacity else min(max(1, capacity // max(sizes)), _LARGEST_POOL)
        holders = self.survey.holders(cases) if len(self.facts.classes) > 2 else {}
        samples, count = Cached(self.cache, cases), spec.patches_per_epoch
        placing = spec.patch_overhang, self.augment.context, holders, spec.patch_anywhere
        return Patches(samples, size, count, self.seed, pool, *placing).on_grid(spec.patch_overlap)


class Drive(MaskFolder):
    """The DRIVE retinal vessel set (Staal et al. 2004), scored against its first observer."""

    kind = "drive"

    def _open(self) -> None:
        super()._open()
        self.facts.rescale = True
