"""How any task is put together and trained."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pdegcnn.common.facts import Facts
from pdegcnn.common.parts import Names, function_or_instance
from pdegcnn.common.schema import parse
from pdegcnn.data.external import as_batch
from pdegcnn.errors import InputError
from pdegcnn.models.networks import Network, build_network
from pdegcnn.models.spec import ModelSpec
from pdegcnn.scores.naming import named_scores
from pdegcnn.scores.registry import Score
from pdegcnn.tasks import optimizers
from pdegcnn.tasks.scoring import Scoring, widened
from pdegcnn.tasks.spec import OptimSpec


class Task(Scoring):
    """Logs `train/loss`, and `validation/NAME` and `test/NAME` for each score.

    Args:
        network: any module from images to logits.
        loss: a callable of (logits, target), or the name of one of ours.
        optimizer: a callable of the parameters, such as `partial(torch.optim.SGD, lr=0.1)`, or a name.
        scheduler: a callable of the optimiser, or a name.
        classes: their names. By default those of the DataModule, or else numbers.
        scores: to add to the final validation and test: our short names, functions or torchmetrics metrics.
        optim: any other keys of a config's `optim` section, such as `lr`, `interval` or `rates`.
    """

    rising: ClassVar[str]  # the headline, as a score that is better when higher
    losses: ClassVar[Names]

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
        super().__init__(named_scores(s if callable(s) or isinstance(s, Score) else _ours(s) for s in scores))
        self.network = network if isinstance(network, nn.Module) else _rebuild(network)
        parts = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        self._lost = [key for key in optim.pop("unsaved", ()) if parts[key] is None]
        self.optim, self.classes = parse(OptimSpec, optim, "optim."), list(classes) if classes else None
        names = [score for score in scores if isinstance(score, str)]
        self._remember(parts, optim | ({"scores": names} if names else {}))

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

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def setup(self, stage: str) -> None:
        self.classes = self.classes or self._of_data("facts", Facts()).classes
        if stage == "fit" and self._lost:
            lost = " and ".join(self._lost)
            warnings.warn(f"Training with the default {lost}. Pass your own to load_from_checkpoint.", stacklevel=1)

    def training_step(self, batch: Any) -> Tensor:
        batch = as_batch(batch)
        loss = self.criterion(widened(self(batch["image"])), batch["target"])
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

    def _names(self, count: int) -> list[str]:
        return self.classes if self.classes and len(self.classes) == count else list(map(str, range(count)))

    def _of_data(self, name: str, default: Any = None) -> Any:
        return getattr(getattr(self.trainer, "datamodule", None), name, default)


def _ours(name: Any) -> str | None:
    """What comes from a checkpoint must not name other code."""
    if name is not None and (not isinstance(name, str) or "." in name):
        raise InputError(
            f"A loss, optimizer, scheduler or score must be a callable or one of our short names, not {name!r}."
        )
    return name


def _rebuild(spec: Any) -> Network:
    if not isinstance(spec, Mapping) or spec.get("network") is not None or "${" in str(spec):
        raise InputError(
            "network must be an nn.Module. A checkpoint can rebuild only one of pdegcnn's own: "
            "for any other, call load_from_checkpoint(path, network=...)."
        )
    return build_network(parse(ModelSpec, spec, "model."))
