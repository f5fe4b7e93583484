"""Folders of images and masks, DRIVE among them."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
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


def _diameter(pixels: np.ndarray) -> float | None:
    step = max(1, min(pixels.shape[:2]) // 256)
    values = torch.from_numpy(pixels[::step, ::step].astype(np.float32)).nan_to_num(0, 0, 0).clamp(min=0)
    diameter = field_of_view_diameter(values.movedim(2, 0))
    return diameter and diameter * step


def _read(survey: Survey, case: Case) -> Sample:
    image, label, fov = survey.sample(case)
    spacing = survey.spacing(case)
    size = survey.isotropic_size(case)
    if label.ndim == 2 or size == label.shape:
        return Sample(image, label, fov, spacing=spacing)
    isotropic = resize(to_tensor(image)[None], *size)[0].movedim(0, -1).numpy()
    return Sample(isotropic, resampled(label, size), fov, label, spacing)


class MaskFolder(FolderData):
    """Images, labels and optional field-of-view masks. docs/data.md shows the layouts, and how they are read."""

    kind = "masks"

    def _open(self) -> None:
        self.scoring_batch_size, self.shuffle = 1, False
        self.measure = _diameter if self.spec.dimensions == 2 else None
        super()._open()
        if cases := self.survey.layout.splits.get("train"):
            self.splits["train"] = self._patches(cases)
            diameters = list(filter(None, (self.survey.files[case].measured for case in cases)))
            if diameters:
                self.facts.field_of_view = statistics.median(diameters)

    def subset(self, cases: Sequence[Case]) -> WholeImages:
        return WholeImages(Cached(self.cache, cases))

    def _reading(self) -> Callable[[Case], Sample]:
        return partial(_read, self.survey)

    def _patches(self, cases: list[Case]) -> Patches:
        images_by_class = self.survey.cases_by_class(cases) if len(self.facts.classes) > 2 else {}
        return replace(self.patches(cases), images_by_class=images_by_class).on_grid(self.spec.patch_overlap)


class Drive(MaskFolder):
    """The DRIVE retinal vessel set (Staal et al. 2004), scored against its first observer."""

    kind = "drive"

    def _open(self) -> None:
        super()._open()
        self.facts.rescale = True
