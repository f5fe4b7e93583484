"""Computes each CUDA kernel's occupancy from the registers and shared memory that nvcc reports. It needs no GPU."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pdegcnn.common.resources import SOURCES
from pdegcnn.errors import RunError
from pdegcnn.ops.native import toolkit
from pdegcnn.ops.native.compiling import first_error
from pdegcnn.reports.tables import Table

_TITLE = "CUDA kernels: registers of a thread, and resident blocks with their share of the warps"
_WARPS_OF_BLOCK = 8  # as in src/ops_cuda/device.cuh
_REGISTERS = 2**16  # of a multiprocessor
_REPORT = re.compile(
    r"entry function '\w*?\d(?P<name>[a-z][a-z_]*)_kernelI(?P<type>[fd])\w*' for '(?P<target>\w+)'"
    r".*?(?P<spilled>\d+) bytes spill stores.*?Used (?P<registers>\d+) registers(?:[^\n]* (?P<shared>\d+) bytes smem)?",
    re.DOTALL,
)


class Processor(NamedTuple):
    warps: int
    shared: int  # bytes
    reserved: int  # of those, by the driver for each block
    unit: int  # in which they are handed out


PROCESSORS = {
    "sm_75": Processor(32, 64 * 1024, 0, 256),
    "sm_80": Processor(64, 164 * 1024, 1024, 128),
    "sm_90": Processor(64, 228 * 1024, 1024, 128),
}


class Kernel(NamedTuple):
    name: str
    precision: str
    shared: int  # bytes of a block. No launch asks for more than the compiler reports.
    target: str
    registers: int
    spilled: int  # bytes

    @property
    def blocks(self) -> int:
        """The number of blocks that are resident on one multiprocessor."""
        processor = PROCESSORS[self.target]
        return min(
            processor.warps // _WARPS_OF_BLOCK,
            _REGISTERS // (32 * _WARPS_OF_BLOCK * _round_up(self.registers, 8)),
            processor.shared // _round_up(max(1, self.shared + processor.reserved), processor.unit),
        )

    @property
    def occupancy(self) -> float:
        return self.blocks * _WARPS_OF_BLOCK / PROCESSORS[self.target].warps


def compiled(source: Path, nvcc: Path, flags: Sequence[str]) -> list[Kernel]:
    """Compiles one file, and returns its kernels for each target that the flags name."""
    with tempfile.TemporaryDirectory() as folder:
        options = "-std=c++17", "-O3", "-Xptxas=-v", f"-I{SOURCES / 'ops_common'}", "-fatbin", "-o", f"{folder}/kernels"
        done = subprocess.run([nvcc, *options, *flags, source], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RunError(f"{nvcc} cannot compile {source.name}: {first_error(done.stderr) or done.stderr.strip()}")
    return [
        Kernel(
            found["name"],
            "float32" if found["type"] == "f" else "float64",
            int(found["shared"] or 0),
            found["target"],
            int(found["registers"]),
            int(found["spilled"]),
        )
        for found in _REPORT.finditer(done.stderr)
    ]


def measure() -> Table:
    """Compiles every kernel for each target, and returns the table. If no nvcc can do that, the table says why."""
    flags = [f"-gencode=arch={target.replace('sm', 'compute')},code={target}" for target in PROCESSORS]
    try:
        nvcc, sources = toolkit.any_nvcc(), (SOURCES / "ops_cuda").glob("*.cu")
        return table([kernel for source in sources for kernel in compiled(source, nvcc, flags)])
    except RunError as error:
        return Table(_TITLE, ["not measured"], [[str(error)]])


def table(kernels: list[Kernel]) -> Table:
    rows: dict[tuple[str, str, int], list[object]] = {}
    for kernel in sorted(kernels):
        registers = f"{kernel.registers}, {kernel.spilled} B spilled" if kernel.spilled else str(kernel.registers)
        rows.setdefault(kernel[:3], []).extend([registers, f"{kernel.blocks} ({kernel.occupancy:.0%})"])
    columns = [f"{target} {what}" for target in PROCESSORS for what in ("registers", "blocks")]
    return Table(_TITLE, ["kernel", "type", "shared (B)", *columns], [[*key, *cells] for key, cells in rows.items()])


def _round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit
