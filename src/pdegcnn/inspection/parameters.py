"""Figures of a network's parameters. Each `draw_` function returns None if the network has none of its kind."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from torch import nn

from pdegcnn.geometry.filters import cake_wavelets
from pdegcnn.geometry.spaces import SPACES
from pdegcnn.geometry.sphere import directions
from pdegcnn.models.networks import Network
from pdegcnn.models.roles import find_stem, named_blocks
from pdegcnn.nn import CakeLift, Convection
from pdegcnn.nn.convolution import RotatedFilters
from pdegcnn.nn.pde import MetricTerm
from pdegcnn.nn.term import FUSED, StencilTerm
from pdegcnn.ops.tables import name_of

M = TypeVar("M", bound=nn.Module)
_PER_ROW, _MOST_FILTERS = 5, 32


def _find(network: Network, kind: type[M]) -> list[tuple[str, M]]:
    """Return each module of that kind, with the name of its block."""
    return [
        (name, module)
        for name, block in named_blocks(network).items()
        for module in block.modules()
        if isinstance(module, kind)
    ]


def orientation_names(count: int, dimensions: int) -> list[str]:
    """Return a label for each orientation: an angle such as "45°" in 2D, and a direction such as "+x −z" in 3D."""
    if dimensions == 2 or count == 1:
        return [f"{360 * o / count:.0f}°" for o in range(count)]
    return [_direction_name(direction) for direction in directions(count).tolist()]


def _direction_name(direction: list[float]) -> str:
    parts = zip("xyz", direction, strict=True)
    return " ".join(f"+{axis}" if part > 0 else f"−{axis}" for axis, part in parts if part)


def _panels(count: int, columns: int, title: str, planar: bool) -> tuple[Figure, list]:
    """Return a figure with `count` panels. Their axes are x and y if `planar`, and else forward and sideways."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((max(2.6 * columns + 1.2, 7), 2.6 * rows + 0.9), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels[count:]:
        panel.set_axis_off()
    figure.suptitle(title)
    figure.supxlabel("x (pixels)" if planar else "forward (pixels)", fontsize="medium")
    figure.supylabel("y (pixels)" if planar else "sideways (pixels)", fontsize="medium")
    return figure, panels[:count]


@torch.no_grad()
def draw_convection(network: Network) -> Figure | None:
    """Draw each block's convection velocities, as an arrow for each channel."""
    terms = _find(network, Convection)
    if not terms:
        return None
    space = terms[0][1].space
    velocities = [term.velocity.detach().numpy() for _, term in terms]
    if space == "m3":
        return _draw_speeds({name: c[:, 0] for (name, _), c in zip(terms, velocities, strict=True)})
    planar = space != "m2"
    figure, panels = _panels(len(terms), _PER_ROW, "Convection: one arrow per channel", planar)
    reach = 1.1 * max(0.1, *(np.abs(c[:, :2]).max() for c in velocities))
    rotation = max(1.0, *(np.degrees(np.abs(c[:, 2:])).max(initial=0) for c in velocities))
    colours = ScalarMappable(Normalize(-rotation, rotation), colormaps["coolwarm"])
    for panel, (name, _), c in zip(panels, terms, velocities, strict=True):
        shades = "tab:blue" if planar else colours.to_rgba(np.degrees(c[:, 2]))
        origin = np.zeros(len(c))
        panel.quiver(
            origin,
            origin,
            c[:, 0],
            c[:, 1],
            color=shades,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.014,
            edgecolor="k",
            linewidth=0.3,
        )
        panel.set(title=name, xlim=(-reach, reach), ylim=(reach, -reach), aspect="equal")
        panel.grid(alpha=0.25)
    if not planar:
        figure.colorbar(colours, ax=panels, label="rotation (degrees)", shrink=0.8)
    return figure


def _draw_speeds(speeds: dict[str, np.ndarray]) -> Figure:
    """Draw the velocities on M₃, which have a forward component only."""
    figure = Figure((7, 0.5 * len(speeds) + 1.4), layout="constrained")
    panel = figure.subplots()
    for name, values in speeds.items():
        panel.plot(values, [name] * len(values), "o", color="tab:blue", alpha=0.5)
    panel.set(title="Convection: one dot per channel", xlabel="forward (voxels)", ylim=(len(speeds) - 0.5, -0.5))
    panel.grid(alpha=0.25)
    return figure


