"""The ways that compiling on first use goes wrong. A tiny extension stands in for the kernels, to build in a second."""

import ctypes
import dataclasses
import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ROOT, finish, python, start, succeed, wait_until

from pdegcnn.errors import RunError
from pdegcnn.ops.native import compiling, loader, toolchains

LOAD = """
import ctypes, dataclasses, pathlib
from pdegcnn.ops.native import compiling, loader, toolchains
build = loader.load(dataclasses.replace(toolchains.cpu(), folder=pathlib.Path("source").resolve()))
print(ctypes.CDLL(str(build.library)).answer())
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "answer.cpp").write_text('extern "C" int answer() { return 42; }\n')
    monkeypatch.setenv("PDEGCNN_CACHE", str(folder := tmp_path / "a cache é"))
    return folder


def compiler_that(tmp_path, action):
    """The real compiler, after a shell command whenever it is asked to compile."""
    path = tmp_path / "wrapped-c++"
    path.write_text(f'#!/bin/sh\ncase "$*" in *" -c "*) {action};; esac\nexec {shutil.which("c++")} "$@"\n')
    path.chmod(0o755)
    return path


def test_several_processes_build_once_and_later_ones_not_at_all(cache, tmp_path):
    env = {"CXX": compiler_that(tmp_path, "sleep 3")}
    outcomes = [finish(process) for process in [start("-c", LOAD, env=env) for _ in range(3)]]
    assert [outcome.out for outcome in outcomes] == ["42\n"] * 3, outcomes
    assert "".join(outcome.err for outcome in outcomes).count("compiling the CPU kernels") == 1
    assert python("-c", LOAD, env=env) == (0, "42\n", "")


def test_a_killed_build_does_not_hang_the_next(cache, tmp_path):
    started = tmp_path / "started"
    env = {"CXX": compiler_that(tmp_path, f"[ -e {started} ] || {{ echo $$ > {started}; exec sleep 100; }}")}
    process = start("-c", LOAD, env=env)
    wait_until(lambda: started.exists() and started.read_text())
    process.kill()  # its ninja and its compiler live on
    try:
        assert finish(start("-c", LOAD, env=env), timeout=90).out == "42\n"
    finally:
        os.kill(int(started.read_text()), signal.SIGKILL)
        finish(process)
    assert not list(cache.glob("*/build-*"))


def test_a_damaged_library_is_built_again_and_ninja_is_found_off_the_path(cache, tmp_path):
    (tools := tmp_path / "tools").mkdir()
    for name in ("c++", "as", "ld", "which"):
        (tools / name).symlink_to(shutil.which(name))
    assert python("-c", LOAD, env={"PATH": tools}).out == "42\n"
    (library,) = cache.glob("*/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    outcome = python("-c", LOAD, env={"PATH": tools})
    assert outcome.out == "42\n"
    assert len(outcome.err.splitlines()) == 1


def test_the_key_tells_apart_source_torch_compiler_and_instruction_set(cache, tmp_path, monkeypatch):
    def key():
        extension = dataclasses.replace(toolchains.cpu(), folder=tmp_path / "source")
        return extension.key(), extension.toolchain().key()

    keys = [key()]
    assert key() == keys[0]
    (tmp_path / "source" / "new.h").write_text("")
    keys.append(key())
    monkeypatch.setattr(torch, "__version__", "9.9")
    keys.append(key())
    monkeypatch.setattr(toolchains, "_query_compiler", lambda option: "another c++ 1.0")
    for capability in ("AVX512", "AVX2", "DEFAULT"):
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda found=capability: found)
        keys.append(key())
    flags = *toolchains.cpu().flags, *toolchains.cpu().toolchain().flags
    assert not any("avx" in flag or "march" in flag or "openmp" in flag for flag in flags)
    monkeypatch.setattr(loader.platform, "machine", lambda: "another")
    assert len({*keys, key()}) == 7


def test_without_a_compiler_there_is_one_warning_and_the_reference(cache):
    script = (
        "import torch, pdegcnn\nfor _ in 'ab': print(pdegcnn.nn.Dilation(1)(torch.ones(1, 1, 4, 3, 3)).sum().item())"
    )
    outcome = python("-W", "always::RuntimeWarning", "-c", script, env={"CXX": "absent++", "PDEGCNN_BACKEND": "auto"})
    assert outcome.out == "36.0\n36.0\n"
    assert outcome.err.count("'absent++' was not found") == 1
    outcome = python("-m", "pdegcnn", "doctor", env={"CXX": "absent++", "PDEGCNN_BACKEND": "native"})
    assert outcome.status == 1
    assert "'absent++' was not found" in outcome.out


@pytest.mark.parametrize(
    "line",
    [
        'shift.cu(12): error: identifier "x" is undefined',
        "ptxas shift.ptx, line 9; fatal   : Unsupported .version 9.2; current version is '9.0'",
        "nvcc fatal   : Unsupported gpu architecture 'compute_70'",
        "cuda_runtime.h:82:10: fatal error: crt/host_config.h: No such file or directory",
        "/usr/bin/ld: cannot find -lcudart: No such file or directory",
        "sh: 1: cicc: not found",
    ],
)
def test_the_first_error_is_picked_from_a_log(line):
    before = "  File \"a.py\"\nRuntimeError: Error building extension 'x': [1/2] c++ -Werror -c a.cpp\nFAILED: a.o"
    after = "collect2: error: ld returned 1 exit status\nninja: build stopped: subcommand failed."
    assert compiling.first_error(f"{before}\n{line}\n{after}") == line
    assert compiling.first_error(before) is None


def test_a_failed_build_and_a_cache_that_cannot_be_written_are_explained(cache, tmp_path, monkeypatch):
    (tmp_path / "source" / "answer.cpp").write_text("#error no such luck\n")
    extension = dataclasses.replace(toolchains.cpu(), folder=tmp_path / "source")
    with pytest.raises(RunError, match=r"first error is `answer\.cpp:1.*no such luck.*`\. Its output .*build\.log"):
        loader.load(extension)
    assert "no such luck" in next(cache.glob("*/build.log")).read_text()
    monkeypatch.setenv("PDEGCNN_CACHE", str(tmp_path / "source" / "answer.cpp"))
    with pytest.raises(RunError, match=r"cannot write to .* Set PDEGCNN_CACHE"):
        loader.load(extension)


@pytest.fixture
def tiny(cache, tmp_path):
    return lambda: dataclasses.replace(toolchains.cpu(), folder=tmp_path / "source")


def test_a_build_serves_a_node_without_a_compiler_if_it_runs_there(tiny, monkeypatch):
    def load_on(capability):
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
        return loader.load(tiny())

    monkeypatch.setattr(toolchains, "INSTRUCTION_SETS", {"AVX512": (), "AVX2": ()})
    built = load_on("AVX2")
    monkeypatch.setenv("CXX", "absent++")
    assert load_on("AVX2") == load_on("AVX512") == built
    with pytest.raises(RunError, match="was not found"):
        load_on("DEFAULT")


@pytest.mark.parametrize(
    ("complaint", "message", "attempts"),
    [
        ("c++: error: unrecognized command line option '-std=c++20'", "too old for torch.*Set CXX.*doctor --build", 2),
        ("#error C++20 or later compatible compiler is required", "too old for torch", 2),
        ("No space left on device", r"failed\. Its output", 3),
    ],
)
def test_a_failure_that_would_recur_is_repeated_only_when_asked(
    tiny, tmp_path, monkeypatch, complaint, message, attempts
):
    monkeypatch.setenv("CXX", str(compiler_that(tmp_path, f'echo >> {tmp_path}/tries; echo "{complaint}"; exit 1')))
    for retry in (False, False, True):
        with pytest.raises(RunError, match=message):
            loader.load(tiny(), retry)
    assert len((tmp_path / "tries").read_text()) == attempts


@pytest.mark.skipif(not toolchains._loaded_runtime(), reason="torch does not use libstdc++ here")
def test_a_compiler_with_a_newer_runtime_than_torch_has_loaded(tiny, tmp_path, monkeypatch):
    """As conda's. Its libstdc++ has the same name as the loaded one, and a function that that lacks."""
    (own := tmp_path / "lib").mkdir()
    (own / "new.cpp").write_text('extern "C" int novelty() { return 43; }')
    (own / "versions").write_text("CXXABI_9.9 { global: novelty; };")
    for command in (
        "c++ -c -fPIC new.cpp",
        "ar rc libstdc++.a new.o",
        "cc -shared new.o -Wl,-soname,libstdc++.so.6,--version-script,versions -o libstdc++.so.6.0.99",
        "ln -s libstdc++.so.6.0.99 libstdc++.so",
    ):
        subprocess.run(command.split(), cwd=own, check=True)
    Path("source/answer.cpp").write_text('extern "C" int novelty();\nextern "C" int answer() { return novelty(); }\n')
    monkeypatch.setenv("CXX", str(compiler := tmp_path / "newer-c++"))
    compiler.write_text(f'#!/bin/sh\nexec c++ -B{own} -L{own} "$@"\n')
    compiler.chmod(0o755)
    with monkeypatch.context() as unaware:
        unaware.setattr(toolchains, "_loaded_runtime", lambda: None)
        with pytest.raises(RunError, match=r"too new for /.*libstdc.*lacks CXXABI_9\.9\. Set CXX"):
            loader.load(tiny())
    assert ctypes.CDLL(loader.load(tiny(), retry=True).library).answer() == 43


