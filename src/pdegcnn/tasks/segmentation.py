"""Two-class segmentation with the paper's soft Dice loss."""

from collections.abc import Callable

from torch import Tensor

from pdegcnn.data.base import Batch
from pdegcnn.models.networks import Network
from pdegcnn.models.tiling import Segmenter
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.metrics import SegmentationScores
from pdegcnn.tasks.spec import OptimSpec


def soft_dice_loss(logits: Tensor, target: Tensor, epsilon: float = 1.0) -> Tensor:
    """1 − (2Σab + ε) / (Σa + Σb + ε), pooled over the batch."""
    probabilities = logits.sigmoid()
    return 1 - (2 * (probabilities * target).sum() + epsilon) / (probabilities.sum() + target.sum() + epsilon)


class Segmentation(Task):
    headline = "dice"

    def __init__(self, network: Network, optim: OptimSpec, factor: Callable[[Tensor], float] | None = None) -> None:
        """`factor` says what to resize an image [C, H, W] by for scoring."""
        super().__init__(network, optim, SegmentationScores())
        self._factor = factor

    def loss(self, logits: Tensor, target: Tensor) -> Tensor:
        return soft_dice_loss(logits, target)

    def on_validation_start(self) -> None:
        self._segment = Segmenter(self.network)  # anew, since training moves the network's reach

    def on_test_start(self) -> None:
        self.on_validation_start()

    def infer(self, images: Tensor) -> Tensor:
        return self._segment(images, self._factor(images[0]) if self._factor else 1.0)

    def score(self, logits: Tensor, batch: Batch) -> None:
        counts = batch["counts"]
        self.metric.update(logits[counts], batch["target"][counts], batch["fov"][counts] if "fov" in batch else None)

    def summarize(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.metric.compute().items()}
