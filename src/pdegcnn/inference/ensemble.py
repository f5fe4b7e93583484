"""The mean of several networks' predictions, and of those for an image and its mirror image."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.errors import InputError
from pdegcnn.inference.runs import LoadedRun
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.tiling import TiledInference
from pdegcnn.tasks.activations import average
from pdegcnn.tasks.registry import find_task


class Ensemble(nn.Module):
    """Images [B, C, ...] → the logits of the mean probability, or the mean of the values that are predicted.

    One network without mirroring gives its own outputs, exactly.
    """

    def __init__(self, runs: Sequence[LoadedRun], scale: str = "auto", mirror: bool = False) -> None:
        super().__init__()
        _check_compatible(runs)
        self.networks, self.mirror = nn.ModuleList(run.trained.network for run in runs), mirror
        self.facts = [run.trained.facts for run in runs]
        try:
            self.task = find_task(self.facts[0].task)
        except InputError as error:
            raise InputError(f"{runs[0].source}: {error}") from None
        self.scales = [parse_scale(scale, facts) if self.task.dense else 1.0 for facts in self.facts]
        self._tiled = [TiledInference(network) for network in self.networks]

    def factors(self, image: Tensor) -> list[float | None]:
        """Return each network's resizing factor for an image [C, ...], or None if it needs a field of view in vain."""
        return [scale_factor(image, scale, facts) for scale, facts in zip(self.scales, self.facts, strict=True)]

    @torch.no_grad()
    def forward(self, images: Tensor, size: Sequence[int] | None = None, voters: Tensor | None = None) -> Tensor:
        """`size` is a volume's in isotropic voxels. `voters` [B, networks] says which networks count for an image."""
        if len(self.networks) == 1 and not self.mirror:
            return self._outputs(0, images, self.factors(images[0])[0], size)
        if voters is None:
            voters = images.new_ones(len(images), len(self.networks), dtype=torch.bool)
        return average(self._votes(images, size, voters), len(images), self.task.activation)

    def _votes(self, images: Tensor, size: Sequence[int] | None, voters: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for index, (chosen, factor) in enumerate(zip(voters.T, self.factors(images[0]), strict=True)):
            if chosen.any():
                yield chosen, self._outputs(index, images[chosen], factor, size).float()
                if self.mirror:
                    outputs = self._outputs(index, images[chosen].flip(-1), factor, size).float()
                    yield chosen, outputs.flip(-1) if self.task.dense else outputs

    def _outputs(self, index: int, images: Tensor, factor: float | None, size: Sequence[int] | None) -> Tensor:
        return self._tiled[index](images, factor or 1.0, size) if self.task.dense else self.networks[index](images)


def _check_compatible(runs: Sequence[LoadedRun]) -> None:
    first = _interface(runs[0])
    for run in runs[1:]:
        for what, value in _interface(run).items():
            if value != first[what]:
                raise InputError(
                    f"{runs[0].source} and {run.source} cannot be averaged. They differ in {what}: "
                    f"{first[what]} and {value}."
                )


def _interface(run: LoadedRun) -> dict[str, Any]:
    """Describe what goes into a network and what comes out of it."""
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
        "how they read targets": facts.extra,
    }
