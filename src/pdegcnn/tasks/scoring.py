"""How any task is validated, tested and asked for predictions."""

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric, SumMetric

from pdegcnn.data.external import as_batch
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.scores.applying import mean
from pdegcnn.scores.registry import Score


class Scoring(LightningModule):
    kind: ClassVar[str]
    headline: ClassVar[str]  # the score that the progress bar shows, and that picks the best epoch
    network: nn.Module

    def __init__(self, added: Sequence[Score]) -> None:
        super().__init__()
        for score in added:
            if score.task not in (None, self.kind):
                raise InputError(f"scores: {score.columns[0]} is for {score.task}, and this is {self.kind}.")
        self.functions = [score for score in added if not isinstance(score.function, Metric)]
        self.metrics = [score for score in added if isinstance(score.function, Metric)]
        self.directions = {column: score.higher for score in added for column in score.columns}
        self.cases: list[dict[str, Any]] = []  # each sample's scores, in order, unless it was a validation during fit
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

    def infer_batch(self, batch: Batch) -> Tensor:
        return self.infer(batch["image"])

    def score(self, logits: Tensor, batch: Batch) -> None:
        """Add these samples to `metric`, which the first batch makes. There may be none."""
        raise NotImplementedError

    def score_cases(self, logits: Tensor, batch: Batch) -> list[dict[str, Any]]:
        """A row for each sample. A score that is not defined for it is NaN."""
        raise NotImplementedError

    def summarize(self) -> dict[str, float]:
        raise NotImplementedError

    def try_scores(self, shape: Sequence[int]) -> None:
        """Refuse now, on made-up logits of this shape, an added score that would fail after training."""
        raise NotImplementedError

    @property
    def final(self) -> bool:
        """The cases and the added scores are too costly for every epoch."""
        return self.trainer.state.fn != "fit"

    # Lightning's hooks.

    def on_validation_epoch_start(self) -> None:
        self.metric, self.cases, self._seen = None, [], 0
        self._clock, self._mean_loss = SumMetric().to(self.device), MeanMetric("disable").to(self.device)

    def validation_step(self, batch: Any) -> None:
        batch = as_batch(batch)
        counts, start = batch["counts"] if "counts" in batch else self._counts(len(batch["image"])), self._now()
        logits = widened(self.infer_batch(batch))
        self._clock.update((self._now() - start) * counts.float().mean())
        counted = {key: batch[key][counts] for key in ("target", "fov", "original", "spacing") if key in batch}
        logits = logits[counts]
        self.score(logits, counted)
        if self.final:
            self.cases += self.score_cases(logits, counted)
        if self.trainer.state.fn != "test":
            self._mean_loss.update(self.criterion(logits, counted["target"]) if len(logits) else 0, len(logits))

    def on_validation_epoch_end(self) -> None:
        split = "test" if self.trainer.testing else "validation"
        scores = self.summarize()
        if self.final:
            self.cases = self._of_all_ranks(self.cases)
            scores |= self._means(taken=scores)
        self.scores = {self.prefix + name: value for name, value in scores.items() if not math.isnan(value)}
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

    def _means(self, taken: Mapping[str, float]) -> dict[str, float]:
        """Of the added scores. Beside a pooled `iou`, the mean over cases is `iou_mean`."""
        means = {}
        for column in dict.fromkeys(column for case in self.cases for column in case):
            if name := next((name for name in self.directions if f"{column}/".startswith(f"{name}/")), None):
                key = column.replace(name, f"{name}_mean", 1) if name in taken else column
                means[key] = mean(case.get(column, math.nan) for case in self.cases)
        return {key: value for key, value in means.items() if key not in taken}

    def _of_all_ranks(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """In the data set's order. The ranks took turns, unless a sampler of torch's own shuffled it for them."""
        ranks, sampler = self.trainer.world_size, self._sampler()
        if ranks == 1:
            return rows
        places = sampler if type(sampler) is DistributedSampler else itertools.count(self.global_rank, ranks)
        shares: list[Any] = [None] * ranks
        torch.distributed.all_gather_object(shares, list(zip(places, rows, strict=False)))
        return [row for _, row in sorted(itertools.chain(*shares), key=lambda placed: placed[0])]

    def _sampler(self) -> Any:
        loaders: Any = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        return getattr(loaders[0] if isinstance(loaders, list | tuple) else loaders, "sampler", None)

    def _counts(self, size: int) -> Tensor:
        """Which samples of a foreign batch are not the repeats that a DistributedSampler fills the ranks up with."""
        sampler, places = self._sampler(), torch.arange(self._seen, self._seen + size, device=self.device)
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
