"""How any task is validated, tested and asked for predictions."""

import time
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric, SumMetric

from pdegcnn.data.loaders import Batch
from pdegcnn.data.outside import as_batch
from pdegcnn.errors import InputError


class Scoring(LightningModule):
    headline: ClassVar[str]  # the score that the progress bar shows, and that picks the best epoch
    network: nn.Module

    def __init__(self) -> None:
        super().__init__()
        self.scores: dict[str, float] = {}  # of the last validation or test, in double precision
        self.prefix = ""  # of their names
        self.seconds = 0.0  # that the network took for it
        self.metric: Metric | None = None

    # What a task defines.

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        """The loss, for a target as the loader gave it."""
        raise NotImplementedError

    def infer(self, images: Tensor) -> Tensor:
        return self.network(images)

    def score(self, logits: Tensor, batch: Batch) -> None:
        """Add these samples to `metric`, which the first batch makes. There may be none."""
        raise NotImplementedError

    def summarize(self) -> dict[str, float]:
        raise NotImplementedError

    # Lightning's hooks.

    def on_validation_epoch_start(self) -> None:
        self.metric, self._seen = None, 0
        self._clock, self._mean_loss = SumMetric().to(self.device), MeanMetric("disable").to(self.device)

    def validation_step(self, batch: Any) -> None:
        batch = as_batch(batch)
        counts, start = batch["counts"] if "counts" in batch else self._counts(len(batch["image"])), self._now()
        logits = widened(self.infer(batch["image"]))
        self._clock.update((self._now() - start) * counts.float().mean())
        counted = {key: batch[key][counts] for key in ("target", "fov", "original") if key in batch}
        logits = logits[counts]
        self.score(logits, counted)
        if self.trainer.state.fn != "test":
            self._mean_loss.update(self.criterion(logits, counted["target"]) if len(logits) else 0, len(logits))

    def on_validation_epoch_end(self) -> None:
        split = "test" if self.trainer.testing else "validation"
        self.scores = {self.prefix + name: value for name, value in self.summarize().items()}
        self.seconds = float(self._clock.compute())
        logged = self.scores if split == "test" else self.scores | {"loss": float(self._mean_loss.compute())}
        for name, value in logged.items():  # the metrics have already gathered every rank's samples
            self.log(f"{split}/{name}", value, prog_bar=name == self.headline, sync_dist=True, reduce_fx="max")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Any) -> Tensor:
        """The probability of each class, or of the foreground if there is one logit. The batch needs no target."""
        images = batch if isinstance(batch, Tensor) else batch["image" if isinstance(batch, Mapping) else 0]
        logits = widened(self.infer(images))
        return logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)

    def _counts(self, size: int) -> Tensor:
        """Which samples of a foreign batch are not the repeats that a DistributedSampler fills the ranks up with."""
        loaders: Any = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        sampler = getattr(loaders[0] if isinstance(loaders, list | tuple) else loaders, "sampler", None)
        places = torch.arange(self._seen, self._seen + size, device=self.device)
        self._seen += size
        if isinstance(sampler, DistributedSampler):
            return places * sampler.num_replicas + sampler.rank < len(sampler.dataset)  # type: ignore[arg-type]
        return places >= 0

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def widened(logits: Tensor) -> Tensor:
    if not isinstance(logits, Tensor):
        raise InputError(f"The network must return a tensor of logits, not a {type(logits).__name__}.")
    return logits.to(torch.promote_types(logits.dtype, torch.float32))
