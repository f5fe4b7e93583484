"""Figures of a network's response to an image: its feature maps, and its equivariance error."""

import math
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from pdegcnn.data.images import to_pil
from pdegcnn.inspection.parameters import orientation_names
from pdegcnn.models.equivariance import equivariance_error
from pdegcnn.models.networks import Network
from pdegcnn.models.roles import find_stem, named_blocks
from pdegcnn.tasks.activations import Activation, activate

_COLUMNS = 8
ANGLES = range(0, 181, 5)


@torch.no_grad()
def draw_scores(network: Network, image: Tensor, activation: Activation = None) -> Figure:
    """Draw the image and a dense task's prediction, and then a row of feature maps for the stem and for each block.

    On M₂ and M₃ a row is the channel that varies most with orientation, and elsewhere it is the first channels. A
    volume is shown by its middle slice.
    """
    dimensions = network.spec.dimensions
    output, features = _run_and_record(network, image)
    figure = Figure((1.45 * _COLUMNS + 0.6, 1.55 * (len(features) + 1) + 0.4), layout="constrained")
    first_row, *rows = figure.subplots(len(features) + 1, _COLUMNS, squeeze=False)
    for panel in figure.axes:
        panel.set(xticks=[], yticks=[], frame_on=False)
    first_row[0].imshow(to_pil(_middle_slice(image, dimensions)[0].clamp(0, 1)).convert("RGB"))
    first_row[0].set_title("image", fontsize="small")
    if network.spec.dense:
        maps = _middle_slice(activate(output, activation), dimensions)[0]
        titles = ["prediction"] if len(maps) == 1 else [f"prediction {index}" for index in range(len(maps))]
        limits = (0, 1) if activation or network.spec.residual else None  # probabilities, or the image's own units
        _draw_row(first_row[1:], dict(zip(titles, maps, strict=True)), "gray", limits)

    for panels, (name, u) in zip(rows, features.items(), strict=True):
        if u.dim() == 4:
            channel, count = int(u.var(1, correction=0).mean((1, 2)).argmax()), u.shape[1]
            names = orientation_names(count, dimensions)
            planes = {names[o]: u[channel, o] for o in range(0, count, math.ceil(count / _COLUMNS))}
            panels[0].set_ylabel(f"{name}\nchannel {channel}")
        else:
            planes = {f"channel {channel}": plane for channel, plane in enumerate(u)}
            panels[0].set_ylabel(name)
        _draw_row(panels, planes, "magma")
    is_oriented = any(u.dim() == 4 for u in features.values())
    figure.suptitle("Orientation scores, layer by layer" if is_oriented else "Feature maps, layer by layer")
    return figure


def _run_and_record(network: Network, image: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the network's output, and the features [C, (O,) H, W] of its stem and blocks by name."""
    dimensions, features = network.spec.dimensions, {}

    def record(name: str, _module: nn.Module, _inputs: Any, u: Any) -> None:
        if isinstance(u, Tensor) and u.dim() >= image.dim():
            features[name] = _middle_slice(u, dimensions)[0].clone()  # a later ReLU may work in place

    with ExitStack() as hooks:
        for name, module in {"stem": find_stem(network), **named_blocks(network)}.items():
            if module is not None:
                hooks.enter_context(module.register_forward_hook(partial(record, name)))
        return network(image), features


def _middle_slice(u: Tensor, dimensions: int) -> Tensor:
    return u[..., u.shape[-3] // 2, :, :] if dimensions == 3 else u


def _draw_row(panels: Any, planes: dict[str, Tensor], colours: str, limits: tuple[float, float] | None = None) -> None:
    """Draw as many of the planes as there are panels, under their titles and on one colour scale."""
    shown = list(planes.items())[: len(panels)]
    values = torch.stack([plane for _, plane in shown]).flatten()
    low, high = limits or values.quantile(torch.tensor([0.005, 0.995])).tolist()
    for panel, (title, plane) in zip(panels, shown, strict=False):
        panel.imshow(plane, cmap=colours, vmin=low, vmax=high)
        panel.set_title(title, fontsize="small")


def draw_equivariance(errors: dict[int, float], source: str) -> Figure:
    """Plot the equivariance error against the angle. `source` names the image in the title."""
    figure = Figure((7, 3.4), layout="constrained")
    panel = figure.subplots()
    panel.plot(list(errors), list(errors.values()), ".-", clip_on=False)
    panel.set(
        title=f"Equivariance error on {source}", xlabel="rotation (degrees)", ylabel="relative error of the output"
    )
    panel.set(xticks=range(0, 181, 45), xlim=(0, 180), ylim=(0, None))
    panel.grid(alpha=0.25)
    return figure


def measure_equivariance(network: Network, image: Tensor) -> dict[int, float]:
    """Return the equivariance error for each rotation in `ANGLES`."""
    return {angle: equivariance_error(network, image, angle) for angle in ANGLES}
