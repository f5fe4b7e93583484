import itertools

import pytest
import torch

from pdegcnn import InputError, build_model
from pdegcnn.config.files import config_names
from pdegcnn.config.loading import load_config
from pdegcnn.models.body import _levels
from pdegcnn.models.networks import build_network, check_output_shape
from pdegcnn.models.spec import ModelSpec
from pdegcnn.models.tiling import TiledInference

NARROW = {"model.width": 2, "model.stem_width": 2, "model.final_width": 2}


@pytest.mark.parametrize("name", config_names())
def test_every_shipped_config_takes_any_depth(name):
    for depth in (3, 6, 12):
        config = load_config(name, NARROW | {"model.depth": depth})
        check_output_shape(
            build_network(config.model), config.data.image_size if config.task_name == "classification" else 8
        )


def test_pooling_is_fitted_to_the_depth():
    def inner(pooling, depth, u_shaped=True):
        return _levels(ModelSpec(pooling=pooling, depth=depth), u_shaped)[1:-1]

    u = [0, 1, 2, 2, 1, 0]
    assert [inner(u, depth) for depth in (3, 4, 5, 6, 8)] == [[1], [1, 1], [1, 2, 1], [1, 2, 2, 1], u]
    assert inner(u, 14) == [0, 0, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0]
    assert [inner([1, 1, 2, 2], depth, u_shaped=False) for depth in (3, 4, 5)] == [[1], [1, 2], [1, 2, 2]]
    for pooling, depth in itertools.product((u, [1], [0, 1, 1, 2, 3, 2, 1, 0, 0]), range(3, 24)):
        assert inner(inner(pooling, depth), depth) == inner(pooling, depth)  # so it is a valid rise and fall


def test_a_classifier_is_padded_only_where_nothing_would_be_left():
    assert [load_config("rotnist/gcnn4", {"model.depth": depth}).model.padded for depth in (7, 8)] == [None, True]


@pytest.mark.parametrize("name", ["authors/cnn6", "authors/cde6"])
def test_an_image_is_normalised_by_its_own_statistics_whatever_is_beside_it(name):
    network = build_model(name, "model.width=2", "model.depth=3", "model.dropout=0")
    images = torch.rand(2, 3, 40, 40) * torch.linspace(0, 1, 40)
    with torch.no_grad():
        alone = torch.cat([network.train()(image[None]) for image in images])
    assert not [key for key in network.state_dict() if "running" in key]
    torch.testing.assert_close(TiledInference(network.eval(), tile=16)(images), alone, atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="model.statistics=image cannot be tiled"):
        TiledInference(network)(torch.zeros(1, 3, 1500, 1500))
