"""Runs the CUDA kernels and their binding, from the very same source, on the CPU."""

import os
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


def compile_object(source, folder, level="-O1"):
    includes = [f"-I{path}" for path in (SHIM, SOURCES, ROOT / "src" / "ops_common", *cpp_extension.include_paths())]
    abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
    target = folder / f"{source.stem}.o"
    level = "-O0" if source.name == "binding.cpp" else level
    subprocess.run(
        [CXX, "-std=c++20", level, "-fPIC", "-w", abi, *includes, "-xc++", "-c", source, "-o", target], check=True
    )
    return target


def link(objects, library):
    folder = cpp_extension.library_paths()[0]
    subprocess.run([CXX, "-shared", *objects, f"-L{folder}", "-lc10", "-ltorch_cpu", "-o", library], check=True)
    return library


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emulated")
    sources = [*SOURCES.glob("*.cu"), SOURCES / "binding.cpp", SHIM / "shim.cpp"]
    return {source.name: compile_object(source, folder) for source in sources}


def test_the_operator_tests_pass_on_the_cuda_kernels(objects, tmp_path):
    environment = {
        "PDEGCNN_TEST_EMULATED": link(objects.values(), tmp_path / "emulated.so"),
        "CUDA_VISIBLE_DEVICES": "",
    }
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
from pdegcnn.ops.native import loader, toolchains, trial

verify_once, subprocess.run = trial.verify_once, mock.Mock(wraps=subprocess.run)
toolchains.cuda = mock.Mock()
loader.load = lambda *_: loader.Build(Path(sys.argv[1]), "", "")
trial.verify_once = lambda library, device, retry: verify_once(library, torch.device("cpu"), retry)
torch.cuda.is_available, torch.cuda.get_device_name = lambda: True, lambda device: "emulated"
for job in range(2):
    backends._statuses.clear()
    print(ops.backend("cuda"), ops.backend("cuda"))
print(subprocess.run.call_count, "child")
"""


def first_use(library, mutant=-1):
    environment = {"PDEGCNN_BACKEND": "auto", "SHIM_MUTANT": mutant}
    return python("-W", "always::RuntimeWarning", "-c", FIRST_USE, library, env=environment)


# A barrier to leave out, or an expression and its wrong twin. The first writes past the end of shared memory.
MUTANTS = [
    ("dilate_backward.cu", "sums[i] = 0", "sums[i + 1] = 0"),
    ("dilate_backward.cu", "__syncthreads();  // every warp's table is complete", None),
    ("dilate_backward.cu", "arrays.data[n][index] = 0", "arrays.data[n][index] = blockIdx.x != job"),
    ("evolve.cu", "__syncthreads();  // the tile is loaded", None),
    ("evolve.cu", "__syncthreads();  // the second tile is filled", None),
    ("evolve.cu", "__syncthreads();  // and searched, before the next job overwrites it", None),
    ("evolve.cu", "cell % outer.pitch", "std::max(1, cell % outer.pitch)"),
    ("evolve.cu", "int(job % orientations) % layout.group", "int(job % orientations)"),
    ("evolve.cu", "find(volume, stencil, tap.index, place, y, x)", "find(volume, stencil, tap.index, place, y, x + 1)"),
    ("evolve.cu", "int64_t{place.channel} * volume.orientations + place.plane.o", "int64_t{place.plane.z}"),
    ("dilate_backward.cu", "stencil.depth / 2 - stencil.slice(tap)", "stencil.slice(tap) - stencil.depth / 2"),
    ("shift.cu", "readers[k / 4].z + z", "z"),
    ("correlate.cu", "piece.slice - problem.pad_z", "piece.slice"),
    ("shift.cu", "__syncthreads();  // every warp's totals are written", None),
    ("shift_table.cu", "upper(corner, axis)", "!upper(corner, axis)"),
    ("shift_table.cu", "arc.chord_slope * stretch", "T{0}"),
    ("correlate.cu", "__syncthreads();  // and used, before the next piece overwrites it", None),
    ("normalize.cu", "__syncthreads();  // and multiplied, before the next run overwrites them", None),
    ("normalize.cu", "__syncthreads();  // μ and W·Σ are written", None),
    ("normalize.cu", "__syncthreads();  // the lines are written", None),
    ("normalize.cu", "bias[top + row]", "bias[row]"),
]


@pytest.fixture(scope="module")
def mutable(objects, tmp_path_factory):
    """One library with every mutant in it, of which the shim switches on one."""
    folder, sources = tmp_path_factory.mktemp("mutants"), {file: (SOURCES / file).read_text() for file, *_ in MUTANTS}
    for number, (file, sound, broken) in enumerate(MUTANTS):
        assert sources[file].count(sound) == 1, sound
        either = (
            f"(shim_mutant == {number} ? ({broken}) : ({sound}))" if broken else f"if (shim_mutant != {number}) {sound}"
        )
        sources[file] = sources[file].replace(sound, either)
    for file, text in sources.items():
        (folder / file).write_text(text)
    changed = {file: compile_object(folder / file, folder, "-O0") for file in sources}
    return link((objects | changed).values(), folder / "mutable.so")


def test_a_sound_build_passes_its_self_check_once(mutable, tmp_path):
    outcome = first_use(shutil.copy(mutable, tmp_path))
    assert (outcome.status, outcome.out) == (0, "cuda cuda\n" * 2 + "1 child\n"), outcome.err


def test_an_illegal_address_kills_only_the_child_and_the_reference_takes_over(mutable, tmp_path):
    outcome = first_use(shutil.copy(mutable, tmp_path), mutant=0)
    assert (outcome.status, outcome.out) == (0, "reference reference\n" * 2 + "1 child\n"), outcome.err
    assert outcome.err.count("crashed with SIGSEGV") == 2


# Only the cases for the mutant's file are run, since emulation is slow.
CHECK_EACH = """
import ctypes, sys
from pdegcnn.ops.native import selfcheck, trial

library, *files = sys.argv[1:]
cases, words = list(selfcheck._cases()), {"shift_table.cu": "table", "correlate.cu": "diffusion", "normalize.cu": "mix"}
for number, file in list(enumerate(files))[1:]:
    ctypes.c_int.in_dll(ctypes.CDLL(library), "shim_mutant").value = number
    selfcheck._cases = lambda: [case for case in cases if words.get(file, "erosion") in case.name]
    if trial.main(library, "cpu") == 0:
        print("no fault found")
"""


def test_the_self_check_catches_every_mutant(mutable):
    outcome = python("-c", CHECK_EACH, mutable, *(file for file, *_ in MUTANTS))
    assert outcome.status == 0, outcome.err
    verdicts = dict(zip(MUTANTS[1:], outcome.out.splitlines(), strict=True))
    assert {mutant: verdict for mutant, verdict in verdicts.items() if "disagrees" not in verdict} == {}
