"""Classification with cross-entropy."""

from torch import Tensor
from torch.nn import functional
from torchmetrics.classification import MulticlassConfusionMatrix

from pdegcnn.data.base import Batch
from pdegcnn.models.networks import Network
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.spec import OptimSpec


class Classification(Task):
    headline = "error"

    def __init__(self, network: Network, optim: OptimSpec, outputs: list[int] | None = None) -> None:
        """`outputs` has the network's output for each of the data's classes, if the two differ."""
        super().__init__(network, optim, MulticlassConfusionMatrix(network.spec.classes, validate_args=False))
        self.outputs = outputs
        self.confusion: list[list[int]] = []  # [true class][predicted class], of the last validation or test

    def loss(self, logits: Tensor, target: Tensor) -> Tensor:
        return functional.cross_entropy(logits, target)

    def score(self, logits: Tensor, batch: Batch) -> None:
        target = batch["target"] if self.outputs is None else batch["target"].new_tensor(self.outputs)[batch["target"]]
        self.metric.update(logits.argmax(1)[batch["counts"]], target[batch["counts"]])

    def summarize(self) -> dict[str, float]:
        matrix = self.metric.compute()
        self.confusion = matrix.tolist()
        right, total = int(matrix.diagonal().sum()), int(matrix.sum())
        return {"error": (total - right) / total, "accuracy": right / total}
