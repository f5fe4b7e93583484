"""What training and scoring look like for any task."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric, SumMetric

from pdegcnn._parts import Names, function_or_instance
from pdegcnn._schema import parse
from pdegcnn.data.loaders import Batch
from pdegcnn.data.outside import as_batch
from pdegcnn.errors import InputError
from pdegcnn.models.networks import Network, assemble
from pdegcnn.models.spec import ModelSpec
from pdegcnn.tasks import optimizers
from pdegcnn.tasks.spec import OptimSpec


class Task(LightningModule):
    """Logs `train/loss`, and `validation/NAME` and `test/NAME` for each score.

    Args:
        network: any module from images to logits.
        loss: a callable of (logits, target), or the name of one of ours.
        optimizer: a callable of the parameters, such as `partial(torch.optim.SGD, lr=0.1)`, or a name.
        scheduler: a callable of the optimiser, or a name.
        classes: their names. By default those of the DataModule, or else numbers.
        optim: any other keys of a config's `optim` section, such as `lr`, `interval` or `rates`.
    """

    headline: ClassVar[str]  # the score that the progress bar shows, and that picks the best epoch
    rising: ClassVar[str]  # the same, as a score that is better when higher
    losses: ClassVar[Names]

    def __init__(
        self,
        network: nn.Module | Mapping[str, Any] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | str | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | str | None = None,
        scheduler: Callable[..., Any] | str | None = None,
        classes: Sequence[str] | None = None,
        **optim: Any,
    ) -> None:
        super().__init__()
        self.network = network if isinstance(network, nn.Module) else _rebuild(network)
        parts = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        self._lost = [key for key in optim.pop("unsaved", ()) if parts[key] is None]
        self.optim, self.classes = parse(OptimSpec, optim, "optim."), list(classes) if classes else None
        self._remember(parts, optim)

        self.loss = loss if loss is None or callable(loss) else function_or_instance(_ours(loss), "loss", self.losses)
        if callable(optimizer):
            self._optimizer: Any = partial(optimizer, **{k: optim[k] for k in ("lr", "weight_decay") if k in optim})
        else:
            self._optimizer = optimizers.named_optimizer(_ours(optimizer), self.optim)
        self._scheduler = scheduler if callable(scheduler) else optimizers.named_scheduler(_ours(scheduler), self.optim)
        self._factors = optimizers.rate_factors(self.network, self.optim.rates)
        for parameter, factor in self._factors.items():
            parameter.requires_grad &= factor > 0

        self.pace = 1.0  # how many of the schedule's steps one of the run's is worth
        self.scores: dict[str, float] = {}  # of the last validation or test, in double precision
        self.prefix = ""  # of their names
        self.seconds = 0.0  # that the network took for it
        self.metric: Metric | None = None

    def _remember(self, parts: dict[str, Any], optim: dict[str, Any]) -> None:
        """A checkpoint holds names and numbers, and never code."""
        spec = self.network.spec if isinstance(self.network, Network) else None
        saved = {
            "network": dataclasses.asdict(spec) if spec and spec.network is None else None,
            "classes": self.classes,
            "unsaved": [key for key, part in parts.items() if callable(part) or key in self._lost],
        }
        self.save_hyperparameters(saved | {key: part for key, part in parts.items() if isinstance(part, str)} | optim)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "loss" in self._lost:
            checkpoint["state_dict"] = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith("loss.")}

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

    # Training.

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def setup(self, stage: str) -> None:
        self.classes = self.classes or self._of_data("facts", {}).get("classes")
        if stage == "fit" and self._lost:
            lost = " and ".join(self._lost)
            warnings.warn(f"Training with the default {lost}. Pass your own to load_from_checkpoint.", stacklevel=1)

    def training_step(self, batch: Any) -> Tensor:
        batch = as_batch(batch)
        loss = self.criterion(_widened(self(batch["image"])), batch["target"])
        if self.optim.l2:
            loss = loss + self.optim.l2 / 2 * torch.cat([p.flatten() for p in self.parameters()]).square().sum()
        self.log("train/loss", loss, prog_bar=True, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer, schedule = self.optimization(lambda: round(self.trainer.estimated_stepping_batches * self.pace))
        if "monitor" in schedule and schedule["interval"] == "epoch":
            schedule.setdefault("frequency", self.trainer.check_val_every_n_epoch or 1)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def optimization(self, total_steps: Callable[[], int]) -> tuple[torch.optim.Optimizer, dict[str, Any]]:
        optimizer = optimizers.make_optimizer(self._optimizer, self, self._factors)
        schedule = optimizers.make_schedule(self._scheduler, optimizer, self.optim.interval, total_steps)
        if isinstance(plateau := schedule["scheduler"], ReduceLROnPlateau):
            schedule.setdefault("monitor", f"validation/{self.rising if plateau.mode == 'max' else 'loss'}")
        return optimizer, schedule

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if metric is not None:
            scheduler.step(metric)
            return
        by_step = self.trainer.lr_scheduler_configs[0].interval == "step"
        done = self.global_step if by_step else self.current_epoch + 1
        for _ in range(round(done * self.pace) - round((done - 1) * self.pace)):
            scheduler.step()

    # Scoring.

    def on_validation_epoch_start(self) -> None:
        self.metric, self._seen = None, 0
        self._clock, self._mean_loss = SumMetric().to(self.device), MeanMetric("disable").to(self.device)

    def validation_step(self, batch: Any) -> None:
        batch = as_batch(batch)
        counts, start = batch["counts"] if "counts" in batch else self._counts(len(batch["image"])), self._now()
        logits = _widened(self.infer(batch["image"]))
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
        logits = _widened(self.infer(images))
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

    def _of_data(self, name: str, default: Any = None) -> Any:
        return getattr(getattr(self.trainer, "datamodule", None), name, default)

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _widened(logits: Tensor) -> Tensor:
    if not isinstance(logits, Tensor):
        raise InputError(f"The network must return a tensor of logits, not a {type(logits).__name__}.")
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def _ours(name: Any) -> str | None:
    """What comes from a checkpoint must not name other code."""
    if name is not None and (not isinstance(name, str) or "." in name):
        raise InputError(f"A loss, optimizer or scheduler must be a callable or one of our short names, not {name!r}.")
    return name


def _rebuild(spec: Any) -> Network:
    if not isinstance(spec, Mapping) or spec.get("network") is not None or "${" in str(spec):
        raise InputError(
            "network must be an nn.Module. A checkpoint can rebuild only one of pdegcnn's own: "
            "for any other, call load_from_checkpoint(path, network=...)."
        )
    return assemble(parse(ModelSpec, spec, "model."))
