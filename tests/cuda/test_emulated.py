"""Runs the CUDA kernels and their binding, from the very same source, on the CPU."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from support import ROOT, python
from torch.utils import cpp_extension

SHIM, SOURCES = Path(__file__).parent / "shim", ROOT / "src" / "ops_cuda"
CXX = os.environ.get("CXX", "c++")
pytestmark = [
    pytest.mark.skipif(os.uname().sysname != "Linux", reason="the shim switches stacks as glibc does"),
    pytest.mark.xdist_group("emulated"),
]


# By file, and by words in the names of the cases that must catch it: a barrier to leave out, or an expression and its
# wrong twin. The first writes past the end of shared memory.
MUTANTS = {
    ("dilate_backward.cu", "erosion in tiles"): [
        ("sums[i] = 0", "sums[i + kSums] = 0"),
        "__syncthreads();  // the table is cleared",
        "__syncthreads();  // the table is complete",
        "__syncthreads();  // and read, before the next job clears it",
        ("arrays.data[n][index] = 0", "arrays.data[n][index] = blockIdx.x != job"),
        ("turn + column == threadIdx.x", "column == threadIdx.x"),
        ("(column ^ k)", "(column | k)"),
    ],
    ("dilate_backward.cu", "without tiles"): [("tap - table.first", "tap % 2")],
    ("dilate_backward.cu", "erosion in a volume"): [("layer * window.box.size + k", "k")],
    ("dilate.cu", "erosion in tiles"): [
        "__syncthreads();  // the tile is searched, before the next job overwrites it",
        ("candidate > best", "candidate >= best"),
        ("inside ? loaded : T(-INFINITY)", "inside ? loaded : T{0}"),
    ],
    ("dilate.cu", "pits"): [
        ("__syncthreads_or(met_nan)", "met_nan"),
        ("costs.values[0]", "costs.values[3]"),
        "__syncthreads();  // the maxima are read, before the queues overwrite them",
        ("cells[cell] = highest", "cells[cell] = cells[tiling.start + cell]"),
        ("std::fmax(row[x], row[x + 1])", "row[x]"),
        ("halo.index({z, y, 0})", "halo.index({box.depth / 2, y, 0})"),
    ],
    ("dilate.cu", "in small tiles"): [("o += tiling.teams", "o += kWarps + 1")],
    ("dilate.cu", "without tiles"): [("shape.start(image, entry - o)", "shape.start(image, 0) + 1")],
    ("dilate.cu", "not finite"): [
        ("nan |= value != value", "nan = false"),
        ("std::abs(taps[0].cost) < T(INFINITY)", "true"),
    ],
    ("dilate.cu", "erosion in a volume"): [
        "__syncwarp();  // the queue is filled",
        ("halo.index({tap.slice, tap.row, tap.column})", "halo.index({1, tap.row, tap.column})"),
        ("search.window.source(search.shape, o, tap.layer)", "search.shape.orientations.wrap(o + tap.layer - 2)"),
    ],
    ("shift.cu", "erosion in tiles"): [
        "__syncthreads();  // the weights are staged",
        "__syncthreads();  // every warp's totals are written",
        ("sign > 0 ? own : own + turn", "own"),
    ],
    ("shift.cu", "erosion in a volume"): [("tables.steps[own]", "tables.steps[channel]")],
    ("shift.cu", "beside a skip"): [
        ("read(addend, index)", "T{0}"),
        ("runs.take(image) * kRun", "runs.take(image) * (kRun + 1)"),
    ],
    ("shift.cu", "slabs"): [("slabs.count.take(entry)", "slabs.count.take(entry) * 0")],
    ("shift_table.cu", "table"): [
        ("int(entry % flow.orientations)", "0"),
        ("o < flow.orientations", "o < flow.orientations - 1"),
        ("warp_sum(totals[axis])", "totals[axis]"),
    ],
    ("correlate.cu", "diffusion"): [
        ("corner + part.corner - padding + Point{0, y, x}", "corner + part.corner - padding + Point{padding.z, y, x}"),
        "__syncthreads();  // and used, before the next piece overwrites it",
    ],
    ("normalize.cu", "mix"): [
        "__syncthreads();  // and multiplied, before the next run overwrites them",
        "__syncthreads();  // μ and W·Σ are written",
        "__syncthreads();  // the lines are written",
        "__syncthreads();  // the last columns are used",
        "__syncthreads();  // the columns are staged",
        ("bias[top + row]", "bias[row]"),
        ("begin - first.count", "0"),
    ],
    ("normalize.cu", "ReLU"): [
        ("load(skip)", "T{0}"),
        ("values[n] < 0", "false"),
        ("load(out + n * kWarp) <= 0", "load(out + n * kWarp) < 0"),
    ],
    ("normalize.cu", "normalisation"): [("matrix[2 * m + 1]", "matrix[2 * m]")],
}
FAULTS = [(file, words, fault) for (file, words), faults in MUTANTS.items() for fault in faults]


def is_whole(expression, before, after):
    """Whether brackets around it change nothing. Otherwise the library would differ with no fault switched on."""
    has_operator = " " in re.sub(r"\(.*?\)|\[.*?\]", "", expression)
    return not has_operator or (re.search(r"([(),;=?:{]|&&)\s*$", before) and re.match(r"\s*([),;?:]|&&)", after))


def mutated(source):
    """Its text with all its faults in it, of which the shim switches on one or none."""
    text = source.read_text()
    for number, (file, _, fault) in enumerate(FAULTS):
        if file == source.name:
            sound, broken = (fault, None) if isinstance(fault, str) else fault
            assert text.count(sound) == 1, sound
            assert not broken or is_whole(sound, *text.split(sound)), sound
            chosen = f"shim_mutant == {number}"
            text = text.replace(
                sound, f"({chosen} ? ({broken}) : ({sound}))" if broken else f"if (!({chosen})) {sound}"
            )
    return text


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder, of_torch = tmp_path_factory.mktemp("emulated"), cpp_extension.library_paths()[0]
    includes = [f"-I{path}" for path in (SHIM, SOURCES, ROOT / "src" / "ops_common", *cpp_extension.include_paths())]
    command = [CXX, "-std=c++20", "-fPIC", "-w", f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"]
    for source in (*SOURCES.glob("*.cu"), SOURCES / "binding.cpp", *SHIM.glob("*.cpp")):
        (copy := folder / f"{source.stem}.cpp").write_text(mutated(source))
        level = "-O0" if source.name == "binding.cpp" else "-O1"
        subprocess.run([*command, level, *includes, "-c", copy], cwd=folder, check=True)
    libraries = f"-L{of_torch}", "-lc10", "-ltorch_cpu"
    subprocess.run([CXX, "-shared", *folder.glob("*.o"), *libraries, "-o", folder / "emulated.so"], check=True)
    return folder / "emulated.so"


def test_the_operator_tests_pass_on_the_cuda_kernels(library):
    environment = {"PDEGCNN_TEST_EMULATED": library, "CUDA_VISIBLE_DEVICES": ""}
    modules = [
        ROOT / "tests" / name for name in ("ops/test_kernels.py", "ops/test_volumes.py", "cuda/test_operators.py")
    ]
    options = "-qx", "-p", "no:cacheprovider", "-k", "not large_planes"
    outcome = python("-m", "pytest", *options, *modules, env=environment)
    assert outcome.status == 0, outcome.out + outcome.err
    assert "skipped" not in outcome.out


# What happens on a user's GPU at first use, with the emulated library for the build and the CPU for the device.
FIRST_USE = """
import subprocess, sys, torch
from pathlib import Path
from unittest import mock
from pdegcnn import ops
from pdegcnn.ops import backends
from pdegcnn.ops.native import loader, toolchains, selfcheck_runner

