"""A run is its config, its code and its data: what may resume or skip what, and how damaged results are mended."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, TINY, cli, result, succeed, weights, write_masks_folder

import pdegcnn
from pdegcnn.common import machine
from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.config.spec import result_settings
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.training.plan import make_plan

QUICK = [*TINY, "model.layer=cnn", "data.validation=0.2"]
PAUSE = "trainer.max_time=00:00:00:00"
LAYER = """
import pdegcnn, torch

@pdegcnn.register_layer("mine", space="r2")
def mine(in_channels, out_channels):
    return torch.nn.Sequential(torch.nn.Conv2d(in_channels, out_channels, 1), torch.nn.ReLU())
"""
MODULE = """
import lightning, torch

class Folds(lightning.LightningDataModule):
    def __init__(self, fold=None, seed=0, known=False):
        super().__init__()
        self.count = 8 if fold is None else 4
        self.identity = open("version").read() if known else None

    def train_dataloader(self):
        return torch.utils.data.DataLoader([(torch.rand(3, 8, 8), torch.ones(8, 8))] * self.count, 4)
"""


@pytest.fixture
def command():
    return ["train", "folder/cde6", *QUICK, f"data.root={write_masks_folder('data', 10, size=16)}"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def test_edited_code_is_another_run_and_the_first_keeps_its_copy(command):
    Path("layer.py").write_text(LAYER)
    command += ["plugins=[layer.py]", "model.layer=mine"]
    succeed(*command)
    (first,) = Path("runs").iterdir()
    stored = contents(first)
    assert (first / "code/layer.py").read_text() == LAYER
    Path("layer.py").write_text(f'"""Mine."""\n{LAYER}# a remark\n')
    assert "already finished" in succeed(*command).err

    Path("layer.py").write_text(LAYER.replace("ReLU", "Tanh"))
    outcome = cli(*command, f"out={first}")
    assert outcome.status == 2
    assert "holds a run of other code: layer.py was edited" in outcome.err
    assert "This is a new run, since layer.py was edited" in succeed(*command, PAUSE).err
    (second,) = set(Path("runs").iterdir()) - {first}

    Path("layer.py").write_text(LAYER)
    assert "layer.py was edited" in cli(*command, f"out={second}").err
    assert f"{first} is already finished" in succeed(*command).err
    assert contents(first) == stored
    assert list(result(first)["code"]) == ["layer.py"]


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_git_commit_is_recorded(command):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.run(["git", *identity, *arguments], check=True, capture_output=True, text=True).stdout.strip()

    Path("notes").write_text("first")
    git("init"), git("add", "notes"), git("commit", "-m", "Start")
    Path("notes").write_text("second")
    succeed(*command, "out=run")
    assert (result()["code"], result()["git"]) == (None, {"commit": git("rev-parse", "HEAD"), "dirty": True})


@pytest.mark.parametrize("pause", [[], [PAUSE]], ids=["finished", "stopped"])
def test_a_run_is_refused_once_its_labels_or_images_have_changed(command, pause):
    succeed(*command, *pause, "out=run")
    stored, mask = contents("run"), Path("data/masks/3.png")
    original = mask.read_bytes()
    Image.fromarray(np.roll(Image.open(mask), 1, 0)).save(mask)
    with pytest.raises(pdegcnn.InputError, match=r"1 label was changed \(images/3"):
        pdegcnn.train(*command[1:], "out=run")
    mask.write_bytes(original)
    write_masks_folder("data", 12, size=16)
    assert "2 images were added" in cli(*command, "out=run").err
    assert contents("run") == stored


def test_fine_tuning_holds_out_nothing_that_its_source_trained_on(command):
    def split(folder, *names):
        splits = json.loads(Path(folder, "data.json").read_text())["splits"]
        return {digest for name in names for digest in splits[name].values()}

    succeed(*command, "out=source")
    grown = [*command, f"data.root={write_masks_folder('grown', 20, size=16)}"]
    succeed(*grown, PAUSE, "out=fresh")
    assert split("source", "train") & split("fresh", "validation", "test")
    succeed(*grown, "weights=source", PAUSE, "out=tuned")
    assert split("source", "train") <= split("tuned", "train")
    shutil.rmtree("source")
    Path("source").mkdir()
    assert "Resuming" in succeed(*grown, "weights=source", "out=tuned").err


def test_a_new_run_of_a_released_sweep_splits_as_the_others_did():
    shutil.copytree(ROOT / "tests/released/v3/folds", "sweep")
    root = write_masks_folder("images/masks", 10)
    for path in Path("sweep").glob("*/config.yaml"):
        path.write_text(path.read_text().replace("/data/images/masks", str(root)))
    stored = DataRecord.read(path.parent).facts.dataset_rules
    assert stored

    def rules(out):
        return make_plan(load_config(path, {"seed": 1, "out": out})).data.facts.dataset_rules

    assert rules("sweep/new") == rules("sweep/search/new") == stored
    assert not rules("elsewhere/new")


def test_a_damaged_result_is_named_and_mended(command):
    command += ["keep=best", "trainer.precision=64-true", "out=run"]
    succeed(*command)
    cases, record, trained = Path("run/cases.csv").read_bytes(), result(), weights("run")
    assert record["cases"] == {"validation": 2, "test": 2}
    for cut in (cases[:-3], cases[: cases.rindex(b"\n", 0, -1) + 1]):
        Path("run/cases.csv").write_bytes(cut)
        assert "cases.csv is damaged" in succeed(*command).err
        assert (Path("run/cases.csv").read_bytes(), result()) == (cases, record)

    for lost in ({"inference_seconds"}, {"inference_seconds", "training_seconds", "kept_epoch", "kept_by", "notes"}):
        Path("run/result.json").write_text(json.dumps(record)[:500])
        assert "result.json is damaged" in succeed(*command).err
        assert {key for key in record if result()[key] != record[key]} <= lost
        assert weights("run") == trained
        Path("run/checkpoints/last.ckpt").unlink(missing_ok=True)


def test_a_key_without_effect_is_named_and_a_finished_run_takes_a_new_label(command):
    command += ["model.alpha=0.65", "data.image_size=40", "model.width=3", "out=run"]
    warnings = [line.split()[1] for line in succeed(*command).err.splitlines() if "has no effect" in line]
    assert {"model.alpha", "data.image_size"} <= set(warnings) <= set(result()["unused_keys"])
    assert "model.width" not in result()["unused_keys"]
    assert "model.tail" in set(result()["unused_keys"]) - set(warnings)
    assert "already finished" in succeed(*command, "label=A plain CNN").err
    assert result()["config"]["label"] == "A plain CNN"


def test_a_fallback_is_said_and_recorded(command, monkeypatch):
    monkeypatch.setenv("PDEGCNN_BACKEND", "reference")
    monkeypatch.setattr(machine, "gpu_problem", lambda: "The GPU is not used: its driver is too old.")
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    command.remove("trainer.accelerator=cpu")
    said = succeed(*command, "out=run").err
    assert f"Warning: {result()['fallback']}" in said
    assert "driver is too old" in result()["fallback"]
    assert "PDEGCNN_BACKEND" in result()["fallback"]


def test_a_key_that_is_set_to_its_default_reaches_a_data_module():
    Path("module.py").write_text(MODULE)
    command = ["synthetic/cde6", *QUICK, "data.module=module.Folds"]

    def planned(*overrides):
        return make_plan(load_config(command[0], parse_overrides([*command[1:], *overrides]))).config

    unset, first, second = planned(), planned("data.fold=0"), planned("data.fold=1")
    assert planned("data.seed=0", "data.test=0.2").fingerprint() == unset.fingerprint() != first.fingerprint()
    assert first.fingerprint("data.fold") == second.fingerprint("data.fold")
    assert result_settings(first.as_dict()) | {"data.fold": 1} == result_settings(second.as_dict())

    succeed("train", *command, "data.fold=0", "out=run")
    succeed("train", "run/config.yaml", "out=again")
    assert result()["steps"] == result("again")["steps"] == 2
    assert result()["data_identity"] is None
    assert "holds a run with another config" in cli("train", *command, "out=run").err


def test_a_data_module_is_known_by_its_identity():
    Path("module.py").write_text(MODULE)
    Path("version").write_text("first")
    command = ["train", "synthetic/cde6", *QUICK, "data.module={_target_: module.Folds, known: true}", "out=run"]
    succeed(*command)
    assert result()["data_identity"]
    Path("version").write_text("second")
    assert "data.module has another identity" in cli(*command).err
