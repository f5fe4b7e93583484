"""Half-precision features go through float32 modules, and both backends treat them alike."""

import pytest
import torch
from support import assert_all_close, randomize, train_step, using

from pdegcnn import nn
from pdegcnn.layers.blocks import CDE, TERMS, ConvectionBlock, GroupConvBlock, PDEBlock
from pdegcnn.nn.chain import chain
from pdegcnn.nn.pyramid import Coarse
from pdegcnn.nn.residual import Residual
from pdegcnn.nn.strided import StridedLift, TransposedLift

IMAGES, SCORES, VOLUME_SCORES = (2, 3, 8, 8), (2, 3, 4, 7, 8), (2, 3, 6, 4, 4, 4)
MODULES = {
    "batch norm": (lambda: [nn.BatchNorm(3)], SCORES),
    "mix": (lambda: [nn.MixNorm(3, 2)], IMAGES),
    "cde": (lambda: [PDEBlock(3, 2, terms=CDE)], SCORES),
    "cdde on the plane": (lambda: [PDEBlock(3, 2, space="r2", terms=tuple(TERMS))], IMAGES),
    "skip": (lambda: [Residual(ConvectionBlock(3, 3)), torch.nn.ReLU()], SCORES),
    "coarse grid": (lambda: [Coarse(3, {"block": ConvectionBlock(3, 3, space="m3")})], VOLUME_SCORES),
    "gcnn": (lambda: [GroupConvBlock(3, 2, 3)], SCORES),
    "lift": (lambda: [nn.Lift(3, 2, 3), nn.BatchNorm(2), nn.Projection("mean")], IMAGES),
    "cake lift": (lambda: [nn.CakeLift(5), nn.MixNorm(3, 2)], IMAGES),
    "strided lift": (lambda: [StridedLift(3, 2), nn.BatchNorm(2), TransposedLift(2, 1, bias=True)], IMAGES),
}


class Chain(torch.nn.Sequential):
    def forward(self, u):
        return chain(u, *self)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", MODULES)
def test_both_backends_take_half_precision_and_return_it(name, dtype):
    build, shape = MODULES[name]
    module, u = randomize(Chain(*build())), torch.randn(shape).to(dtype)
    expected = train_step(module, u.float())
    for backend in ("native", "reference"):
        with using(backend):
            found = train_step(module, u)
        in_training, input_gradient, *_, in_inference = found
        assert in_training.dtype == input_gradient.dtype == in_inference.dtype == dtype
        assert all(tensor.isfinite().all() for tensor in found)
        assert_all_close([in_training, in_inference], [expected[0], expected[-1]], 4 * torch.finfo(dtype).eps)


def test_frozen_statistics_take_half_precision_in_fine_tuning():
    module, u = randomize(nn.MixNorm(3, 2)).eval(), torch.randn(SCORES).half()
    out = module(u)
    assert out.requires_grad
    assert torch.equal(out, module(u.float()).half())
