"""Describes a dataset for code that has yet to choose a config for it."""

import dataclasses
from typing import NamedTuple

from pdegcnn.datasets.layouts.find import guess_dimensions, guess_kind
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.survey.pipeline import survey_dataset


class Overview(NamedTuple):
    kind: str  # data.kind
    dimensions: int
    cases: int  # outside the dataset's own test split; these are what folds divide
    groups: int  # among those
    test_cases: int  # in the dataset's own test split, if that has labels
    sizes: list[tuple[int, ...]]  # of each image, or each volume after resampling to isotropic voxels
    classes: list[str]
    notes: list[str]


def recognise(spec: DataSpec, kind: str | None = None, dimensions: int | None = None) -> DataSpec:
    """Returns `spec` with the kind and dimensions that are given, or else guessed from a few files."""
    spec = dataclasses.replace(spec, kind="masks")
    spec.dimensions = dimensions or guess_dimensions(spec)
    spec.kind = kind or guess_kind(spec)
    return spec


def overview(spec: DataSpec) -> Overview:
    """Reads every file of a recognised dataset, and raises whatever training would."""
    survey = survey_dataset(dataclasses.replace(spec, test=0, validation=0, train_images=None)).check()
    splits, sizes = survey.layout.splits, list(map(survey.isotropic_size, survey.layout.cases))
    pool = [*splits.get("train", ()), *splits.get("validation", ())]
    counts = len(pool), len(set(map(survey.layout.group_of, pool))), len(splits.get("test", ()))
    return Overview(spec.kind, spec.dimensions, *counts, sizes, survey.classes, survey.notes)
