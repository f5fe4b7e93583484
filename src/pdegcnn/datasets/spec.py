"""The `data` section of a config."""

import glob
import itertools
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pdegcnn.common.schema import setting

KINDS = ("drive", "masks", "synthetic", "lines", "rotnist", "classes", "cases")
MASK_KINDS = ("drive", "masks")  # whose label files are decoded as masks
FILE_KINDS = (*MASK_KINDS, "classes", "cases")  # which are surveyed, and not generated


@dataclass
class DataSpec:
    """docs/configuration.md explains each key. Stored configs rely on the defaults, so those never change."""

    kind: str = setting("drive", choices=KINDS)
    dimensions: int = setting(2, 2, 3)
    root: str | None = None
    batch_size: int = setting(8, 1)
    validation: float = setting(0.0, 0, below=1)
    test: float = setting(0.2, 0, below=1)
    folds: int | None = setting(None, 2, 1000)
    fold: int = setting(0, 0)
    groups: Any = None  # "folder", "none", a CSV's column, a pattern in the name, or the length of a run
    train_images: int | None = setting(None, 1)
    seed: int = setting(0, 0, 2**32 - 1)
    workers: int = setting(0, 0, 256)
    cache_mb: int = setting(1024, 0)
    augment: Any = None
    module: Any = None
    turned: bool = False

    patch_size: int = setting(64, 8, 4096)
    patch_overhang: float = setting(0.0, 0, 1)
    patch_anywhere: float = setting(0.0, 0, 1)
    patch_overlap: int | None = setting(None, 0, 4095)
    patches_per_epoch: int = setting(1440, 1, 10**8)

    image_size: int = setting(28, 8, 4096)
    images_per_epoch: int | None = setting(None, 1, 10**8)
    equal_classes: bool = False
    rotation: float = setting(0.0, 0, 180)
    test_rotation: float | None = setting(None, 0, 180)

    noise: Any = None  # for restoration: the σ of Gaussian noise in 255ths, or [low, high]

    # Each of these overrides a guess. None means: decide from the data.
    images: str | None = None
    labels: str | None = None
    fov: str | None = None
    lists: str | None = None
    splits: Any = None  # name → split
    columns: Any = None  # role → heading
    encoding: str | None = None
    label_values: Any = None
    class_names: Any = None
    void: Any = None
    palette: str | None = setting(None, choices=("colour", "index"))
    channels: Any = None  # a number, or a list of indices
    black_level: float | None = None
    white_level: float | None = None
    levels: str | None = setting(None, choices=("set", "image"))
    exif: str | None = setting(None, choices=("apply", "ignore"))
    spacing: float | None = setting(None, above=0)
    geometry: str | None = setting(None, choices=("check", "ignore"))
    time: str | None = setting(None, choices=("refuse", "depth"))

    @property
    def family(self) -> str:
        """The folder of the shipped configs for such files."""
        return "folder" if self.dimensions == 2 else "volume"

    def anchored(self) -> "DataSpec":
        """Returns a copy with an absolute root, by default the common parent of data.images and data.labels."""
        if self.root or not (self.images and self.labels):
            return replace(self, root=self.root and str(Path(self.root).expanduser().resolve()))
        named = {key: getattr(self, key) for key in ("images", "labels", "fov")}
        paths = {key: Path(name).expanduser().resolve() for key, name in named.items() if name not in (None, "none")}
        shared = Path(os.path.commonpath([path.parent for path in paths.values()]))
        root = Path(*itertools.takewhile(lambda part: not glob.has_magic(part), shared.parts))
        root = shared if shared.is_dir() else root
        relative: dict[str, Any] = {key: path.relative_to(root).as_posix() for key, path in paths.items()}
        return replace(self, root=str(root), **relative)