verify_once, subprocess.run = selfcheck_runner.verify_once, mock.Mock(wraps=subprocess.run)
toolchains.cuda = mock.Mock()
loader.load = lambda *_: loader.Build(Path(sys.argv[1]), "", "")
selfcheck_runner.verify_once = lambda library, device, retry: verify_once(library, torch.device("cpu"), retry)
torch.cuda.is_available, torch.cuda.get_device_name = lambda: True, lambda device: "emulated"
for job in range(2):
    backends._statuses.clear()
    print(ops.backend("cuda"), ops.backend("cuda"))
print(subprocess.run.call_count, "child")
"""


def first_use(library, mutant=-1):
    environment = {"PDEGCNN_BACKEND": "auto", "SHIM_MUTANT": mutant}
    return python("-W", "always::RuntimeWarning", "-c", FIRST_USE, library, env=environment)


def test_a_sound_build_passes_its_self_check_once(library, tmp_path):
    outcome = first_use(shutil.copy(library, tmp_path))
    assert (outcome.status, outcome.out) == (0, "cuda cuda\n" * 2 + "1 child\n"), outcome.err


def test_an_illegal_address_kills_only_the_child_and_the_reference_takes_over(library, tmp_path):
    outcome = first_use(shutil.copy(library, tmp_path), mutant=0)
    assert (outcome.status, outcome.out) == (0, "reference reference\n" * 2 + "1 child\n"), outcome.err
    assert outcome.err.count("crashed with SIGSEGV") == 2


# Only some cases are run for each, since emulation is slow.
CHECK_EACH = """
import ctypes, sys
from pdegcnn.ops.native import selfcheck, selfcheck_runner

library, *wanted = sys.argv[1:]
cases = list(selfcheck._cases())
for number, words in list(enumerate(wanted))[1:]:
    ctypes.c_int.in_dll(ctypes.CDLL(library), "shim_mutant").value = number
    selfcheck._cases = lambda: [case for case in cases if words in case.name]
    if selfcheck_runner.main(library, "cpu") == 0:
        print("no fault found")
"""


def test_the_self_check_catches_every_mutant(library):
    outcome = python("-uc", CHECK_EACH, library, *(words for _, words, _ in FAULTS))
    assert outcome.status == 0, (FAULTS[1 + outcome.out.count("\n")], outcome.err)
    verdicts = dict(zip(FAULTS[1:], outcome.out.splitlines(), strict=True))
    assert {fault: verdict for fault, verdict in verdicts.items() if "disagrees" not in verdict} == {}
