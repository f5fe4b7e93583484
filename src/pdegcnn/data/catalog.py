"""The DataModule for each data.kind."""

from pdegcnn.data.base import Data
from pdegcnn.data.classes import ClassFolders
from pdegcnn.data.rotnist import RotNIST
from pdegcnn.data.segmentation import Drive, MaskFolder
from pdegcnn.data.spec import DataSpec
from pdegcnn.data.synthetic import SyntheticVessels

_KINDS = {
    "drive": Drive,
    "masks": MaskFolder,
    "synthetic": SyntheticVessels,
    "rotnist": RotNIST,
    "classes": ClassFolders,
}


def open_data(spec: DataSpec, channels: int, seed: int = 0) -> Data:
    return _KINDS[spec.kind](spec, channels, seed)