@torch.no_grad()
def draw_kernels(network: Network) -> Figure | None:
    """Draw each term's learned metrics, as the ellipse ρ = 1 for each channel, which is the shape of its kernel."""
    terms = [(name, term) for name, term in _find(network, MetricTerm) if term.formula is None]
    if not terms:
        return None
    planar = not SPACES[terms[0][1].space].oriented
    per_block = max(1, len(terms) // len(dict(terms)))
    where = "" if planar else " at its own orientation"
    title = f"Kernel shapes: ρ = 1 for each channel{where}. Dots are the stencil's points."
    figure, panels = _panels(len(terms), per_block * max(1, 4 // per_block), title, planar)
    colours = ScalarMappable(LogNorm(15, 180, clip=True), colormaps["viridis"])
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.stack((np.cos(angles), np.sin(angles)))
    for panel, (name, term) in zip(panels, terms, strict=True):
        metrics = term.metric if term.metric.dim() == 3 else term.metric.diag_embed()
        for metric in metrics.numpy() + 1e-12:
            radius = np.einsum("in,ij,jn->n", circle, metric[:2, :2], circle).clip(1e-12) ** -0.5
            shade = "tab:blue" if planar else colours.to_rgba(np.degrees(metric[2, 2] ** -0.5))
            panel.plot(*(radius * circle), color=shade, linewidth=1)
        height, width = (extent // 2 for extent in term.kernel_size[-2:])
        panel.plot(*(axis.ravel() for axis in np.mgrid[-width : width + 1, -height : height + 1]), "k.", markersize=3)
        reach = max(height, width) + 1
        panel.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect="equal")
        panel.set_title(f"{name} {type(term).__name__.lower()}, α = {float(term.alpha):.2f}", fontsize="medium")
    if not planar:
        bar = figure.colorbar(
            colours, ax=panels, label="reach in orientation (degrees)", shrink=0.8, ticks=[15, 30, 45, 90, 180]
        )
        bar.ax.yaxis.set(major_formatter=FormatStrFormatter("%d"), minor_formatter=NullFormatter())
    return figure


@torch.no_grad()
def draw_tables(network: Network) -> Figure | None:
    """Draw the kernels that come from a custom formula, as the network applies them at its first orientation."""
    terms: list[tuple[str, Any]] = [pair for pair in _find(network, StencilTerm) if pair[1].formula is not None]
    if not terms:
        return None
    kernels = [_kernels(term, network.spec.orientations)[:_MOST_FILTERS] for _, term in terms]
    columns, rows = min(2, len(terms)), math.ceil(len(terms) / 2)
    width, height = (0.35 * max(each.shape[axis] for each in kernels) + 0.8 for axis in (0, 1))
    figure = Figure((max(columns * width, 7), rows * height + 0.7), layout="constrained")
    figure.suptitle(
        "How a point spreads: exp(−cost), or the weight, each on its own scale.\n"
        "A column is a channel, and a row is an orientation that the stencil reads. Forward, or x, is to the right."
    )
    for number, ((name, term), each) in enumerate(zip(terms, kernels, strict=True), 1):
        mosaic = nn.functional.pad(each, (0, 1, 0, 1), value=torch.nan).permute(1, 2, 0, 3).flatten(2).flatten(0, 1)
        panel = figure.add_subplot(rows, columns, number)
        panel.imshow(mosaic[:-1, :-1].numpy(), cmap="coolwarm", vmin=-1, vmax=1, interpolation="nearest")
        panel.set_title(f"{name} {type(term).__name__} of {name_of(term.formula)}", fontsize="medium")
        panel.set_axis_off()
    return figure


def _kernels(term: StencilTerm, orientations: int) -> torch.Tensor:
    """Return a term's kernels as [C, layers, height, width], scaled to ±1. For volumes, the middle slice."""
    domain, tensors = SPACES[term.space], term.tensors()
    first = next(iter(tensors.values()))
    orientation_axis = [orientations] if domain.oriented else []
    like = first.new_empty(0, len(first), *orientation_axis, *[1] * domain.axes)
    table: Any = term.table(like, 1.0, tensors)
    table = table[:, 0] if domain.axes == 2 else table[:, 0, :, table.shape[3] // 2]
    values = (table.amin((1, 2, 3), keepdim=True) - table).exp() if term.stage in FUSED else table
    return values.flip(2, 3) / values.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-12)


@torch.no_grad()
def draw_lift(network: Network) -> Figure | None:
    """Draw the first layer's filters, each on its own scale, with zero as grey. For volumes, the middle slice."""
    stem = find_stem(network)
    modules = [] if stem is None else stem.modules()
    kinds = RotatedFilters, CakeLift, nn.Conv2d, nn.Conv3d
    first: Any = next((module for module in modules if isinstance(module, kinds)), None)
    if first is None:
        return None
    if isinstance(first, CakeLift):
        filters = cake_wavelets(first.orientations, first.kernel_size, like=torch.empty(0))[None, :, None]
    elif isinstance(first, RotatedFilters):
        filters = first.filters()
    else:
        filters = first.weight[:, None]
    filters = filters[:_MOST_FILTERS]  # [channels, orientations, input channels, (depth,) height, width]
    if filters.dim() == 6:
        filters = filters[:, :, :, filters.shape[3] // 2]
    if filters.shape[2] != 3:  # not colour
        filters = filters.mean(2, keepdim=True).expand(-1, -1, 3, -1, -1)
    filters = 0.5 + filters / (2 * filters.abs().amax((1, 2, 3, 4), keepdim=True).clamp(min=1e-12))
    channels, orientations, _, size, _ = filters.shape
    mosaic = nn.functional.pad(filters, (0, 1, 0, 1), value=1).permute(1, 3, 0, 4, 2).flatten(2, 3).flatten(0, 1)

    figure = Figure((max(0.6 * channels + 1, 4), 0.6 * orientations + 1.2), layout="constrained")
    panel = figure.subplots()
    panel.imshow(mosaic[:-1, :-1], interpolation="nearest")
    panel.set_xticks(np.arange(channels) * (size + 1) + size // 2, map(str, range(channels)))
    panel.set_yticks(
        np.arange(orientations) * (size + 1) + size // 2,
        orientation_names(orientations, network.spec.dimensions),
    )
    panel.set(
        title="Lifting filters" if isinstance(first, RotatedFilters | CakeLift) else "First-layer filters",
        xlabel="channel",
        frame_on=False,
    )
    return figure
