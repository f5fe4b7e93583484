"""The CNNs' convolutions give what torch's own do, whichever way they run."""

import copy

import pytest
import torch
from support import assert_all_close, train_step
from torch import nn

from pdegcnn.bench.launches import Launches
from pdegcnn.nn.plain import Conv2d, Conv3d, Pointwise2d
from pdegcnn.nn.pyramid import Coarse


@pytest.mark.parametrize(
    ("kind", "shape", "options", "winograd"),
    [
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 5, "padding": 2, "padding_mode": "replicate", "bias": False}, True),
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 5, "padding": (1, 2)}, True),
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 5, "padding": "same", "padding_mode": "circular"}, True),
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 5, "stride": 2}, False),
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 5, "dilation": 2}, False),
        (Conv2d, (2, 8, 9, 11), {"kernel_size": 5, "groups": 2}, False),
        (Conv2d, (2, 3, 9, 11), {"kernel_size": 5}, False),
        (Conv2d, (2, 4, 9, 11), {"kernel_size": 3, "padding": 1, "padding_mode": "replicate"}, False),
        (Conv3d, (1, 4, 5, 6, 7), {"kernel_size": 3, "padding": 1, "padding_mode": "replicate"}, False),
        (Conv3d, (1, 4, 5, 6, 7), {"kernel_size": (1, 3, 3), "padding": (0, 1, 2), "stride": 2, "groups": 2}, False),
        (Conv3d, (2, 4, 5, 6, 7), {"kernel_size": 3}, False),
    ],
)
def test_values_and_gradients_are_those_of_torch(kind, shape, options, winograd):
    ours, theirs = kind(shape[1], 6, **options), kind.__base__(shape[1], 6, **options)
    theirs.load_state_dict(ours.state_dict())
    u = torch.randn(shape)
    with Launches() as launches:
        found = train_step(ours, u)
    assert_all_close(found, train_step(theirs, u), 2e-5)
    assert launches.counts["pdegcnn::winograd"] == winograd  # in training, and never in inference
    assert_all_close(train_step(ours.double(), u.double()), train_step(theirs.double(), u.double()), 1e-13)


@pytest.mark.parametrize("channels", [1, 3])
def test_features_stay_in_channels_last_through_a_coarser_grid(channels):
    network = nn.Sequential(Conv2d(channels, 4, 3), Coarse(2, {"inner": Conv2d(4, 4, 3, padding=1)}))
    assert network(torch.rand(2, channels, 10, 12)).is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize("size", [(8, 6), (7, 6), (2, 2)])
def test_a_coarser_grid_gives_the_same_values_in_either_layout(size):
    coarse, u = Coarse(2, {"inner": nn.Conv2d(3, 3, 1)}).double(), torch.randn(2, 3, *size, dtype=torch.float64)
    found = train_step(copy.deepcopy(coarse), u.contiguous(memory_format=torch.channels_last))
    assert_all_close(found, train_step(coarse, u), 1e-13)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("bias", [True, False])
def test_a_heads_matrix_product_is_the_1x1_convolution(layout, bias):
    ours, theirs = Pointwise2d(4, 3, bias), nn.Conv2d(4, 3, 1, bias=bias)
    theirs.load_state_dict(ours.state_dict())
    u = torch.randn(2, 4, 9, 11).to(memory_format=layout)
    assert_all_close(train_step(ours, u), train_step(theirs, u), 2e-5)
