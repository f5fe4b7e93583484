import re
from pathlib import Path

import pytest
import torch
from support import ROOT, python, randomize, save, succeed, vessels

from pdegcnn import build_model
from pdegcnn.bench import timing
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.inspection import parameters
from pdegcnn.models.weights import save_weights


def test_help_imports_nothing_heavy():
    outcome = python("-X", "importtime", "-m", "pdegcnn", "--help")
    assert all(
        command in outcome.out for command in ("demo", "train", "sweep", "report", "predict", "inspect", "bench")
    )
    assert not re.search(r"\| +(torch|numpy|lightning|omegaconf)$", outcome.err, re.M)
    assert re.search(r"\| +typer$", outcome.err, re.M)


@pytest.mark.parametrize(
    ("config", "pictures"),
    [
        (["drive/cdde6", "model.lift=cake", "model.options.full_metric=true", "model.options.train_alpha=true"], 5),
        (["rotnist/cde4_r2"], 5),
        (["drive/cnn6"], 3),
    ],
)
def test_inspect(config, pictures):
    save_weights(
        Path("w.safetensors"),
        randomize(build_model(*config, "model.depth=3", "model.width=2")),
        DatasetFacts(image_size=28),
    )
    printed = succeed("inspect", "w.safetensors", "--image", save("eye.png", vessels()[0])).out
    assert len(list(Path("inspection").glob("*.png"))) == pictures
    assert (float(re.search(r"(\S+) at 90°", printed)[1]) < 1e-5) == config[0].endswith("cdde6")


def test_the_pictures_show_the_parameters():
    network = build_model("drive/cde6", "model.depth=3", "model.width=1")
    convection, dilation, _ = network.blocks.block1[0].terms
    convection.velocity.data[0] = torch.tensor([2.0, -1.0, 0.0])
    dilation.weight.data[0] = torch.tensor([0.25, 4.0, 1.0])
    arrows = parameters.draw_convection(network).axes[0].collections[0]
    assert (arrows.U[0], arrows.V[0]) == (2, -1)
    assert parameters.draw_kernels(network).axes[0].lines[0].get_xydata().max(0) == pytest.approx([2, 0.5], abs=1e-3)


def test_medians_are_interleaved_and_leave_out_the_warm_up(monkeypatch):
    now, calls = [0.0], []

    def work(name, *durations):
        remaining = iter(durations)

        def call():
            calls.append(name)
            now[0] += next(remaining)

        return call

    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])
    works = {"a": work("a", 9, 1, 9, 0.5, 9, 0.25), "b": work("b", *[0.125] * 6)}
    assert timing.medians(works, 3, torch.device("cpu")) == {"a": 0.5, "b": 0.125}
    assert "".join(calls) == "aabb" * 3


@pytest.mark.parametrize("page", ["README.md", "docs/library.md", "docs/volumes.md"])
def test_the_python_examples_run(page):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    assert examples
    for example in examples:
        exec(example, {})


def test_an_ascii_terminal_is_no_error():
    outcome = python("-m", "pdegcnn", "list", env={"PYTHONIOENCODING": "ascii"})
    assert outcome.status == 0, outcome.err
    assert "\\u03b1 from 0.5 to 1" in outcome.out
