"""The files that `predict` writes for each image."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.data.images import to_pil, to_tensor
from pdegcnn.datasets.files.listing import fold, stem
from pdegcnn.datasets.files.png import save_png
from pdegcnn.datasets.files.volumes import is_ours, save_like, suffix_for
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.labels.rendering import overlay, to_mask, to_values
from pdegcnn.datasets.preprocessing.unlabelled import Read
from pdegcnn.datasets.slices import middle_of, three_slices
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.inference.inputs import Images
from pdegcnn.models.weights import TrainedModel

EXTRAS = ("_probability", "_overlay")
_WORLD_FILES = (".tfw", ".pgw", ".jgw", ".wld")


def output_names(files: list[Path], extras: Sequence[str] = EXTRAS) -> list[str]:
    """The stem if it is an image's own; otherwise with the extension, then the folders, and at last a number."""
    shared = Path(os.path.commonpath([path.absolute().parent for path in files])) if files else Path()
    candidates = [
        [stem(path), path.name.replace(".", "_"), "_".join(path.absolute().relative_to(shared).parts).replace(".", "_")]
        for path in files
    ]
    counts = [Counter(fold(names[level]) for names in candidates) for level in range(3)]
    chosen, taken = [], set[str]()
    for names in candidates:
        name = base = next((n for n, count in zip(names, counts, strict=True) if count[fold(n)] == 1), names[-1])
        for number in range(2, len(files) + 2):
            if taken.isdisjoint(claims := {fold(name + extra) for extra in ("", *extras)}):
                break
            name = f"{base}_{number}"
        taken |= claims
        chosen.append(name)
    return chosen


class MaskWriter:
    def __init__(self, trained: TrainedModel, out: Path, images: Images, probabilities: bool, overlays: bool) -> None:
        self.out, self.labels, self.images = out, _labels(trained), images
        maps = _probability_names(self.labels.names)
        self.maps, self.overlays = maps * probabilities, ["_overlay"] * overlays
        self.names = dict(zip(images, output_names(list(images), [*maps, "_overlay"]), strict=True))
        self.inputs = {_identity(path) for paths in images.values() for path in paths}

    def check(self, name: Path, read: Read) -> None:
        for target in (self._target(name, read, extra) for extra in ("", *self.maps, *self.overlays)):
            if target.exists() and (_identity(target) in self.inputs or not is_ours(target)):
                raise InputError(
                    f"{name} is skipped: its result would overwrite {target}, which is an input or not an earlier "
                    "result. Choose another --out."
                )
        if world := next(filter(Path.is_file, (name.with_name(stem(name) + end) for end in _WORLD_FILES)), None):
            notice(f"The georeference in {world} is ignored. It fits the mask too, so copy it beside that.")
        if self.names[name] != stem(name):
            notice(f"{name} shares its name with another input, so its mask is {self._target(name, read, '')}.")

    def write(self, name: Path, read: Read, classes: np.ndarray, probabilities: Tensor) -> None:
        """`probabilities` are [1 or K, ...]. A volume's overlay is three slices through what was found."""
        classes, pixels = classes.astype(np.int16), read.pixels
        maps = dict(zip(self.maps, probabilities, strict=False))
        if self._target(name, read, "").suffix != ".png":
            for extra, values in ({"": to_values(classes, self.labels)} | maps).items():
                save_like(np.asarray(values), read.place, self.images[name][0], self._target(name, read, extra))
        else:
            save_png(to_mask(classes, self.labels), self._target(name, read, ""))
            for extra, plane in maps.items():
                picture = Image.fromarray((plane * 65535).round().numpy().astype(np.uint16))
                save_png(picture, self._target(name, read, extra))
        if read.grid:
            through = middle_of(classes)
            pixels, classes = (three_slices(each, through, read.size) for each in (pixels, classes))
        for extra in self.overlays:
            save_png(overlay(to_pil(to_tensor(pixels)), classes, self.labels), self._target(name, read, extra))

    def _target(self, name: Path, read: Read, extra: str) -> Path:
        suffix = ".png" if extra in self.overlays else suffix_for(self.images[name][0], read.place)
        return self.out / f"{self.names[name]}{extra}{suffix}"


def _labels(trained: TrainedModel) -> Labels:
    """Weights that know no masks' values get 0 and 255, or class numbers."""
    spec = trained.network.spec
    if labels := StoredPreprocessing.of(trained.facts, spec.in_channels).labels:
        return labels
    values = [0, 255] if spec.mask_classes == 2 else range(spec.mask_classes)
    return Labels([[value] for value in values], names=trained.facts.classes or list(map(str, values)))


def _probability_names(classes: list[str]) -> list[str]:
    if len(classes) == 2:
        return ["_probability"]
    names = [re.sub(r"\W+", "-", name)[:40] for name in classes]
    unique = len(set(map(fold, names))) == len(names)
    return [f"_probability_{name if unique else number}" for number, name in enumerate(names)]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
