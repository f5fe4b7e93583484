"""Networks beside what a user would pick in their place: a small U-Net, on the same recipe."""

import dataclasses
import statistics
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from pdegcnn.bench.timing import Work, medians, milliseconds, ratio
from pdegcnn.bench.workloads import Workloads
from pdegcnn.geometry.spaces import SPACES
from pdegcnn.layers.registry import all_layers
from pdegcnn.reports.tables import Table

UNET = "drive/fast_unet"
NETWORKS = ("drive/fast model.layer=convection", "drive/fast model.kernel_size=3", "drive/fast", "drive/tuned")
_VARIANTS = ("cde model.options.distance=half_angle", "cde model.options.distance=combined")
_PARTS = {
    "PDE, forward": ("evolve",),
    "PDE, backward": ("evolve_backward",),
    "mix, normalisation, skip and ReLU, forward": ("normalize",),
    "the same, backward": ("normalize_backward",),
    "lift and projection": ("lift", "lift_table_gradient", "project", "project_backward"),
}
_REST = "tables, input stage, head and the rest"


def networks(workloads: Workloads, repeats: int) -> Table:
    title = "Against the U-Net: a step on 4×3×48×48, and inference on one 584×565 image"
    labels = {name: name + ", trained" * (name == "drive/tuned") for name in (UNET, *NETWORKS)}
    return _beside(title, "network", labels, _trained(workloads), workloads.image, repeats)


def layers(workloads: Workloads, repeats: int) -> Table:
    """Every registered layer for images, plugins too."""
    title = "Each layer in drive/fast: a step on 4×3×48×48, and inference on 128×128"
    names = [name for name, layer in all_layers().items() if any(SPACES[on].axes == 2 for on in layer.spaces)]
    labels = {f"drive/fast model.layer={name}": name for name in sorted([*names, *_VARIANTS])}
    top, left = (max(0, extent // 2 - 64) for extent in workloads.image.shape[2:])
    crop = workloads.image[..., top : top + 128, left : left + 128].contiguous()
    return _beside(title, "layer", {UNET: "the U-Net"} | labels, workloads, crop, repeats)


def parts(workloads: Workloads, repeats: int) -> Table:
    """On the CPU's kernels."""
    workloads = _trained(workloads)
    steps = [workloads.step(name, workloads.small_patches) for name in NETWORKS]
    rounds = [[_profile(step) for step in steps] for _ in range(repeats)]
    rows = [
        [part, *(milliseconds(statistics.median(one[part] for one in each)) for each in zip(*rounds, strict=True))]
        for part in (*_PARTS, _REST)
    ]
    return Table("Where a step's time goes, by torch.profiler (ms)", ["part", *NETWORKS], rows)


def _trained(workloads: Workloads) -> Workloads:
    """Its searches try more taps once it is trained."""
    return dataclasses.replace(workloads, weights={"drive/tuned": "drive/tuned"} | workloads.weights)


def _beside(title: str, heading: str, labels: dict[str, str], loads: Workloads, image: Tensor, repeats: int) -> Table:
    steps = medians({name: loads.step(name, loads.small_patches) for name in labels}, repeats, loads.device)
    images = medians({name: loads.inference(name, image) for name in labels}, repeats, loads.device)

    def cells(seconds: dict[str, float], name: str) -> Sequence[str | None]:
        return milliseconds(seconds[name]), ratio(seconds[name], seconds[UNET])

    rows = [[label, *cells(steps, name), *cells(images, name)] for name, label in labels.items()]
    return Table(title, [heading, "step (ms)", "÷ U-Net", "inference (ms)", "÷ U-Net"], rows)


def _profile(work: Work) -> dict[str, float]:
    """Seconds in each part."""
    work()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        work()
    part_of = {f"pdegcnn::{operator}": part for part, operators in _PARTS.items() for operator in operators}
    found: Counter[str] = Counter()
    for event in profile.key_averages():
        found[part_of.get(event.key, _REST)] += event.self_cpu_time_total
    return {part: found[part] / 1e6 for part in (*_PARTS, _REST)}
