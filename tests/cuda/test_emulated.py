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


def compile_object(source, folder):
    includes = [f"-I{path}" for path in (SHIM, SOURCES, ROOT / "src" / "ops_common", *cpp_extension.include_paths())]
    abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
    target = folder / f"{source.stem}.o"
    level = "-O0" if source.name == "binding.cpp" else "-O2"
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


# What happens on a user's GPU at first use, with the emulated library for the build and the CPU for the device.
FIRST_USE = """
import shutil, sys, torch
from pathlib import Path
from unittest import mock
from pdegcnn import ops
from pdegcnn.ops.native import loader, selfcheck, toolchains

library, verify = Path(sys.argv[1]), selfcheck.verify
toolchains.cuda = mock.Mock()
loader.load = lambda extension: torch.ops.load_library(library) or library
selfcheck.verify = lambda device: verify(torch.device("cpu"))
torch.cuda.get_device_name = lambda device: "emulated"
state = torch.get_rng_state()
with torch.inference_mode():
    print(ops.backend("cuda"), ops.backend("cuda"))
assert torch.equal(state, torch.get_rng_state()) and not torch.are_deterministic_algorithms_enabled()
"""


def first_use(library):
    return python("-c", FIRST_USE, library, env={"PDEGCNN_BACKEND": "auto"})


def test_the_operator_tests_pass_on_the_cuda_kernels(objects, tmp_path):
    library = link(objects.values(), tmp_path / "emulated.so")
    module = ROOT / "tests" / "ops" / "test_kernels.py"
    outcome = python(
        "-m",
        "pytest",
        "-qx",
        "-p",
        "no:cacheprovider",
        module,
        "-k",
        "not cuda",
        env={"PDEGCNN_TEST_EMULATED": library},
    )
    assert outcome.status == 0, outcome.out + outcome.err


def test_a_sound_build_passes_its_self_check(objects, tmp_path):
    outcome = first_use(link(objects.values(), tmp_path / "emulated.so"))
    assert (outcome.status, outcome.out) == (0, "cuda cuda\n"), outcome.err
    assert list(tmp_path.glob("verified-*"))


@pytest.mark.parametrize(
    ("file", "sound", "broken"),
    [
        ("dilate.cu", "__syncthreads();  // the tile is loaded", ""),
        (
            "dilate.cu",
            "x = left - halo_x + cell % layout.pitch",
            "x = left - halo_x + std::max(1, cell % layout.pitch)",
        ),
        ("dilate_backward.cu", "__syncthreads();  // every warp's table is complete", ""),
        ("shift.cu", "__syncthreads();  // every warp's totals are written", ""),
        ("correlate.cu", "__syncthreads();  // and used, before the next piece overwrites it", ""),
    ],
    ids=["tile barrier", "halo", "table barrier", "weights barrier", "reuse barrier"],
)
def test_a_broken_kernel_is_caught_and_the_reference_takes_over(objects, tmp_path, file, sound, broken):
    mutant = Path(shutil.copy(SOURCES / file, tmp_path))
    assert mutant.read_text().count(sound) == 1
    mutant.write_text(mutant.read_text().replace(sound, broken))
    outcome = first_use(link((objects | {file: compile_object(mutant, tmp_path)}).values(), tmp_path / "mutant.so"))
    assert (outcome.status, outcome.out) == (0, "reference reference\n"), outcome.err
    assert outcome.err.count("disagrees with the reference") == 1
    assert not list(tmp_path.glob("verified-*"))
