"""nvcc's view of the kernels."""

import shutil
from pathlib import Path

import pytest
from support import ROOT

from pdegcnn.bench import occupancy
from pdegcnn.bench.occupancy import PROCESSORS, Kernel
from pdegcnn.ops.native import toolkit

needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
ONE_PTX = "-gencode=arch=compute_75,code=[sm_75,sm_80,sm_90]"  # which saves most of the time


@needs_nvcc
@pytest.mark.parametrize("source", sorted((ROOT / "src" / "ops_cuda").glob("*.cu")), ids=lambda path: path.name)
def test_kernels_compile_without_torch_or_spills_and_keep_half_of_the_warps_resident(source):
    kernels = occupancy.compiled(source, toolkit.any_nvcc(), [ONE_PTX, "-Werror=all-warnings"])
    assert len({(kernel.name, kernel.precision, kernel.target) for kernel in kernels}) == (
        source.read_text().count("__global__") * 2 * len(PROCESSORS)
    )
    assert [kernel for kernel in kernels if kernel.spilled or kernel.occupancy < 0.5] == []


@needs_nvcc
def test_a_greedy_kernel_is_shown_as_such():
    Path("greedy.cu").write_text("""
        template <class T> __global__ void greedy_kernel(T* out) {
          __shared__ T cells[10000];
          cells[threadIdx.x] = out[0];
          __syncthreads();
          out[1] = cells[blockIdx.x];
        }
        template __global__ void greedy_kernel(float*);
    """)
    (row,) = occupancy.table(occupancy.compiled(Path("greedy.cu"), toolkit.any_nvcc(), [ONE_PTX])).rows
    assert row[:3] + row[4::2] == ["greedy", "float32", 40000, "1 (25%)", "4 (50%)", "5 (62%)"]


@pytest.mark.parametrize(
    ("shared", "registers", "blocks"),
    [(0, 32, [4, 8, 8]), (0, 33, [4, 6, 6]), (0, 65, [3, 3, 3]), (16385, 20, [3, 8, 8]), (32768, 20, [2, 4, 6])],
)
def test_resident_blocks_are_those_of_the_toolkits_calculator(shared, registers, blocks):
    assert [Kernel("", "", shared, target, registers, 0).blocks for target in PROCESSORS] == blocks


def test_without_nvcc_the_table_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(toolkit, "_candidates", lambda major: [Path("absent")])
    assert "pip install 'cuda-toolkit[" in occupancy.measure().rows[0][0]
