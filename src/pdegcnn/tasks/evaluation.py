"""Validation, testing and prediction, as any task does them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from torchmetrics import MeanMetric, Metric, SumMetric

from pdegcnn.common.clock import busy_time
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.external import as_batch
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.models.tiling import TiledInference
from pdegcnn.scores.applying import mean, score_raw_metric, score_with
from pdegcnn.scores.registry import Score, higher_is_better
from pdegcnn.scores.table import TEXT_COLUMNS
from pdegcnn.tasks.activations import Activation, activate


class EvaluationModule(LightningModule):
    """Logs `validation/NAME` and `test/NAME` for each score."""

    name: ClassVar[str]  # set by register_task
    dense: ClassVar[bool] = False  # whether there is an output for each pixel, and not one for the whole image
    activation: ClassVar[Activation] = None
    headline: ClassVar[str]  # the score that comparisons go by, and that picks the best epoch
    higher_is_better: ClassVar[Mapping[str, bool | None]] = {}  # for each score that the task reports
    units: Mapping[str, str] = {}  # of those scores that have one
    network: nn.Module

    def __init__(self, added: Sequence[Score]) -> None:
        super().__init__()
        for score in added:
            if score.task not in (None, self.name):
                raise InputError(f"scores: {score.columns[0]} is for {score.task}, and this is {self.name}.")
        self.functions = [score for score in added if not isinstance(score.function, Metric)]
        self.metrics = [score for score in added if isinstance(score.function, Metric)]
        self.added_scores = {column: score.higher for score in added for column in score.columns}
        self.directions = {**self.higher_is_better, "loss": False, **self.added_scores}  # is higher better?
        self.facts = DatasetFacts()  # about the training data
        self.threshold: float | None = None  # the probability at which to decide, if not 0.5
        self.always_score_cases = False  # whether the validation of every epoch has the added scores too
        self.cases: list[dict[str, Any]] = []  # each sample's scores, in order, unless it was a validation during fit
        self.scores: dict[str, float] = {}  # of the last validation or test, in double precision
        self.prefix = ""  # of their names
        self.seconds = 0.0  # that the network took for it
        self._tiled: TiledInference | None = None

    # What a task defines.

    def criterion(self, outputs: Tensor, target: Tensor) -> Tensor:
        """Return the loss, for a target as the loader gave it."""
        raise NotImplementedError

    def score_case(self, predicted: Tensor, target: Tensor) -> Mapping[str, Any]:
        """Return one case's scores by name, with NaN for one that is not defined. The split's are their means.

        Both tensors are on the CPU, and are [K] or [K, H, W] or with a depth. `predicted` is after the activation.
        """
        raise InputError(f"The task '{self.name}' must define score_case(predicted, target).")

    def score_split(self, outputs: Tensor, targets: Tensor) -> Mapping[str, Any]:
        """Return the scores that no single case has, such as an AUC, from all outputs [N, K] before the activation.

        This is not called for a dense task, whose outputs would not fit into memory.
        """
        return {}

    # A task may replace these, to pool its scores in a torchmetrics Metric.

    def reset_scores(self) -> None:
        self._rows: list[dict[str, Any]] = []
        self._samples: list[tuple[Tensor, Tensor]] = []

    def update_scores(self, outputs: Tensor, batch: Batch) -> None:
        """Add a batch to the split's scores. It may be empty."""
        pairs = self._pairs(outputs, batch)
        self._rows += [self._own_scores(output, target) for output, target in pairs]
        if not self.dense:
            self._samples += pairs

    def compute_scores(self) -> dict[str, float]:
        rows = self._of_all_ranks(self._rows)
        names = dict.fromkeys(name for row in rows for name in row if name not in TEXT_COLUMNS)
        scores = {name: mean(row.get(name, math.nan) for row in rows) for name in names}
        if not self.dense:
            scores |= self._split_scores(self._of_all_ranks(self._samples), with_added=self.final)
        return scores

    def score_cases(self, outputs: Tensor, batch: Batch) -> list[dict[str, Any]]:
        """Return the rows of cases.csv for the batch that `update_scores` has just seen, with the added scores."""
        rows = []
        own_rows = self._rows[len(self._rows) - len(outputs) :]
        for own, (output, target) in zip(own_rows, self._pairs(outputs, batch), strict=True):
            predicted = self.postprocess(output[None])[0]
            row = own | score_with(self.functions, predicted.numpy(), target.numpy())
            for score in self.metrics if self.dense else ():
                row |= score_raw_metric(score, predicted[None], target[None])
            rows.append(row)
        return rows

    def score_metrics(self, outputs: Tensor, targets: Tensor) -> dict[str, float]:
        """Apply the added torchmetrics metrics to the whole split, since one such as R² means nothing for one case."""
        predicted, targets = self.postprocess(outputs), targets.long() if self.activation else targets
        return {k: v for score in self.metrics for k, v in score_raw_metric(score, predicted, targets).items()}

    def made_up_batch(self, shape: Sequence[int]) -> tuple[Tensor, Batch]:
        """Return outputs with the channels and axes of `shape`, and a batch with targets for them."""
        outputs = torch.rand(2, shape[1], *[16] * (len(shape) - 2), generator=torch.Generator().manual_seed(0))
        return outputs, {"target": (outputs > outputs.mean(0)).float()}

    def try_scores(self, shape: Sequence[int]) -> set[str]:
        """Score a made-up batch, so that a faulty score fails before training. Return the scores' names."""
        outputs, batch = self.made_up_batch(shape)
        self.reset_scores()
        self.update_scores(outputs, batch)
        names = {name for row in self.score_cases(outputs, batch) for name in row}
        if not self.dense:
            names |= set(self._split_scores(self._samples, with_added=True))
        if self.headline not in names:
            raise InputError(f"The task '{self.name}' gives no score '{self.headline}', which is its headline.")
        return (names | set(self.directions)) - set(TEXT_COLUMNS)

    def postprocess(self, outputs: Tensor) -> Tensor:
        """Turn a batch of outputs into what is scored, and what `trainer.predict` returns."""
        return activate(outputs, self.activation)

    # For the rest of the package.

    def is_higher_better(self, score: str) -> bool | None:
        """Whether a higher value is better, for a name such as `dice_mean` or `hd95/liver`. None if that is unknown."""
        return higher_is_better(score, self.directions)

    def infer(self, images: Tensor) -> Tensor:
        """Run the network in eval mode: in tiles, if the task is dense and the images are large."""
        if not self.dense:
            return self.network(images)
        self._tiled = self._tiled or TiledInference(self.network)
        return self._tiled(images)

    @property
    def final(self) -> bool:
        """Whether the cases and the added scores are computed, which is too costly for every epoch."""
        return self.always_score_cases or self.trainer.state.fn != "fit"

    # Lightning's hooks.

    def on_validation_start(self) -> None:
        self._tiled = None  # since training changes the network's receptive field

    on_test_start = on_predict_start = on_validation_start

    def on_validation_epoch_start(self) -> None:
        self.reset_scores()
        self.cases, self._seen = [], 0
        self._clock, self._mean_loss = SumMetric().to(self.device), MeanMetric("disable").to(self.device)

    def validation_step(self, batch: Any) -> None:
        batch = as_batch(batch)
        counts = batch["counts"] if "counts" in batch else self._not_padding(len(batch["image"]))
        start = busy_time(self.device)
        if "voters" in batch:  # the network is an ensemble, and some members were trained on these images
            outputs = at_least_float32(self.network(batch["image"], voters=batch["voters"]))
        else:
            outputs = at_least_float32(self.infer(batch["image"]))
        self._clock.update((busy_time(self.device) - start) * counts.float().mean())

        counted = {key: batch[key][counts] for key in ("target", "fov", "original", "spacing") if key in batch}
        outputs = outputs[counts]
        self.update_scores(outputs, counted)
        if self.final:
            self.cases += self.score_cases(outputs, counted)
        if self.trainer.state.fn != "test":
            self._mean_loss.update(self.criterion(outputs, counted["target"]) if len(outputs) else 0, len(outputs))

    def on_validation_epoch_end(self) -> None:
        split = "test" if self.trainer.testing else "validation"
        scores = self.compute_scores()
        if self.final:
            self.cases = self._of_all_ranks(self.cases)
            scores |= self._means_of_added_scores(taken=scores)
        self.scores = {self.prefix + name: value for name, value in scores.items() if not math.isnan(value)}
        self.seconds = float(self._clock.compute())
        logged = self.scores if split == "test" else self.scores | {"loss": float(self._mean_loss.compute())}
        for name, value in logged.items():  # the scores already cover every rank's samples
            self.log(f"{split}/{name}", value, prog_bar=name == self.headline, sync_dist=True, reduce_fx="max")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Any) -> Tensor:
        """Return probabilities, or the values that the task predicts. The batch needs no target."""
        images = batch if isinstance(batch, Tensor) else batch["image" if isinstance(batch, Mapping) else 0]
        return self.postprocess(at_least_float32(self.infer(images)))

    def _pairs(self, outputs: Tensor, batch: Batch) -> list[tuple[Tensor, Tensor]]:
        return list(zip(outputs.cpu(), like_outputs(batch["target"], outputs).cpu(), strict=True))

    def _own_scores(self, output: Tensor, target: Tensor) -> dict[str, Any]:
        scores = self.score_case(self.postprocess(output[None])[0], target)
        return {name: str(value) if name in TEXT_COLUMNS else float(value) for name, value in scores.items()}

    def _split_scores(self, samples: Sequence[tuple[Tensor, Tensor]], with_added: bool) -> dict[str, float]:
        outputs, targets = map(torch.stack, zip(*samples, strict=True))
        scores = {name: float(value) for name, value in self.score_split(outputs, targets).items()}
        return scores | self.score_metrics(outputs, targets) if with_added else scores

    def _means_of_added_scores(self, taken: Mapping[str, float]) -> dict[str, float]:
        """Average the added scores over the cases. Beside a pooled `iou`, the mean over cases is `iou_mean`."""
        means = {}
        for column in dict.fromkeys(column for case in self.cases for column in case):
            name = next((name for name in self.added_scores if f"{column}/".startswith(f"{name}/")), None)
            if name:
                key = column.replace(name, f"{name}_mean", 1) if name in taken else column
                means[key] = mean(case.get(column, math.nan) for case in self.cases)
        return {key: value for key, value in means.items() if key not in taken}

    def _of_all_ranks(self, rows: list[Any]) -> list[Any]:
        """Gather one item a sample from all ranks, in the dataset's order."""
        ranks, sampler = self.trainer.world_size, self._sampler()
        if ranks == 1:
            return rows
        # The ranks took turns, unless a sampler of torch's own shuffled the dataset for them.
        indices = sampler if type(sampler) is DistributedSampler else itertools.count(self.global_rank, ranks)
        shares: list[Any] = [None] * ranks
        torch.distributed.all_gather_object(shares, list(zip(indices, rows, strict=False)))
        return [row for _, row in sorted(itertools.chain(*shares), key=lambda indexed: indexed[0])]

    def _sampler(self) -> Any:
        loaders: Any = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        return getattr(loaders[0] if isinstance(loaders, list | tuple) else loaders, "sampler", None)

    def _not_padding(self, size: int) -> Tensor:
        """Mark the samples of a user's batch that are not a DistributedSampler's padding."""
        sampler, indices = self._sampler(), torch.arange(self._seen, self._seen + size, device=self.device)
        self._seen += size
        if isinstance(sampler, DistributedSampler):
            return indices * sampler.num_replicas + sampler.rank < len(sampler.dataset)  # type: ignore[arg-type]
        return indices >= 0


def at_least_float32(outputs: Tensor) -> Tensor:
    if not isinstance(outputs, Tensor):
        raise InputError(f"The network must return a tensor of logits, not a {type(outputs).__name__}.")
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))


def like_outputs(target: Tensor, outputs: Tensor) -> Tensor:
    """Return the target in the outputs' shape and dtype. A loss would broadcast any other shape in silence."""
    shaped = target[:, None] if target.dim() < outputs.dim() else target
    if shaped.shape != outputs.shape:
        raise InputError(f"Outputs of shape {list(outputs.shape)} do not fit a target of shape {list(target.shape)}.")
    return shaped.to(outputs.dtype)
