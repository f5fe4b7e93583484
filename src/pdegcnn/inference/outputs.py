"""The files that `predict` writes for each image."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from pdegcnn.common.console import notice
from pdegcnn.datasets.files.listing import normalize_name, stem
from pdegcnn.datasets.files.png import save_png
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.files.volumes import is_ours, save_like, suffix_for
from pdegcnn.errors import InputError
from pdegcnn.inference.inputs import Images

EXTRAS = ("_probability", "_overlay")
_WORLD_FILES = (".tfw", ".pgw", ".jgw", ".wld")


def output_names(files: list[Path], extras: Sequence[str] = EXTRAS) -> list[str]:
    """Name each file's result by its stem. If stems collide, add the extension, the folders, and at last a number."""
    shared = Path(os.path.commonpath([path.absolute().parent for path in files])) if files else Path()
    candidates = [
        [stem(path), path.name.replace(".", "_"), "_".join(path.absolute().relative_to(shared).parts).replace(".", "_")]
        for path in files
    ]
    counts = [Counter(normalize_name(names[level]) for names in candidates) for level in range(3)]
    chosen, taken = [], set[str]()
    for names in candidates:
        name = base = next(
            (n for n, count in zip(names, counts, strict=True) if count[normalize_name(n)] == 1), names[-1]
        )
        for number in range(2, len(files) + 2):
            claims = {normalize_name(name + extra) for extra in ("", *extras)}
            if taken.isdisjoint(claims):
                break
            name = f"{base}_{number}"
        taken |= claims
        chosen.append(name)
    return chosen


class FileWriter:
    """Writes each image's files under a name of its own, and never over an input or a file that is not ours."""

    def __init__(self, out: Path, images: Images, suffixes: Sequence[str]) -> None:
        self.out, self.images = out, images
        self.names = dict(zip(images, output_names(list(images), suffixes), strict=True))
        self.inputs = {_identity(path) for paths in images.values() for path in paths}

    def format_of(self, name: Path, raster: Raster) -> str:
        """Return the suffix of the input's format. An image that is no TIFF and has no geometry gets a PNG."""
        return suffix_for(self.images[name][0], raster.grid or raster.plane)

    def write(self, name: Path, raster: Raster, files: Mapping[str, np.ndarray | Image.Image]) -> None:
        targets = {extra: self._target(name, raster, extra, content) for extra, content in files.items()}
        for target in targets.values():
            if target.exists() and (_identity(target) in self.inputs or not is_ours(target)):
                raise InputError(
                    f"{name} is skipped: its result would overwrite {target}, which is an input or not an earlier "
                    "result. Choose another --out."
                )
        if world := next(filter(Path.is_file, (name.with_name(stem(name) + end) for end in _WORLD_FILES)), None):
            notice(f"The georeference in {world} is ignored. It fits the result too, so copy it beside that.")
        if self.names[name] != stem(name):
            notice(f"{name} shares its name with another input, so its result is {next(iter(targets.values()))}.")
        for extra, content in files.items():
            if targets[extra].suffix == ".png":
                save_png(content, targets[extra])
            else:
                save_like(np.asarray(content), raster.grid or raster.plane, self.images[name][0], targets[extra])

    def _target(self, name: Path, raster: Raster, extra: str, content: np.ndarray | Image.Image) -> Path:
        suffix = ".png"
        if isinstance(content, np.ndarray):
            suffix = self.format_of(name, raster)
            fits_png = content.dtype in (np.uint8, np.uint16) and content.shape[2:] in ((), (3,))
            if suffix == ".png" and (not fits_png or name.suffix.lower() in (".tif", ".tiff")):
                suffix = ".tif"
        return self.out / f"{self.names[name]}{extra}{suffix}"


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
