"""Images under noise, blur, compression or rotation of one fixed strength."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from pdegcnn.data.augment.pipeline import Pipeline
from pdegcnn.data.augment.transforms import Tensors, blurred, compressed, noisy
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.data.rotated import Rotated

_SEED = 0  # not a run's, so that all runs meet the same images


class Corruption(NamedTuple):
    unit: str
    levels: tuple[float, ...]  # by default, from mild to severe
    limits: tuple[float, float]
    change: Callable[[Tensor, float], Tensor] | None  # of an image; None for rotation, which moves its label too
    volumes: bool = True

    def of(self, split: Split, level: float) -> Split:
        return _Corrupted(split, self.change, level) if self.change else Rotated(split, _SEED, level)


CORRUPTIONS = {
    "noise": Corruption("σ, with white as 1", (0.02, 0.05, 0.1, 0.2), (1e-4, 1), noisy),
    "blur": Corruption("σ in pixels", (0.5, 1, 2, 4), (0.1, 32), blurred),
    "jpeg": Corruption("quality", (75, 50, 25, 10), (1, 100), compressed, volumes=False),
    "rotation": Corruption("degrees", (15, 45, 90, 180), (0.1, 180), None),
}


@dataclass
class _Corrupted:
    """A split with corrupted images. A sample's noise has the same pattern at every level."""

    split: Split
    change: Callable[[Tensor, float], Tensor]
    level: float

    def __len__(self) -> int:
        return len(self.split)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        return Pipeline(self._apply)(self.split.batch(indices, epoch), [(_SEED, index, 6) for index in indices], 0)

    def _apply(self, sample: Tensors) -> Tensors:
        return sample | {"image": self.change(sample["image"], self.level).clamp(0, 1)}
