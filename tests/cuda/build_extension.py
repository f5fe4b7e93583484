"""`make cuda-build`: build, link and load the CUDA extension, and confirm that its kernels are registered."""

import time

import torch

from pdegcnn.ops.native import loader, toolchains

OPERATORS = ("evolve", "evolve_backward", "correlate", "correlate_table_gradient")


def registered():
    return [name for name in OPERATORS if torch._C._dispatch_has_kernel_for_dispatch_key(f"pdegcnn::{name}", "CUDA")]


if __name__ == "__main__":
    assert not registered()
    extension, start = toolchains.cuda(), time.perf_counter()
    loader.load(extension)
    print(f"torch {torch.__version__}, {extension.compiler}, {extension.target}: {time.perf_counter() - start:.0f} s")
    assert registered() == list(OPERATORS), registered()
    print("CUDA kernels are registered for", ", ".join(OPERATORS))
