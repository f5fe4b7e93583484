"""Reads one of MedMNIST's npz files, which hold SPLIT_images and SPLIT_labels for train, val and test."""

from pathlib import Path

import numpy as np

from pdegcnn.datasets.cases import Case, Layout
from pdegcnn.datasets.files.archives import SPLITS, arrays_of, dimensions_of
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError, TargetError

_CONFIGS = {2: "folder/cde4", 3: "volume/cde4"}


def read_archive(path: Path, spec: DataSpec) -> Layout:
    """Returns a case for each image. With data.kind=cases the label columns become cells, headed 0, 1, …"""
    arrays = arrays_of(path)
    present = [name for name in SPLITS if {f"{name}_images", f"{name}_labels"} & arrays.keys()]
    if not present:
        raise InputError(f"{path} has no train_images and train_labels, as MedMNIST's files do.")
    labels = {name: _checked_labels(arrays, name, path, spec) for name in present}
    if len({rows.shape[1] for rows in labels.values()}) > 1:
        raise InputError(f"The splits in {path} differ in their number of label columns.")
    layout = Layout(path, complete=True, needs_labels=spec.kind != "cases")
    digits = max(len(f"{rows.max(initial=0):.0f}") for rows in labels.values())  # so that the class names sort
    for name, rows in labels.items():
        for index, row in enumerate(rows.tolist()):
            if spec.kind == "cases":
                case = Case(path / name / str(index))
                for column, value in enumerate(row):
                    layout.columns.setdefault(str(column), {})[case] = str(value if value % 1 else int(value))
            else:
                case = Case(path / name / str(index), category=f"{int(row[0]):0{digits}}")
            layout.add(SPLITS[name], case)
    return layout


def _checked_labels(arrays: dict[str, np.ndarray], split: str, path: Path, spec: DataSpec) -> np.ndarray:
    """Returns a split's labels as [N, columns]."""
    images, labels = arrays.get(f"{split}_images"), arrays.get(f"{split}_labels")
    if images is None or labels is None or images.ndim < 3 or labels.shape[:1] != images.shape[:1]:
        raise InputError(f"{path} must have {split}_images, and in {split}_labels a class for each of them.")
    found = f"{path} has {split}_labels of shape {list(labels.shape)}"
    if labels.dtype.kind not in "buif" or (labels.ndim > 2 and labels.size != len(labels)):
        raise InputError(f"{found}, and not one class number or one row of numbers each.")
    if spec.kind != "cases" and (labels.size != len(labels) or (labels % 1).any()):
        raise TargetError(f"{found}, and not one class number each.")
    dimensions = dimensions_of(images)
    if dimensions != spec.dimensions or spec.kind == "masks":
        advice = f"Use {_CONFIGS[dimensions]}." if dimensions in _CONFIGS else "Those are neither images nor volumes."
        error = TargetError if spec.kind == "masks" else InputError
        raise error(f"{path} has a class for each of {split}_images, of shape {list(images.shape)}. {advice}")
    return labels.reshape(len(labels), labels.shape[1] if labels.ndim > 1 else 1)
