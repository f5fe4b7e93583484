"""model.learned_pose, which lets a network on M₂ or M₃ leave equivariance."""

import runpy

import pytest
import torch
from support import ROOT, assert_all_close, randomize

from pdegcnn import build_model, equivariance_error
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.models.parameter_counts import parameters_by_type
from pdegcnn.models.tiling import TiledInference
from pdegcnn.models.transfer import start_from
from pdegcnn.models.unused import unused_keys
from pdegcnn.models.weights import save_weights

SMALL = (
    "model.width=3",
    "model.final_width=3",
    "model.stem_width=3",
    "model.depth=4",
    "model.in_channels=1",
    "model.head_bias=false",
)
POSE = "model.learned_pose=true"


@pytest.mark.parametrize(
    ("config", "shape"), [("folder/quick", (12, 12)), ("folder/gcnn", (9, 9)), ("volume/quick", (6, 6, 6))]
)
def test_it_starts_as_the_equivariant_network_and_learns_to_leave_it(config, shape, tmp_path):
    plain = randomize(build_model(config, *SMALL, "model.learned_pose=false")).eval()
    save_weights(tmp_path / "plain.safetensors", plain, DatasetFacts(task="segmentation"))
    posed, images = build_model(config, *SMALL, POSE).eval(), torch.rand(2, 1, *shape)
    start_from(posed, str(tmp_path / "plain.safetensors"), None)
    assert parameters_by_type(posed)["pose"] == 2 * 2 * 3 * posed.spec.orientations
    assert_all_close([posed(images).detach()], [plain(images).detach()], 1e-6)
    assert equivariance_error(posed, images, 90) < 1e-5

    poses = [parameter for name, parameter in posed.named_parameters() if ".pose" in name]
    (posed(images) - images.roll(1, -1)).square().mean().backward()
    with torch.no_grad():
        for parameter in poses:  # a step down the part of the gradient that differs between orientations
            uneven = parameter.grad - parameter.grad.mean(1, keepdim=True)
            parameter -= uneven / uneven.abs().max()
    assert all(parameter.abs().max() > 0.1 for parameter in poses)
    assert equivariance_error(posed, images, 90) > 1e-3


def test_an_architecture_of_a_plugin_gets_it_too():
    runpy.run_path(ROOT / "examples" / "dense.py")
    assert parameters_by_type(build_model("folder/quick", "model.architecture=dense", POSE))["pose"] > 0


def test_it_is_an_unused_key_without_orientations():
    assert "model.learned_pose" in unused_keys(build_model("folder/quick", "model.layer=cnn", POSE).spec)
    assert "model.learned_pose" not in unused_keys(build_model("folder/quick", POSE).spec)


def test_tiles_equal_the_whole():
    network, image = randomize(build_model("folder/quick", *SMALL, POSE)).eval(), torch.rand(1, 1, 70, 91)
    with torch.no_grad():
        assert_all_close([TiledInference(network, tile=24)(image)], [network(image)], 1e-5)
