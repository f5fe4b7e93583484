"""nvcc's view of the kernels, and what the loader makes of a toolkit."""

import re
import shutil
import subprocess

import pytest
import torch
from support import ROOT, using

from pdegcnn import ops
from pdegcnn.errors import RunError
from pdegcnn.ops import backends
from pdegcnn.ops.native import toolchains

SOURCES = ROOT / "src" / "ops_cuda"


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("source", sorted(SOURCES.glob("*.cu")), ids=lambda path: path.name)
def test_kernels_compile_without_torch_and_without_spills(source):
    targets = [f"-gencode=arch=compute_{sm},code=sm_{sm}" for sm in (75, 80, 90)]
    command = ["nvcc", "-std=c++17", "-O3", "-Werror=all-warnings", "-Xptxas=-v", f"-I{ROOT / 'src' / 'ops_common'}"]
    done = subprocess.run([*command, *targets, "-c", source, "-o", "kernel.o"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(re.findall(r"for 'sm_(\d+)'", done.stderr)) == {"75", "80", "90"}
    assert set(re.findall(r"(\d+) bytes spill", done.stderr)) == {"0"}, done.stderr


@pytest.fixture
def toolkit(tmp_path, monkeypatch):
    """A torch for CUDA 13.0, and a way to put a toolkit of some release beside it."""
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(backends, "_statuses", {})
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "8.0")

    def install(release):
        nvcc = tmp_path / "bin" / "nvcc"
        nvcc.parent.mkdir(exist_ok=True)
        nvcc.write_text(f"#!/bin/sh\necho 'Cuda compilation tools, release {release}, V{release}.1'\n")
        nvcc.chmod(0o755)

    return install


@pytest.mark.parametrize(("release", "message"), [(None, "no working nvcc"), ("11.8", "nvcc is from CUDA 11.8")])
def test_a_missing_or_mismatched_toolkit_warns_once(toolkit, release, message):
    if release:
        toolkit(release)
    with using("auto"), pytest.warns(RuntimeWarning, match=message) as caught:
        assert [ops.backend("cuda"), ops.backend("cuda:0")] == ["reference"] * 2
    assert len(caught) == 1
    with using("native"), pytest.raises(RunError, match=message):
        ops.backend("cuda")


def test_the_cache_is_keyed_by_architecture_and_toolkit(toolkit, monkeypatch):
    toolkit("13.0")
    keys = [toolchains.cuda().key()]
    toolkit("13.1")
    keys.append(toolchains.cuda().key())
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_capability", [(9, 0), (7, 5)].__getitem__)
    assert toolchains.cuda().environment["TORCH_CUDA_ARCH_LIST"] == "7.5;9.0"
    assert len({*keys, toolchains.cuda().key()}) == 3


def test_the_toolkit_is_found_behind_a_wrapper_script(toolkit, tmp_path):
    toolkit("13.0")
    with (tmp_path / "bin" / "nvcc").open("a") as script:
        script.write("echo '#$ _HERE_=/opt/cuda-13.0/bin' >&2\n")
    assert toolchains.cuda().environment["CUDA_HOME"] == "/opt/cuda-13.0"
