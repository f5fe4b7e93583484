"""A set in one of MedMNIST's npz files: SPLIT_images and SPLIT_labels for train, val and test."""

from pathlib import Path

from pdegcnn.datasets.cases import Case, Layout
from pdegcnn.datasets.files.archives import SPLITS, arrays_of, dimensions_of
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

_CONFIGS = {2: "folder/cde4", 3: "volume/cde4"}


def read_archive(path: Path, spec: DataSpec) -> Layout:
    arrays, layout = arrays_of(path), Layout(path, complete=True)
    present = [name for name in SPLITS if {f"{name}_images", f"{name}_labels"} & arrays.keys()]
    if not present:
        raise InputError(f"{path} has no train_images and train_labels, as MedMNIST's files do.")
    for name in present:
        images, labels = arrays.get(f"{name}_images"), arrays.get(f"{name}_labels")
        if images is None or labels is None or images.ndim < 3 or labels.shape[:1] != images.shape[:1]:
            raise InputError(f"{path} must have {name}_images, and in {name}_labels a class for each of them.")
        if labels.size != len(labels) or labels.dtype.kind not in "buif" or (labels % 1).any():
            raise InputError(f"{path} has {name}_labels of shape {list(labels.shape)}, and not one class number each.")
        if (found := dimensions_of(images)) != spec.dimensions or spec.kind != "classes":
            advice = f"Use {_CONFIGS[found]}." if found in _CONFIGS else "Those are neither images nor volumes."
            raise InputError(f"{path} has a class for each of {name}_images, of shape {list(images.shape)}. {advice}")
    digits = max(len(str(int(arrays[f"{name}_labels"].max(initial=0)))) for name in present)  # so that they sort
    for name in present:
        for index, label in enumerate(arrays[f"{name}_labels"].ravel().tolist()):
            layout.add(SPLITS[name], Case(path / name / str(index), category=f"{int(label):0{digits}}"))
    return layout
