"""The operators that only the CUDA backend has: schemas, shapes and gradients.

They save launches. What they compute is stated in src/ops_cuda/kernels.h.
"""

from typing import Any

import torch
from torch import Tensor

from pdegcnn.ops.native import library
from pdegcnn.ops.native.autograd import Gradients, register_autograd
from pdegcnn.ops.native.library import Tensors

_library = torch.library.Library("pdegcnn", "FRAGMENT")
for _schema in (
    "sort_taps(Tensor costs) -> Tensor",
    f"evolve_sorted(Tensor u, {library.TABLES}, bool record, Tensor? dilation_taps, Tensor? erosion_taps,"
    f" {library.SOURCES}) -> (Tensor, Tensor, Tensor)",
):
    _library.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))


@torch.library.register_fake("pdegcnn::sort_taps", lib=_library)
def _(costs: Tensor) -> Tensor:
    return costs.new_empty(*costs.shape, 16, dtype=torch.uint8)


@torch.library.register_fake("pdegcnn::evolve_sorted", lib=_library)
def _(*arguments: Any) -> Tensors:
    return library.evolve_shapes(*arguments[:7])


def _evolve_sorted_backward(ctx: Any, *grads: Any) -> Gradients:
    return *library.evolve_backward(ctx, *grads), None, None


register_autograd(_library, "evolve_sorted", _evolve_sorted_backward, library.save_evolve)
