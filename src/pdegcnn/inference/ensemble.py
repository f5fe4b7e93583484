"""The mean of several networks' probabilities, and of those for an image and its mirror image."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.errors import InputError
from pdegcnn.inference.runs import LoadedRun
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.tiling import TiledInference


class Ensemble(nn.Module):
    """Images [B, C, ...] → the logits of the mean probability. One network with no mirror gives its own, exactly."""

    def __init__(self, runs: Sequence[LoadedRun], scale: str = "auto", mirror: bool = False) -> None:
        super().__init__()
        _check_alike(runs)
        self.networks, self.mirror = nn.ModuleList(run.trained.network for run in runs), mirror
        self.facts = [run.trained.facts for run in runs]
        self.segmenting = runs[0].trained.network.spec.dense
        self.scales = [parse_scale(scale, facts) if self.segmenting else 1.0 for facts in self.facts]
        self._segmenters = [TiledInference(network) for network in self.networks]

    def factors(self, image: Tensor) -> list[float | None]:
        """What each network resizes an image [C, ...] by; None where that takes a field of view, and it shows none."""
        return [scale_factor(image, scale, facts) for scale, facts in zip(self.scales, self.facts, strict=True)]

    @torch.no_grad()
    def forward(self, images: Tensor, size: Sequence[int] | None = None, voters: Tensor | None = None) -> Tensor:
        """`size` is a volume's in cubes, and `voters` [B, networks] says which networks count for each image."""
        if len(self.networks) == 1 and not self.mirror:
            return self._logits(0, images, self.factors(images[0])[0], size)
        voters = images.new_ones(len(images), len(self.networks), dtype=torch.bool) if voters is None else voters
        # Summed as logarithms, since probabilities saturate, and the AUC needs their order.
        total = None
        for chosen, logits in self._votes(images, size, voters):
            single = logits.shape[1] == 1
            logs = functional.logsigmoid(torch.cat((-logits, logits), 1)) if single else logits.log_softmax(1)
            total = logs.new_full((len(images), *logs.shape[1:]), -torch.inf) if total is None else total
            total[chosen] = torch.logaddexp(total[chosen], logs)
        assert total is not None
        return total.diff(dim=1) if single else total.log_softmax(1)

    def _votes(self, images: Tensor, size: Sequence[int] | None, voters: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for index, (chosen, factor) in enumerate(zip(voters.T, self.factors(images[0]), strict=True)):
            if chosen.any():
                yield chosen, self._logits(index, images[chosen], factor, size).float()
                if self.mirror:
                    logits = self._logits(index, images[chosen].flip(-1), factor, size).float()
                    yield chosen, logits.flip(-1) if self.segmenting else logits

    def _logits(self, index: int, images: Tensor, factor: float | None, size: Sequence[int] | None) -> Tensor:
        return self._segmenters[index](images, factor or 1.0, size) if self.segmenting else self.networks[index](images)


def _check_alike(runs: Sequence[LoadedRun]) -> None:
    first = _interface(runs[0])
    for run in runs[1:]:
        for what, value in _interface(run).items():
            if value != first[what]:
                raise InputError(
                    f"{runs[0].source} and {run.source} cannot be averaged. They differ in {what}: "
                    f"{first[what]} and {value}."
                )


def _interface(run: LoadedRun) -> dict[str, Any]:
    """What goes into a network and what comes out of it."""
    spec, facts = run.trained.network.spec, run.trained.facts
    return {
        "their task": facts.task,
        "their dimensions": spec.dimensions,
        "their input channels": spec.in_channels,
        "their number of outputs": spec.outputs,
        "their classes": facts.classes,
        "their masks' values": (facts.labels or {}).get("values"),
        "the size of their images": facts.image_size,
        "how they read images": facts.reading,
    }
