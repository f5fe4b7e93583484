"""The suites of `pdegcnn bench`. Each is a method of `Bench` that returns its tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from pdegcnn import nn, ops
from pdegcnn.bench import baselines, checks, launches, occupancy
from pdegcnn.bench.memory import peak_megabytes
from pdegcnn.bench.timing import Work, medians, milliseconds, on_reference, ratio, with_threads
from pdegcnn.bench.workloads import Workloads
from pdegcnn.ops import backends
from pdegcnn.ops.native.library import native
from pdegcnn.reports.paper import PAPER
from pdegcnn.reports.tables import Table

_VOLUME_UNET = "volume/strided_unet"
NETWORKS = [
    baselines.UNET,
    *PAPER,
    *("drive/fast_unet", "drive/fast", "drive/tuned", "folder/quick", "folder/pde"),
    *(_VOLUME_UNET, "volume/cnn6", "volume/gcnn6", "volume/cde6", "volume/quick"),
]
_TAPS = 125  # of the paper's stencil


def baseline_of(name: str) -> str:
    """Returns the CNN that a network is compared with: the one for its data, and on DRIVE of its depth."""
    others = {"rotnist": "rotnist/lenet5", "volume": "volume/cnn6"}
    return others.get(name.partition("/")[0], "drive/cnn12" if name.endswith("12") else "drive/cnn6")


def _unet_of(name: str) -> str | None:
    """Returns the U-Net that takes the same inputs as a network, or None for a classifier of digits."""
    return {"rotnist": None, "volume": _VOLUME_UNET}.get(name.partition("/")[0], baselines.UNET)


@dataclass
class Bench:
    workloads: Workloads
    repeats: int
    names: list[str]
    reference: bool
    memory: bool

    def _time(self, works: dict[tuple[str, str], Work]) -> dict[tuple[str, str], float]:
        return medians(works, self.repeats, self.workloads.device)

    def _with_baselines(self) -> list[str]:
        return [name for name in NETWORKS if name in self.names or name in map(baseline_of, self.names)]

    def _check(self, check: Callable[[torch.nn.Module, Tensor], float], name: str) -> float:
        return check(self.workloads.network(name), self.workloads.batch(name))

    def checks(self) -> list[Table]:
        loads, on_gpu = self.workloads, self.workloads.device.type == "cuda"
        wanted: dict[str, Callable[[], object]] = {}
        if on_gpu:
            wanted["every kernel, in every precision"] = partial(backends.load, loads.device, retry=True)
        for name in self.names:
            wanted[f"{name} against the reference"] = partial(self._check, checks.against_reference, name)
            if on_gpu:
                wanted[f"{name} as a CUDA graph"] = partial(self._check, checks.captured, name)
        return [Table("Checks", ["check", "result"], [[name, checks.verdict(check)] for name, check in wanted.items()])]

    def launches(self) -> list[Table]:
        loads = self.workloads
        rows = []
        for name in self._with_baselines():
            seen = launches.profiled(loads.step(name), loads.device) if loads.device.type == "cuda" else None
            network, shape = loads.network(name), tuple(loads.batch(name).shape)
            rows.append([name, *(launches.count(network, shape, backend) for backend in ("cuda", "reference")), seen])
        columns = ["network", "CUDA kernels", "torch-only fallback", "seen on this GPU"]
        return [Table("Launches of a training step on a GPU", columns, rows)]

    def occupancy(self) -> list[Table]:
        return [occupancy.measure()]

    def operators(self) -> list[Table]:
        """Times each term of the PDE on the lifted patches, 8×16×8×64×64, with freshly initialised parameters."""
        device = self.workloads.device
        with torch.no_grad():
            u = self.workloads.network("drive/cde6").get_submodule("stem")(self.workloads.patches).requires_grad_()
        torch.manual_seed(0)
        convection, dilation, erosion = nn.Convection(16), nn.Dilation(16), nn.Erosion(16)
        torch.nn.init.normal_(convection.velocity, std=0.5)
        modules = {  # each with the number of dilations and erosions in it
            "convection": (convection, 0),
            "dilation": (dilation, 1),
            "erosion": (erosion, 1),
            "the three, fused": (nn.Splitting(convection, dilation, erosion), 2),
            "diffusion": (nn.Diffusion(16), 0),
            "mix and batch norm": (nn.MixNorm(16, 16), 0),
        }
        source, target = torch.zeros(2**26, device=device), torch.zeros(2**26, device=device)
        works: dict[tuple[str, str], Work] = {("machine", "copy"): partial(torch.neg, source, out=target)}
        burst = partial(native.add_max_burst, torch.get_num_threads(), 10**7) if ops.backend(device) == "cpu" else None
        if burst:
            works["machine", "add-max"] = burst
        for name, (module, _) in modules.items():
            works[name, "forward"] = torch.no_grad()(partial(module.to(device), u))
            works[name, "both"] = partial(_differentiate, module, u)
            if self.reference:
                works[name, "reference"] = on_reference(works[name, "both"])
        seconds = self._time(works)

        bandwidth = 2 * source.nbytes / seconds["machine", "copy"]
        add_max = burst() / seconds["machine", "add-max"] if burst else None
        rows = [
            [
                name,
                milliseconds(seconds[name, "forward"]),
                ratio(seconds[name, "forward"], 2 * u.nbytes / bandwidth),
                ratio(seconds[name, "forward"], add_max and searches * _TAPS * u.numel() / add_max),
                milliseconds(seconds[name, "both"]),
                ratio(seconds.get((name, "reference")), seconds[name, "both"]),
            ]
            for name, (_, searches) in modules.items()
        ]
        columns = [
            "operator",
            "forward (ms)",
            "÷ one copy",
            "÷ all taps at peak",
            "with backward (ms)",
            "reference ÷ ours",
        ]
        limits = [[f"{bandwidth / 1e9:.1f}", add_max and f"{add_max / 1e9:.0f}"]]
        return [
            Table("This machine's limits", ["memory, read and written (GB/s)", "add-max (10⁹/s)"], limits),
            Table("Operators on 8×16×8×64×64", columns, rows),
        ]

    def unet(self) -> list[Table]:
        return [baselines.networks(self.workloads, self.repeats)]

    def parts(self) -> list[Table]:
        return [baselines.parts(self.workloads, self.repeats)] if ops.backend(self.workloads.device) == "cpu" else []

    def layers(self) -> list[Table]:
        return [baselines.layers(self.workloads, self.repeats)]

    def networks(self) -> list[Table]:
        """Times the chosen networks beside their CNNs and U-Nets."""
        wanted = {*self._with_baselines(), *map(_unet_of, self.names)}
        names = [name for name in NETWORKS if name in wanted]
        return [
            self._networks(names, "step", "Training step: 8×3×64×64, 256 digits, or two volumes of 32³"),
            self._networks(names, "inference", "Inference: one 576×560 image, 256 digits, or two volumes of 32³"),
        ]

    def _networks(self, names: list[str], kind: str, title: str) -> Table:
        works = {(name, "ours"): getattr(self.workloads, kind)(name) for name in names}
        if self.reference and kind == "step":  # on a whole image, the reference takes minutes
            with_kernels = [name for name in names if name not in (baseline_of(name), _unet_of(name))]
            works |= {(name, "reference"): on_reference(works[name, "ours"]) for name in with_kernels}
        seconds = self._time(works)
        ours: dict[str | None, float] = {name: seconds[name, "ours"] for name in names}
        peaks = peak_megabytes(self.workloads, names, kind) if self.memory else [None] * len(names)
        rows = [
            [
                f"{name} (trained)" if name in self.workloads.weights else name,
                milliseconds(ours[name]),
                ratio(ours[name], ours.get(_unet_of(name))),
                ratio(ours[name], ours.get(baseline_of(name))),
                ratio(seconds.get((name, "reference")), ours[name]),
                peak,
            ]
            for name, peak in zip(names, peaks, strict=True)
        ]
        return Table(title, ["network", "ms", "÷ U-Net", "÷ its CNN", "reference ÷ ours", "peak memory (MB)"], rows)

    def scaling(self) -> list[Table]:
        """Times drive/cde6 on a whole image against a tenth of it, and on one thread against all."""
        loads, name, threads = self.workloads, "drive/cde6", torch.get_num_threads()
        tenth = loads.image[..., 200:382, 200:377].contiguous()
        image, crop = loads.inference(name), loads.inference(name, tenth)
        pairs: dict[str, tuple[Work, Work]] = {"576×560 ÷ 182×177, a tenth of the pixels": (image, crop)}
        if loads.device.type == "cpu" and threads > 1:
            works = {
                "step on 8×3×64×64": loads.step(name),
                "step on 1×3×182×177": loads.step(name, tenth),
                "step on 1×3×64×64": loads.step(name, loads.patches[:1]),
                "the U-Net's step on 1×3×64×64": loads.step(baselines.UNET, loads.patches[:1]),
                "image": image,
            }
            pairs |= {f"{label}: 1 thread ÷ {threads}": (with_threads(1, work), work) for label, work in works.items()}
        seconds = self._time(
            {(label, side): work for label, pair in pairs.items() for side, work in zip("ab", pair, strict=True)}
        )
        rows = [
            [
                label,
                milliseconds(seconds[label, "a"]),
                milliseconds(seconds[label, "b"]),
                ratio(seconds[label, "a"], seconds[label, "b"]),
            ]
            for label in pairs
        ]
        return [Table(f"Scaling of {name}", ["comparison", "first (ms)", "second (ms)", "ratio"], rows)]


def _differentiate(module: Callable[[Tensor], Tensor], u: Tensor) -> None:
    u.grad = None
    module(u).backward(u.detach())