@pytest.mark.parametrize("code", ["ENOLCK", "EOPNOTSUPP", "ENOSYS"])
def test_a_file_system_without_locks_builds_and_spares_the_builds_of_others(tiny, cache, monkeypatch, code):
    def refuse(*_):
        raise OSError(getattr(errno, code), code)

    monkeypatch.setattr(fcntl, "flock", refuse)
    (other := cache / f"{tiny().key()}-{tiny().toolchain().key()}" / "build-other").mkdir(parents=True)
    (other.parent / "lock").touch()  # as a dead node leaves it
    assert loader.load(tiny()).library.exists()
    assert other.exists()


def test_doctor_says_what_is_in_use():
    assert "cpu       native kernels: " in succeed("doctor").out
    assert "cpu       native kernels: " in succeed("doctor", "--build").out


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="these are x86 flags")
@pytest.mark.parametrize(
    "flags", [(), *toolchains.INSTRUCTION_SETS.values()], ids=["SSE2", *toolchains.INSTRUCTION_SETS]
)
def test_the_kernels_compile_for_each_instruction_set_without_torch(flags):
    sources = [path for path in (ROOT / "src" / "ops_cpu").glob("*.cpp") if path.stem not in ("binding", "allocate")]
    headers = [
        "algorithm",
        "cmath",
        "functional",
        "memory",
        "vector",
        *["immintrin.h"] * (os.uname().machine == "x86_64"),
    ]
    command = ["c++", "-std=c++17", "-Wall", "-Werror", "-Wno-psabi", f"-I{ROOT / 'src' / 'ops_common'}", *flags]
    # Parsing these takes most of the time, so it is done once.
    Path("ahead.h").write_text("".join(f"#include <{name}>\n" for name in headers))
    subprocess.run([*command, "-xc++-header", "ahead.h"], check=True)
    subprocess.run([*command, "-fsyntax-only", "-include", "ahead.h", *sources], check=True)


def test_the_modules_load_nothing_heavier_than_torch():
    script = "import sys, pdegcnn.nn; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"lightning", "wandb", "matplotlib", "omegaconf", "torch._dynamo"} & set(loaded)
