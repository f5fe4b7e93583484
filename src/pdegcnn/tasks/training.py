"""Training, as any task does it: the loss, the optimiser and its schedule, and what a checkpoint holds."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.common.parts import Names, function_or_instance
from pdegcnn.common.schema import parse
from pdegcnn.data.external import as_batch
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.external import external_classes
from pdegcnn.models.networks import Network, build_network
from pdegcnn.models.spec import ModelSpec
from pdegcnn.scores.naming import named_scores
from pdegcnn.scores.registry import Score
from pdegcnn.tasks import optimizers
from pdegcnn.tasks.evaluation import EvaluationModule, at_least_float32, like_outputs
from pdegcnn.tasks.losses import on_device
from pdegcnn.tasks.spec import OptimSpec


class TrainingModule(EvaluationModule):
    """Logs `train/loss`, and `train/penalty` if the network has one. `Task` explains the arguments."""

    losses: ClassVar[Names]  # by their short names; the first is the default
    monitor: ClassVar[str | None] = None  # the score that picks the best epoch, if not the headline

    def __init__(
        self,
        network: nn.Module | Mapping[str, Any] | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | str | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | str | None = None,
        scheduler: Callable[..., Any] | str | None = None,
        classes: Sequence[str] | None = None,
        scores: Sequence[Any] = (),
        **optim: Any,
    ) -> None:
        if isinstance(scores, str | Mapping) or not isinstance(scores, Iterable):
            raise InputError(f"scores must be a list, not {scores!r}.")
        super().__init__(named_scores(s if callable(s) or isinstance(s, Score) else _short_name(s) for s in scores))
        self.network = network if isinstance(network, nn.Module) else _rebuild(network)
        parts = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        self._unsaved_parts = [key for key in optim.pop("unsaved", ()) if parts[key] is None]
        self.optim, self.classes = parse(OptimSpec, optim, "optim."), list(classes) if classes else None
        names = [score for score in scores if isinstance(score, str)]
        self._save_hyperparameters(parts, optim | ({"scores": names} if names else {}))

        self.loss = (
            loss if loss is None or callable(loss) else function_or_instance(_short_name(loss), "loss", self.losses)
        )
        if callable(optimizer):
            self._optimizer: Any = partial(optimizer, **{k: optim[k] for k in ("lr", "weight_decay") if k in optim})
        else:
            self._optimizer = optimizers.named_optimizer(_short_name(optimizer), self.optim)
        self._scheduler = (
            scheduler if callable(scheduler) else optimizers.named_scheduler(_short_name(scheduler), self.optim)
        )
        self._factors = optimizers.learning_rate_factors(self.network, self.optim.rates)
        for parameter, factor in self._factors.items():
            parameter.requires_grad &= factor > 0

        self.pace = 1.0  # how many of the schedule's steps one of the run's is worth
        self._penalized = [module for module in self.network.modules() if callable(getattr(module, "penalty", None))]

    def _save_hyperparameters(self, parts: dict[str, Any], optim: dict[str, Any]) -> None:
        """Save names and numbers only, since a checkpoint must hold no code."""
        spec = self.network.spec if isinstance(self.network, Network) else None
        saved = {
            "network": dataclasses.asdict(spec) if spec and not external_classes(spec) else None,
            "classes": self.classes,
            "unsaved": [key for key, part in parts.items() if callable(part) or key in self._unsaved_parts],
        }
        self.save_hyperparameters(saved | {key: part for key, part in parts.items() if isinstance(part, str)} | optim)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "loss" in self._unsaved_parts:
            checkpoint["state_dict"] = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith("loss.")}

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def setup(self, stage: str) -> None:
        facts = getattr(self._datamodule, "facts", None)
        if isinstance(facts, DatasetFacts) and self.facts == DatasetFacts():
            self.facts = facts
        self.classes = self.classes or self.facts.classes or None
        if stage == "fit":
            self.prepare_loss(self._datamodule)
        if stage == "fit" and self._unsaved_parts:
            lost = " and ".join(self._unsaved_parts)
            warnings.warn(f"Training with the default {lost}. Pass your own to load_from_checkpoint.", stacklevel=1)

    def prepare_loss(self, data: Any) -> None:
        """Let the loss look at the DataModule before training, for example to weigh the classes."""

    def criterion(self, outputs: Tensor, target: Tensor) -> Tensor:
        return self.loss_function(outputs)(outputs, like_outputs(target, outputs))

    def loss_function(self, outputs: Tensor) -> Callable[..., Tensor]:
        """Return the loss that was given, on the outputs' device, or else the task's default."""
        return next(iter(self.losses.values())) if self.loss is None else on_device(self.loss, outputs.device)

    def supervised_loss(self, outputs: Tensor | Sequence[Tensor], target: Tensor) -> Tensor:
        """Return the loss of one output, or of a list of them with the finest first (deep supervision).

        Each further output is resized to the finest and weighs half as much as the one before. The weights sum to 1.
        """
        if not isinstance(outputs, Sequence):
            return self.criterion(at_least_float32(outputs), target)
        scales = [at_least_float32(output) for output in outputs]
        if self.dense:
            scales = [resize(output, *scales[0].shape[2:]) for output in scales]
        weights = [0.5**number for number in range(len(scales))]
        weighted = [weight * self.criterion(output, target) for weight, output in zip(weights, scales, strict=True)]
        return torch.stack(weighted).sum() / sum(weights)

    def penalty(self) -> Tensor | None:
        """Return the sum of `penalty()` over the network's modules, or None if none has that method."""
        penalties = []
        for module in self._penalized:
            value = module.penalty()  # type: ignore[operator]
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise InputError(f"{type(module).__name__}.penalty() must return one number, as a tensor.")
            penalties.append(value.reshape(()))
        return torch.stack(penalties).sum() if penalties else None

    def training_step(self, batch: Any) -> Tensor:
        batch = as_batch(batch)
        loss = self.supervised_loss(self(batch["image"]), batch["target"])
        penalty = self.penalty()
        if penalty is not None:
            loss = loss + penalty
            self.log("train/penalty", penalty, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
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
        plateau = schedule["scheduler"]
        if isinstance(plateau, ReduceLROnPlateau):
            schedule.setdefault("monitor", f"validation/{self._rising_score() if plateau.mode == 'max' else 'loss'}")
        return optimizer, schedule

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if metric is not None:
            scheduler.step(metric)
            return
        by_step = self.trainer.lr_scheduler_configs[0].interval == "step"
        done = self.global_step if by_step else self.current_epoch + 1
        for _ in range(round(done * self.pace) - round((done - 1) * self.pace)):
            scheduler.step()

    def class_names(self, count: int) -> list[str]:
        return self.classes if self.classes and len(self.classes) == count else list(map(str, range(count)))

    def _rising_score(self) -> str:
        score = self.monitor or self.headline
        if not self.higher_is_better[score]:
            raise InputError(f"optim.scheduler has mode=max, but a lower {score} is better. Leave the mode at min.")
        return score

    @property
    def _datamodule(self) -> Any:
        return getattr(self.trainer, "datamodule", None)


def _short_name(name: Any) -> str | None:
    """Refuse a dotted name, since what comes from a checkpoint must not name other code."""
    if name is not None and (not isinstance(name, str) or "." in name):
        raise InputError(
            f"A loss, optimizer, scheduler or score must be a callable or one of our short names, not {name!r}."
        )
    return name


def _rebuild(stored: Any) -> Network:
    """Build the network that a checkpoint describes, unless that would run code which only the checkpoint names."""
    if isinstance(stored, Mapping) and "${" not in str(stored):
        spec = parse(ModelSpec, stored, "model.")
        if not external_classes(spec):
            return build_network(spec)
    raise InputError(
        "network must be an nn.Module. A checkpoint can rebuild only one of pdegcnn's own: "
        "for any other, call load_from_checkpoint(path, network=...)."
    )
