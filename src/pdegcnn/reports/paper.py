"""The results of Smets, Portegies, Bekkers and Duits (2023), in the order of their tables."""

from typing import NamedTuple

SEEDS = 10


class Published(NamedTuple):
    mean: float  # Dice, or the error as a fraction
    deviation: float
    inference_seconds: float  # over the test set, on the authors' GPU


PAPER = {
    "drive/cnn6": Published(0.8058, 0.0017, 1.7),
    "drive/gcnn6": Published(0.8085, 0.0022, 6.5),
    "drive/cde6": Published(0.8115, 0.0018, 6.8),
    "drive/cnn12": Published(0.8189, 0.0005, 2.2),
    "drive/gcnn12": Published(0.8192, 0.0012, 14.1),
    "drive/cde12": Published(0.8220, 0.0007, 9.8),
    "rotnist/lenet5": Published(0.0259, 0.0066, 0.1),
    "rotnist/gcnn4": Published(0.0114, 0.0021, 0.9),
    "rotnist/cde4": Published(0.0110, 0.0010, 0.7),
}
# The configs `authors/*` are the same networks under another protocol.
PUBLISHED = PAPER | {name.replace("drive/", "authors/"): PAPER[name] for name in PAPER if name.startswith("drive/")}
