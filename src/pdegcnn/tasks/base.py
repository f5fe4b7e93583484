"""What training and scoring look like for any task."""

import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric, SumMetric

from pdegcnn.data.base import Batch
from pdegcnn.models.networks import Network
from pdegcnn.tasks.spec import OptimSpec


class Task(LightningModule):
    """After each validation or test, `scores` holds the results, and `seconds` the time that the network took."""

    headline: str  # the score that the progress bar shows

    def __init__(self, network: Network, optim: OptimSpec, metric: Metric) -> None:
        super().__init__()
        self.network, self.optim, self.metric, self.clock = network, optim, metric, SumMetric()
        self.scores: dict[str, float] = {}
        self.seconds = 0.0

    def loss(self, logits: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError

    def infer(self, images: Tensor) -> Tensor:
        return self.network(images)

    def score(self, logits: Tensor, batch: Batch) -> None:
        """Add the samples that count to `metric`."""
        raise NotImplementedError

    def summarize(self) -> dict[str, float]:
        raise NotImplementedError

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: Batch) -> Tensor:
        logits = self.network(batch["image"])
        loss = self.loss(logits.to(torch.promote_types(logits.dtype, torch.float32)), batch["target"])
        if self.optim.l2:
            loss = loss + self.optim.l2 / 2 * torch.cat([p.flatten() for p in self.parameters()]).square().sum()
        return loss

    def validation_step(self, batch: Batch) -> None:
        start = self._now()
        logits = self.infer(batch["image"])
        self.clock.update((self._now() - start) * batch["counts"].float().mean())
        self.score(logits, batch)

    def on_validation_epoch_end(self) -> None:
        self.scores, self.seconds = self.summarize(), float(self.clock.compute())
        self.metric.reset()
        self.clock.reset()

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.parameters(), self.optim.lr, weight_decay=self.optim.weight_decay, foreach=True
        )
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.optim.gamma)]

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()
