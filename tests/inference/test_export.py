"""An export takes seconds however small the network is, so each test packs much into one."""

import json
import sys
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
from support import ROOT, assert_all_close, cli, randomize, succeed

import pdegcnn
from pdegcnn import nn
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.inference.export import verified
from pdegcnn.inference.export.graph import to_onnx
from pdegcnn.layers.registry import LAYERS
from pdegcnn.models.weights import save_weights
from pdegcnn.nn.pooling import Resample

pytestmark = pytest.mark.xdist_group("export")
SMALL = ["model.depth=3", "model.width=2", "model.stem_width=2", "model.final_width=2", "model.orientations=4"]


def runner(model):
    session = onnxruntime.InferenceSession(model)
    return lambda images: torch.from_numpy(session.run(None, {"images": images.numpy()})[0])


def domains(graph):
    for node in graph.node:
        yield node.domain
        for attribute in node.attribute:
            yield from domains(attribute.g)


def saved(config, *changes, **facts):
    network = randomize(pdegcnn.build_model(config, *SMALL, *changes)).eval()
    save_weights(Path("w.safetensors"), network, DatasetFacts(**facts))
    return network


def test_a_segmenter_of_every_layer_runs_on_any_batch_and_size():
    # Tracing is slow, and these have no operator that the same layer on M₂, or cdde, lacks.
    repeats = "shock_r2", "curvature_r2", "convection", "cde", "cde_r2"
    layers = [layer for layer in LAYERS.values() if layer.spaces[0] in ("m2", "r2") and layer.name not in repeats]

    @pdegcnn.register_layer("every")
    class Every(torch.nn.Module):
        def __init__(self, in_channels, out_channels):
            super().__init__()
            self.blocks = torch.nn.ModuleList(
                layer.build(layer.space(2), 2, 2, {"kernel_size": 3, "fastest": 0.15}, {}) for layer in layers
            )

        def forward(self, u):
            for layer, block in zip(layers, self.blocks, strict=True):
                u = u + (block(u) if layer.space(2) == "m2" else block(u.mean(2))[:, :, None])
            return u

    network = saved("drive/cde6", "model.layer=every", "model.pooling=[1]")
    assert "[batch, 3, height, width]" in succeed("export", "w.safetensors", "--out", "new/net.onnx").out
    assert set(domains(onnx.load("new/net.onnx").graph)) == {""}
    assert str(ROOT).encode() not in Path("new/net.onnx").read_bytes()
    run = runner("new/net.onnx")
    for shape in ((1, 3, 4, 4), (5, 3, 31, 9)):
        images = torch.rand(shape)
        assert_all_close([run(images)], [network(images).detach()], 1e-5)


def test_a_classifier_keeps_its_facts():
    network = saved("rotnist/cde4_invariant", "model.lift=cake", image_size=28, classes=list("abcdefghij"))
    assert "logits [batch, 10]" in succeed("export", "w.safetensors", "--out", "net.onnx").out
    properties = {entry.key: entry.value for entry in onnx.load("net.onnx").metadata_props}
    assert json.loads(properties["facts"])["classes"] == list("abcdefghij")
    images = torch.rand(4, 1, 45, 19)
    assert_all_close([runner("net.onnx")(images)], [network(images).detach()], 1e-5)


def test_a_strided_network_for_volumes_runs_on_odd_and_even_sizes_and_adds_its_input():
    keys = "model.layer=cde", "model.orientations=6", "model.pooling=[]", "model.residual=true"
    network = saved("volume/quick", *keys)
    assert "logits [batch, 1, depth, height, width]" in succeed("export", "w.safetensors", "--out", "net.onnx").out
    volumes = torch.rand(2, 1, 5, 8, 7)
    assert_all_close([runner("net.onnx")(volumes)], [network(volumes).detach()], 1e-5)


def test_a_strided_network_with_one_output_for_each_label():
    network = saved("folder/quick", "model.pooling=[]", "task=multilabel", "data.kind=cases", "model.out_channels=3")
    images = torch.rand(3, 3, 9, 14)
    run = runner(to_onnx(network, torch.rand(2, 3, 8, 8)).SerializeToString())
    assert_all_close([run(images)], [network(images).detach()], 1e-5)


