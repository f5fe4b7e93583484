"""What a step asks of a GPU, seen on tensors that have only a shape."""

from pathlib import Path
from unittest import mock

import pytest
import torch
from support import cli, differentiate, using
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import pdegcnn
from pdegcnn import ops
from pdegcnn.bench import checks, launches, timing
from pdegcnn.models.inputs import normalize
from pdegcnn.ops import backends, reference

PATCHES = (8, 3, 64, 64)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.from_the_host, self.largest = [], 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        out = operator(*args, **(kwargs or {}))
        inputs, outputs = ([x for x in tree_leaves(tree) if torch.is_tensor(x)] for tree in (args, out))
        copies = operator.__name__.startswith(("_to_copy", "copy_", "lift_fresh"))
        if any(x.device.type == "cpu" and (x.dim() or copies) for x in inputs):
            self.from_the_host.append(operator)
        self.largest = max([self.largest, *(x.untyped_storage().nbytes() for x in outputs)])
        return out


def watch(network, shape, backend):
    step = launches.training_step(network.to("meta"), torch.empty(shape, device="meta"))
    with backends.assuming(backend):
        step()
        with Operators() as seen:
            step()
    return seen


def test_the_launches_of_the_fallback():
    assert 750 < launches.count(pdegcnn.build_model("drive/cde6"), PATCHES, "reference") <= 1500


def test_the_skips_and_relus_of_a_deeper_network_are_no_launches():
    def more_for_two_blocks(*settings):
        networks = (pdegcnn.build_model("drive/tuned", f"model.depth={depth}", *settings) for depth in (4, 6))
        shallow, deep = (launches.count(network, PATCHES, "cuda") for network in networks)
        return deep - shallow

    assert more_for_two_blocks() == more_for_two_blocks("model.skips=false", "model.activation=none") > 0


@pytest.mark.parametrize("backend", ["cuda", "reference"])
@pytest.mark.parametrize(
    "config",
    [
        ["drive/cdde6", "model.lift=cake", "model.options.full_metric=true", "model.options.train_alpha=true"],
        ["drive/cdde6_r2"],
        ["drive/gcnn6"],
        ["rotnist/cde4"],
        ["volume/cde6", "model.layer=cdde", "model.pooling=[1]"],
        ["rotnist/cde4_invariant", "model.alpha=0.5"],
    ],
    ids=lambda config: config[0],
)
def test_a_step_neither_reads_a_value_nor_copies_from_the_host(config, backend):
    """Either would break a CUDA graph. A tensor without values raises an error if it is read."""
    network = pdegcnn.build_model(*config, "model.depth=3")
    size = (28, 28) if network.spec.dimensions == 2 else (4, 4, 4)
    assert watch(network, (2, network.spec.in_channels, *size), backend).from_the_host == []


def test_the_fallback_holds_a_bounded_number_of_candidates():
    network = pdegcnn.build_model("drive/cde6", "model.depth=3")
    assert watch(network, PATCHES, "reference").largest <= 2**28  # all taps at once would be 2 GB


def test_bands_of_rows_change_no_bit(monkeypatch):
    inputs = ops.erosion, torch.randn(2, 2, 4, 7, 6).round(), torch.rand(2, 3)
    with using("reference"):
        whole = differentiate(*inputs)
        monkeypatch.setattr(reference, "_CANDIDATES_ON_CPU", 3 * 2 * 2 * 4 * 6 * 125)
        assert all(map(torch.equal, differentiate(*inputs), whole))


@pytest.mark.parametrize("backend", ["native", "reference"])
def test_autocast_rounds_no_blur(backend):
    spec, images = pdegcnn.build_model("drive/cde6").spec, torch.rand(1, 3, 20, 20) / 10

    def blurs():
        return normalize(images, spec), ops.diffusion(images, torch.ones(3, 2))

    with using(backend):
        expected = blurs()
        with torch.autocast("cpu", torch.bfloat16):
            assert all(map(torch.equal, blurs(), expected))
        assert torch.equal(normalize(images.half(), spec), normalize(images.half().float(), spec).half())


def test_timing_waits_for_its_own_gpu_keeps_three_digits_and_names_tf32(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "synchronize", wait := mock.Mock())
    timing.medians({"work": list}, 1, second := torch.device("cuda:1"))
    wait.assert_called_with(second)
    assert [timing.milliseconds(seconds) for seconds in (1.234e-5, 0.01234, 1.234)] == ["0.0123", "12.3", "1234"]
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 6) if device == second else (7, 5))
    assert timing.precision(second) == "float32, with TF32 in torch's convolutions"
    assert timing.precision(torch.device("cuda:0")) == "float32"


def test_a_failed_check_is_in_the_report_and_fails_the_command(monkeypatch):
    monkeypatch.setattr(reference, "dilate", lambda u, costs, sources: u + 0 * costs.sum())
    outcome = cli("bench", "checks", "--network", "rotnist/cde4", "--device", "cpu", "--out", "report.md")
    assert outcome.status == 1
    assert f"rotnist/cde4 against the reference | {checks.FAILED}: off by" in Path("report.md").read_text()
