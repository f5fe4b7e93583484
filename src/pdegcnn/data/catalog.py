"""The DataModule for each data.kind."""

import dataclasses

from pdegcnn.data.base import Data
from pdegcnn.data.classes import ClassFolders
from pdegcnn.data.lines import BrokenLines
from pdegcnn.data.rotnist import RotNIST
from pdegcnn.data.segmentation import Drive, MaskFolder
from pdegcnn.data.synthetic import SyntheticVessels
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing

_KINDS = {module.kind: module for module in (Drive, MaskFolder, SyntheticVessels, BrokenLines, RotNIST, ClassFolders)}


def open_data(spec: DataSpec, channels: int | None, seed: int = 0, known: StoredPreprocessing | None = None) -> Data:
    return _KINDS[spec.kind](in_channels=channels, run_seed=seed, _known=known, **dataclasses.asdict(spec))
