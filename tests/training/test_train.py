import errno
import io
import json
import os
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from support import (
    TINY,
    cli,
    epochs,
    finish,
    launch,
    result,
    save,
    succeed,
    vessels,
    weights,
    write_digits,
    write_masks_folder,
)

from pdegcnn import load_model
from pdegcnn.models import tiling
from pdegcnn.scores.table import read_cases


@pytest.fixture
def command():
    return ["train", "folder/cde6", *TINY, f"data.root={write_masks_folder('data', 8)}", "trainer.max_epochs=4"]


def test_a_run_folder_holds_what_is_promised_and_repeats(command, tmp_path):
    outcome = succeed(*command, "out=run", "seed=3", "trainer.enable_progress_bar=true")
    record = result()
    last = f"Epoch 4/4: loss {record['history'][-1]['loss']:.4f}  validation/dice {record['validation']['dice']:.4f}"
    assert outcome.out.splitlines()[3] == last
    assert f"test: dice {record['test']['dice']:.4f}" in outcome.out
    assert (record["format_version"], record["backend"], record["seed"], record["epochs"]) == (4, "cpu", 3, 4)
    assert record["parameters"] == sum(p.numel() for p in load_model("run").parameters())
    assert record["versions"]["torch"] == torch.__version__
    assert str(tmp_path) not in json.dumps(record)
    assert [float(row["lr"]) for row in epochs("run")] == pytest.approx([0.01 * 0.95**i for i in range(4)])
    assert float(epochs("run")[-1]["validation/dice"]) == record["validation"]["dice"]
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["format_version"] == 3

    succeed("train", "run/config.yaml", "out=again", "data.workers=1")
    succeed("train", "run/config.yaml", "out=other", "seed=4")
    assert weights("run") == weights("again") != weights("other")
    assert json.loads(succeed("evaluate", "run", "--json").out)["scores"] == record["test"]


def test_a_terminal_gets_a_progress_bar(command):
    with mock.patch("io.StringIO", type("Terminal", (io.StringIO,), {"isatty": lambda self: True})):
        outcome = succeed(*command, "out=run", "trainer.enable_progress_bar=true")
    assert "\rEpoch 4/4: 100%" in outcome.out
    assert "Epoch 4/4: loss" not in outcome.out


@pytest.mark.parametrize("name", ["lenet5", "gcnn4", "cde4", "cde4_invariant"])
def test_the_classifiers_learn(name):
    root = write_digits("digits", train=100)
    succeed(
        "train",
        f"rotnist/{name}",
        f"data.root={root}",
        "data.batch_size=10",
        "optim.lr=0.01",
        "trainer.max_epochs=4",
        "model.orientations=4",
        "out=run",
    )
    assert result()["history"][-1]["loss"] < 0.8 * result()["history"][0]["loss"]
    assert result()["test"]["error"] < (0.8 if name.endswith("invariant") else 0.3)


def test_settings_reach_the_optimiser_and_the_trainer(command):
    for name, *changes in (
        ["plain"],
        ["l2", "optim.l2=1"],
        ["half", "trainer.precision=bf16-mixed"],
        ["cut", "trainer.limit_train_batches=1", "test=false"],
    ):
        succeed(*command, f"out={name}", *changes)
    norms = {name: sum(p.square().sum() for p in load_model(name).parameters()) for name in ("plain", "l2", "half")}
    assert norms["l2"] < norms["plain"] != norms["half"]
    assert (result("cut")["history"][-1]["step"], result("cut")["test"]) == (4, None)


def test_nothing_is_overwritten(command):
    succeed(*command)
    (folder,) = Path("runs").iterdir()
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("[!.]*")}
    assert "already finished" in succeed(*command).err
    changed = cli(*command, f"out={folder}", "model.alpha=0.7")
    assert changed.status == 2
    assert "model.alpha was 0.65 and is now 0.7" in changed.err
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("[!.]*")}
    assert "is not a run's folder" in cli(*command, "out=data").err


def test_a_nan_loss_stops_the_run(command):
    outcome = cli(*command, "out=run", "optim.lr=1e30")
    assert outcome.status == 1
    assert "The loss became NaN" in outcome.err
    assert not Path("run/result.json").exists()
    succeed(*command, "out=run")  # with nothing there to lose, the folder takes the mended config


