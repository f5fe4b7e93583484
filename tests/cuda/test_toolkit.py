"""What the loader makes of a toolkit."""

import ctypes
import re
import shutil
import sys
from types import SimpleNamespace

import pytest
import torch
from support import cli, using

from pdegcnn import ops
from pdegcnn.common import machine as this_machine
from pdegcnn.errors import RunError
from pdegcnn.ops import backends
from pdegcnn.ops.native import loader, toolchains, toolkit


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A torch for CUDA 13.0 that sees no toolkit and no GPU, and ways to add them."""
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(toolkit, "_torch_architectures", lambda: "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120")
    monkeypatch.setattr(backends, "_statuses", {})
    monkeypatch.setattr(backends, "_builds", {"cpu": "the CPU's"})
    monkeypatch.setattr(toolkit, "sys", SimpleNamespace(path=[str(tmp_path)]))
    monkeypatch.setattr(toolkit, "shutil", SimpleNamespace(which=lambda name: tmp_path / "system" / "bin" / name))
    for name in ("CUDA_HOME", "CUDA_PATH", "TORCH_CUDA_ARCH_LIST", "CXX"):
        monkeypatch.delenv(name, raising=False)

    def install(where, release, more=""):
        nvcc = tmp_path / where / "bin" / "nvcc"
        nvcc.parent.mkdir(parents=True, exist_ok=True)
        nvcc.write_text(f"#!/bin/sh\necho release {release}, sm_75 sm_80 sm_86 sm_88 sm_89 sm_90 sm_100\n{more}")
        nvcc.chmod(0o755)
        return nvcc.parents[1]

    def show(*gpus):
        monkeypatch.setattr(toolkit, "_visible", lambda: set(gpus))

    show()
    return SimpleNamespace(install=install, show=show)


@pytest.mark.parametrize(("release", "message"), [(None, "no working nvcc"), ("11.8", "nvcc is from CUDA 11.8")])
def test_a_missing_or_mismatched_toolkit_warns_once_with_the_command_that_mends_it(machine, release, message):
    if release:
        machine.install("system", release)
    with using("auto"), pytest.warns(RuntimeWarning, match=message) as caught:
        assert [ops.backend("cuda"), ops.backend("cuda:0")] == ["reference"] * 2
    assert len(caught) == 1
    assert f"{sys.executable} -m pip install 'cuda-toolkit[nvcc,cccl,nvvm,crt]==13.0.*'" in str(caught[0].message)
    with using("native"), pytest.raises(RunError, match=message):
        ops.backend("cuda")


def test_pips_toolkit_is_taken_where_the_systems_does_not_fit(machine, monkeypatch):
    monkeypatch.setenv("CUDA_HOME", str(machine.install("system", "12.4")))
    monkeypatch.setenv("CXX", "env c++ -O1")
    wheel = machine.install("nvidia/cu13", "13.0")
    (wheel / "lib").mkdir()
    (wheel / "lib" / "libcudart.so.13").touch()
    toolchain = toolchains.cuda().toolchain()
    assert (toolchain.environment["CUDA_HOME"], toolchain.environment["CC"]) == (str(wheel), "c++")
    assert toolchain.links == {"libcudart.so": wheel / "lib" / "libcudart.so.13"}
    assert str(wheel / "bin" / "nvcc") in toolchain.compiler
    machine.install("system", "13.1")
    assert toolchains.cuda().toolchain().key() != toolchain.key()


def test_the_toolkit_is_found_behind_a_wrapper_script(machine):
    machine.install("system", "13.0", "echo '#$ _HERE_=/opt/cuda-13.0/bin' >&2")
    assert str(toolkit.find().home) == "/opt/cuda-13.0"


@pytest.mark.parametrize(
    ("gpus", "chosen", "expected"),
    [
        ([(9, 0), (7, 5)], "", "7.5;9.0+PTX"),
        ([(8, 8)], "native", "8.6+PTX"),
        ([(15, 0)], "", "10.0+PTX"),
        ([], "", "7.5;8.0;8.6;9.0;10.0+PTX"),
        ([(9, 0)], "7.0 8.0 12.0", "8.0+PTX;10.0+PTX"),
    ],
)
def test_a_build_runs_on_the_gpus_that_it_is_for(machine, monkeypatch, gpus, chosen, expected):
    machine.install("system", "13.0")
    machine.show(*gpus)
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", chosen)
    assert toolchains.cuda().toolchain().environment["TORCH_CUDA_ARCH_LIST"] == expected
    assert toolkit.serves(expected) == bool(gpus)
    machine.show((7, 0))
    assert not toolkit.serves(expected)


def test_a_card_that_cuda_13_leaves_out_is_told_so(machine):
    machine.install("system", "13.0")
    machine.show((7, 0))
    with pytest.raises(RunError, match=r"compute capability 7\.0\. CUDA 13 leaves out.*V100.*torch for CUDA 12"):
        toolchains.cuda().toolchain()


def test_a_login_node_builds_ahead_for_nodes_with_and_without_a_compiler(machine, tmp_path, monkeypatch):
    def compile_library(name, sources, flags, toolchain, folder):
        built.append(toolchain.target)
        (folder / "built.so").write_text(toolchain.target)
        return folder / "built.so"

    built, wheel = [], machine.install("nvidia/cu13", "13.0")
    monkeypatch.setenv("PDEGCNN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(loader, "compile_library", compile_library)
    monkeypatch.setattr(torch.ops, "load_library", lambda path: None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    outcome = cli("doctor", "--build")
    assert outcome.status == 0
    assert re.search(f"cuda .*Built ahead.*{wheel}/bin/nvcc", outcome.out)
    machine.show((8, 9))
    with_compiler = loader.load(toolchains.cuda())
    shutil.rmtree(wheel)
    monkeypatch.setenv("CXX", "absent++")
    assert loader.load(toolchains.cuda()) == with_compiler
    assert built == [with_compiler.target]
    del backends._builds["cuda"]
    assert cli("doctor", "--build").status == 1


@pytest.mark.parametrize(
    ("torch_cuda", "status", "message"),
    [
        ("13.0", 0, "runs CUDA 12.4 at most, and torch was built for CUDA 13.0"),
        ("12.8", 803, "error 803"),
        (None, 0, "not built for CUDA"),
        ("13.0", 100, None),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_explained(monkeypatch, torch_cuda, status, message):
    monkeypatch.setattr(backends, "status", lambda device: backends.Status(device, "built"))
    driver = SimpleNamespace(cuInit=lambda _: status, cuDriverGetVersion=lambda to: setattr(to._obj, "value", 12040))
    monkeypatch.setattr(this_machine, "ctypes", SimpleNamespace(**vars(ctypes) | {"CDLL": lambda name: driver}))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", torch_cuda)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")  # as SLURM sets it
    assert (this_machine.gpu_problem() is None) == (message is None)
    assert (message or "no GPU is visible") in cli("doctor").out
