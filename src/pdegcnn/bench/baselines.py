"""Times networks against the yardstick: a residual U-Net of MONAI's design, which users would pick in their place."""

import importlib.util
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from pdegcnn.bench import launches
from pdegcnn.bench.timing import Work, medians, milliseconds, ratio
from pdegcnn.bench.workloads import Workloads, inference
from pdegcnn.geometry.spaces import SPACES
from pdegcnn.layers.registry import all_layers
from pdegcnn.reports.tables import Table

UNET = "folder/strided_unet"
NETWORKS = ("folder/quick", "folder/pde", "folder/quick model.layer=cde")
_MONAI = "MONAI's UNet"
_VARIANTS = ("cde model.options.distance=half_angle", "cde model.options.distance=combined")
_LAYER_IMAGE = 256  # the side of the crop on which each layer's inference is timed
_HEADLINE_ROUNDS = 5  # times the usual number, since these workloads are short and their ratios matter most
_PARTS = {
    "blocks and normalisations, forward": ("evolve", "normalize", "convection_block"),
    "blocks and normalisations, backward": ("evolve_backward", "normalize_backward", "convection_block_backward"),
    "lift, and its transpose or the projection": (
        "lift",
        "lift_transposed",
        "lift_table_gradient",
        "project",
        "project_backward",
    ),
    "changes of grid": ("regrid",),
}
_REST = "tables, head and the rest"


def networks(workloads: Workloads, repeats: int) -> Table:
    """Times the recommended networks, and MONAI's own U-Net if it is installed, and counts their operators."""
    modules = {UNET: workloads.network(UNET)}
    if importlib.util.find_spec("monai"):
        modules[_MONAI] = _MonaiUNet().to(workloads.device)
    modules |= {name: workloads.network(name) for name in NETWORKS}
    title = "Against the U-Net: a step on 4×3×64×64, and inference on one 576×560 image"
    table = _against_unet(title, "network", modules, workloads, workloads.image, _HEADLINE_ROUNDS * repeats)
    table.columns.append("operators")
    for row, (name, network) in zip(table.rows, modules.items(), strict=True):
        row.append(None if name == _MONAI else launches.count_operators(name, network, workloads.small_patches))
    return table


def layers(workloads: Workloads, repeats: int) -> Table:
    """Times every registered layer for images in folder/quick, plugins included."""
    title = f"Each layer in folder/quick: a step on 4×3×64×64, and inference on {_LAYER_IMAGE}×{_LAYER_IMAGE}"
    names = [name for name, layer in all_layers().items() if any(SPACES[space].axes == 2 for space in layer.spaces)]
    modules = {UNET: workloads.network(UNET)}
    modules |= {name: workloads.network(f"folder/quick model.layer={name}") for name in sorted([*names, *_VARIANTS])}
    top, left = (max(0, (extent - _LAYER_IMAGE) // 2) for extent in workloads.image.shape[2:])
    crop = workloads.image[..., top : top + _LAYER_IMAGE, left : left + _LAYER_IMAGE].contiguous()
    return _against_unet(title, "layer", modules, workloads, crop, repeats)


def parts(workloads: Workloads, repeats: int) -> Table:
    """Profiles a step of each recommended network on the CPU kernels."""
    steps = [workloads.step(name, workloads.small_patches) for name in NETWORKS]
    rounds = [[_profile(step) for step in steps] for _ in range(repeats)]
    by_network = list(zip(*rounds, strict=True))
    rows = []
    for part in (*_PARTS, _REST):
        seconds = [statistics.median(profile[part] for profile in profiles) for profiles in by_network]
        rows.append([part, *map(milliseconds, seconds)])
    return Table("Where a step's time goes, by torch.profiler (ms)", ["part", *NETWORKS], rows)


class _MonaiUNet(nn.Module):
    """The network that folder/strided_unet follows, in `channels_last`, which is its faster layout."""

    def __init__(self) -> None:
        from monai.networks.nets import UNet

        super().__init__()
        self.unet = UNet(2, 3, 1, (16, 32, 64), (2, 2), num_res_units=2, norm="batch")
        self.unet.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> Tensor:
        return self.unet(images.contiguous(memory_format=torch.channels_last))


def _against_unet(
    title: str, heading: str, modules: Mapping[str, nn.Module], workloads: Workloads, image: Tensor, repeats: int
) -> Table:
    """Returns a row for each module, with the times of a step and of inference, and their ratios to the U-Net's."""
    steps = {name: launches.training_step(module.train(), workloads.small_patches) for name, module in modules.items()}
    step_seconds = medians(steps, repeats, workloads.device)
    images = {name: inference(module.eval(), image) for name, module in modules.items()}
    image_seconds = medians(images, repeats, workloads.device)

    def cells(seconds: dict[str, float], name: str) -> Sequence[str | None]:
        return milliseconds(seconds[name]), ratio(seconds[name], seconds[UNET])

    rows = [[name, *cells(step_seconds, name), *cells(image_seconds, name)] for name in modules]
    return Table(title, [heading, "step (ms)", "÷ U-Net", "inference (ms)", "÷ U-Net"], rows)


def _profile(work: Work) -> dict[str, float]:
    """Returns the seconds that one call spends in each part."""
    work()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        work()
    part_of = {f"pdegcnn::{operator}": part for part, operators in _PARTS.items() for operator in operators}
    microseconds: Counter[str] = Counter()
    for event in profile.key_averages():
        microseconds[part_of.get(event.key, _REST)] += event.self_cpu_time_total
    return {part: microseconds[part] / 1e6 for part in (*_PARTS, _REST)}