def test_skipping_taps_changes_no_bit_and_convection_may_leave_the_image():
    class Terms(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.convection = nn.Convection(2)
            self.convection.velocity.data = torch.tensor([[2.3, -9.4, -4.0], [1e12, 0, 0]])
            self.pde = nn.Splitting(nn.Dilation(2, full_metric=True), nn.Erosion(2, kernel_size=(3, 1, 7), alpha=0.5))

        def forward(self, images):
            u = images.unflatten(1, (2, 4))
            return torch.cat((self.pde(u), self.convection(u)), 1).flatten(1, 2)

    terms = Terms()
    run, noise = runner(to_onnx(terms, torch.rand(2, 8, 9, 9)).SerializeToString()), torch.randn(2, 8, 7, 13)
    for images in (noise, 1e-3 * noise, noise.round(), 1e6 * (noise > 2), noise[:1, :, :1, :2]):
        found, expected = run(images), terms(images).detach()
        assert torch.equal(found[:, :8], expected[:, :8])
        assert_all_close([found[:, 8:]], [expected[:, 8:]], 1e-6)


def test_resampling_picks_the_same_neighbours_at_every_size():
    run = runner(to_onnx(Resample(14), torch.rand(2, 2, 9, 9)).SerializeToString())
    for height in range(1, 300):
        images = torch.rand(1, 2, height, 300 - height)
        assert torch.equal(run(images), torch.nn.functional.interpolate(images, 14)), height


def test_a_file_that_differs_from_the_network_is_not_written(monkeypatch):
    saved("drive/cnn6")
    wrong = onnx.parser.parse_model(
        '<ir_version: 10, opset_import: ["": 18]> wrong (float[b, 3, h, w] images) => (float[b, 1, h, w] logits)'
        "{axes = Constant<value_ints = [1]>() logits = ReduceMean(images, axes)}"
    )
    monkeypatch.setattr(verified, "to_onnx", lambda *_: wrong)
    Path("net.onnx").write_text("an earlier one")
    outcome = cli("export", "w.safetensors", "--out", "net.onnx")
    assert outcome.status == 1
    assert "differs from the network" in outcome.err
    assert Path("net.onnx").read_text() == "an earlier one"


def test_what_cannot_be_exported_is_explained(monkeypatch):
    @pdegcnn.register_layer("branching")
    class Branching(torch.nn.Identity):
        def forward(self, u):
            return u if u.sum() > 0 else -u

    saved("drive/cde6", "model.layer=branching", "model.input_highpass=0", "model.input_contrast=0")
    assert "cannot be exported" in cli("export", "w.safetensors", "--out", "net.onnx").err
    saved("drive/cde6", "model.statistics=image")
    assert "model.statistics=image cannot be" in cli("export", "w.safetensors", "--out", "net.onnx").err
    assert "ends in .onnx" in cli("export", "w.safetensors", "--out", "w.safetensors").err
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert "pip install onnxscript" in cli("export", "w.safetensors", "--out", "net.onnx").err
    assert not Path("net.onnx").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("config", ["drive/cdde6", "rotnist/cde4"])
def test_jit_trace_passes_its_own_check_and_keeps_sizes_free(config):
    network = saved(config)
    traced = torch.jit.trace(network, torch.rand(2, network.spec.in_channels, 28, 28))
    images = torch.rand(3, network.spec.in_channels, 21, 34)
    assert_all_close([traced(images).detach()], [network(images).detach()], 1e-5)


def test_the_exporter_of_torch_takes_a_network_at_one_size():
    network, images = saved("drive/cde6", "model.layer=cdde"), torch.rand(2, 3, 13, 16)
    program = torch.onnx.export(network, (images,), input_names=["images"], verbose=False)
    assert set(domains(program.model_proto.graph)) == {""}
    other = torch.rand_like(images)
    torch.testing.assert_close(runner(program.model_proto.SerializeToString())(other), network(other))