def test_a_full_disk_costs_no_checkpoint(command, monkeypatch):
    """First at the third checkpoint, then in a real process that cannot write one, then at the weights."""
    succeed(*command, "out=unbroken")
    write_bytes, calls = Path.write_bytes, []

    def filling(limit):
        def write(path, content):
            if len(content) > 3000 and calls.append(path) is None and len(calls) > limit:
                write_bytes(path, content[:100])
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write_bytes(path, content)

        return write

    monkeypatch.setattr(Path, "write_bytes", filling(2))
    outcome = cli(*command, "out=run")
    assert outcome.status == 1
    assert "last.ckpt: No space left on device" in outcome.err

    Path("limit.py").write_text(
        "import resource, lightning.pytorch.loggers.logger as loggers\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))\n"
        "Logger = loggers.DummyLogger"
    )
    outcome = finish(launch(*command, "out=run", "trainer.logger=[limit.Logger]"))  # a logger leaves it the same run
    assert outcome.status == 1
    assert outcome.err.endswith("last.ckpt: File too large\n")

    monkeypatch.setattr(Path, "write_bytes", filling(5))
    assert "weights.safetensors: No space left" in cli(*command, "out=run").err
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    succeed(*command, "out=run")
    assert weights("run") == weights("unbroken")
    assert epochs("run") == epochs("unbroken")
    assert not list(Path("run").rglob("*.partial"))


def test_a_checkpoint_is_never_unpickled_freely(command):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    succeed(*command, "out=run")
    Path("run/result.json").unlink()
    torch.save({"state_dict": Trap()}, "run/checkpoints/last.ckpt")
    assert "last.ckpt is damaged" in cli(*command, "out=run").err
    assert not Path("sprung").exists()


def test_six_channels_and_mixed_sizes():
    for index in range(5):
        image, label = vessels(index, 24 + 3 * index)
        save(f"data/masks/{index}.png", label)
        tifffile.imwrite(f"data/{index}.tif", np.dstack((image, image)).transpose(2, 0, 1).astype(np.uint16) * 257)
    command = ["train", "folder/cde6", *TINY, "data.root=data", "out=run"]
    assert "The images have 6 channels" in succeed(*command).err
    assert "already finished" in succeed(*command, "model.in_channels=6").err
    assert "1 of 1 images" in succeed("predict", "run", "data/4.tif", "--out", "out", "--overlay").out


@pytest.mark.parametrize(("steps", "ends", "validated"), [(3, [1, 2, 3], 3), (15, [2, 4, 6, 8, 10, 12, 14, 15], 4)])
def test_steps_are_cut_into_epochs_and_the_schedule_ends_where_it_would(command, steps, ends, validated):
    succeed(*command, f"steps={steps}", "out=run")
    history = result()["history"]
    assert [row["step"] for row in history] == ends
    assert (result()["steps"], result()["stopped_early"]) == (steps, False)
    assert sum("validation/dice" in row for row in history) == validated
    assert history[-1]["lr"] == pytest.approx(0.01 * 0.95 ** (4 * (len(ends) - 1) / len(ends)))


def test_each_case_and_the_optimisers_version_are_recorded(command):
    succeed(*command, "scores=[cldice,betti]", "optim.optimizer=soap", "out=run")
    cases, record = read_cases(Path("run/cases.csv")), result()
    assert list(cases[0]) == ["split", "case", "group", "dice", "cldice", "betti0", "betti1"]
    tested = [case for case in cases if case["split"] == "test"]
    assert np.mean([case["betti0"] for case in tested]) == pytest.approx(record["test"]["betti0"])
    assert np.mean([case["dice"] for case in tested]) == pytest.approx(record["test"]["dice_mean"], abs=1e-6)
    assert record["versions"]["pytorch-optimizer"] == version("pytorch-optimizer")
    assert 0 < record["training_seconds"] < sum(row["seconds"] for row in record["history"])


def test_images_too_large_for_their_own_statistics_are_refused_before_training(command, monkeypatch):
    monkeypatch.setitem(tiling.TILES, 2, 8)
    assert "cannot be tiled" in cli(*command, "model.statistics=image", "out=run").err
    assert not Path("run").exists()
