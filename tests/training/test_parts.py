"""Every part of a run, named in its config."""

import csv
import json
import math
import re
from pathlib import Path

import pytest
from support import TINY, cli, epochs, result, succeed, weights, write_masks_folder

from pdegcnn import load_model
from pdegcnn.config.loading import load_config, parse_overrides

MINE = """
import os, torch, lightning
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

class UNet(nn.Module):
    def __init__(self, in_channels, out_channels, width=4):
        super().__init__()
        self.down, self.up = nn.Conv2d(in_channels, width, 2, 2), nn.ConvTranspose2d(width, out_channels, 2, 2)

    def forward(self, images):
        return self.up(self.down(images).relu()) + images[:, :1]

class Noise(lightning.LightningDataModule):
    def __init__(self, batch_size, count=8):
        super().__init__()
        self.batch_size, self.count = batch_size, count

    def setup(self, stage):
        images = torch.rand(self.count, 3, 12, 12)
        self.pairs = TensorDataset(images, images[:, 0] > 0.5)

    def train_dataloader(self):
        return DataLoader(self.pairs, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.pairs, self.batch_size)

class Crash(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if os.path.exists("crash") and trainer.global_step == int(open("crash").read()):
            raise OSError(5, "crashed")

    def on_train_end(self, trainer, task):
        self.on_train_batch_start(trainer)

class Hoarding(lightning.Callback):
    def state_dict(self):
        return {"range": range(3)}

def constant(logits, target, value):
    return 0 * logits.sum() + value
"""
LIGHTNING = "lightning.pytorch.callbacks"
STOP = f"_target_: {LIGHTNING}.EarlyStopping"
SCHEDULERS = "torch.optim.lr_scheduler"


@pytest.fixture
def command():
    Path("mine.py").write_text(MINE)
    root = write_masks_folder("data", 6, size=17)
    return ["train", "folder/cde6", *TINY, f"data.root={root}", "plugins=[mine.py]", "trainer.max_epochs=4", "out=run"]


def history(key, folder="run"):
    return [row[key] for row in result(folder)["history"]]


def test_a_loss_an_optimiser_callbacks_and_a_logger_show_in_the_record_and_the_report(command):
    Path("mine.yaml").write_text(f"""
base: folder/cde6
loss: {{_target_: mine.constant, value: 0.25}}
optim:
  optimizer: {{_target_: torch.optim.SGD, momentum: 0.9, lr: 0.5}}
trainer:
  callbacks:
    - {{_target_: {LIGHTNING}.EarlyStopping, monitor: train/loss, patience: 1}}
    - {{_target_: {LIGHTNING}.LearningRateMonitor, logging_interval: epoch}}
    - {{_target_: {LIGHTNING}.ModelCheckpoint, monitor: validation/dice, mode: max, save_last: true}}
  logger:
    - {{_target_: lightning.pytorch.loggers.TensorBoardLogger, save_dir: boards}}
    - lightning.pytorch.loggers.CSVLogger
""")
    succeed("train", "mine.yaml", *command[2:])
    assert history("loss") == [0.25, 0.25]
    assert history("lr") == pytest.approx([0.5, 0.475]) == history("lr-SGD")
    logged = Path("run/lightning/run/version_0/metrics.csv").read_text().splitlines()
    curve = [float(row["validation/dice"]) for row in csv.DictReader(logged) if row["validation/dice"]]
    assert curve[:2] == pytest.approx(history("validation/dice"))
    # tensorboardX names a file by the second, so only the last stage of so short a run is sure to be there.
    assert any(b"test/dice" in path.read_bytes() for path in Path("boards/run").rglob("events*"))
    assert Path("run/lightning/checkpoints/last.ckpt").exists()
    assert "loss=constant(value=0.25); optim.optimizer=SGD(momentum=0.9)" in (report := succeed("report", "run").out)
    assert "stopped early (epoch 2)" in " ".join(report.split())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            [f"optim.scheduler={{_target_: {SCHEDULERS}.CosineAnnealingLR, T_max: 12}}"],
            [(1 + math.cos(math.pi * epoch / 4)) / 2 for epoch in range(4)],
        ),
        (
            ["optim.scheduler=cosine", "optim.scheduler.warmup=0"],
            [(1 + math.cos(math.pi * e / 4)) / 2 for e in range(4)],
        ),
        (
            [f"optim.scheduler={{_target_: {SCHEDULERS}.StepLR, step_size: 12, gamma: 0.5}}", "optim.interval=step"],
            [1, 1, 0.5, 0.5],
        ),
        (
            [
                f"optim.scheduler={{_target_: {SCHEDULERS}.SequentialLR, milestones: [6]}}",
                "optim.scheduler.schedulers=[constant, {_target_: exponential, gamma: 0.5}]",
            ],
            [1, 1, 1, 0.5**3],
        ),
    ],
)
def test_a_schedule_is_scaled_by_the_budget(command, changes, expected):
    succeed(*command, "trainer.max_epochs=12", "budget=0.3333", "optim.lr=1e-3", *changes)
    assert history("lr") == pytest.approx([1e-3 * factor for factor in expected])


def test_groups_have_their_own_rates(command):
    one_step = ["trainer.max_steps=1", "optim.weight_decay=0", "model.dropout=0"]
    succeed(*command, *one_step, "optim.lr=1e-30", "out=before")
    succeed(*command, *one_step, "optim.rates={pde: 3, stem: 0, erosion: 2}")
    before, after = (dict(load_model(name).named_parameters()) for name in ("before", "run"))
    moved = {name: round((after[name] - before[name]).abs().max().item() / 0.01, 2) for name in after}
    terms = "blocks.block1.0.terms"
    names = ("stem.0.weight", f"{terms}.0.velocity", f"{terms}.2.weight", "head.1.weight")
    assert [moved[name] for name in names] == [0, 3, 2, 1]  # Adam's first step is its rate


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        (
            [
                "trainer.max_steps=7",
                "optim.scheduler=cosine",
                "optim.optimizer={_target_: soap, basis_every: 2}",
                "data.augment=[turn,noise]",
                "optim.rates.pde=2",
            ],
            5,
        ),
        (["trainer.max_steps=5", "optim.scheduler=cosine"], 5),
        (["steps=11", "optim.scheduler=cosine"], 5),
        (["optim.scheduler={_target_: plateau, patience: 0, threshold: 9}", "keep=best", "optim.optimizer=sgd"], 5),
        (["data.module=mine.Noise", f"optim.scheduler={SCHEDULERS}.OneCycleLR"], 3),
        ([f"trainer.callbacks.stop={{{STOP}, monitor: train/loss, min_delta: 9, patience: 1}}"], 4),
    ],
    ids=[
        "steps",
        "after the last step",
        "a number of steps",
        "plateau",
        "a shuffling DataModule",
        "after an early stop",
    ],
)
def test_parts_resume_exactly(command, changes, step):
    command += ["trainer.callbacks.crash=mine.Crash", "model.dropout=0.3", *changes]
    succeed(*command, "out=unbroken")
    Path("crash").write_text(str(step))
    assert "crashed" in cli(*command).err
    Path("crash").unlink()
    assert "Resuming" in succeed(*command).err
    assert epochs("run") == epochs("unbroken")
    assert weights("run") == weights("unbroken")


def test_a_time_limit_pauses_a_run_that_then_ends_as_any_other(command):
    command.remove("out=run")
    outcome = succeed(*command, "trainer.max_time=00:00:00:00")
    assert "Paused after 1 of 4 epochs" in outcome.err
    (folder,) = Path("runs").iterdir()
    assert not (folder / "result.json").exists()
    assert "Profiler Report" in succeed(*command, "trainer.profiler=simple").out
    succeed(*command, "out=unbroken")
    assert history("loss", folder) == history("loss", "unbroken")


def test_an_outside_network_lands_in_the_table_and_is_built_only_when_named(command):
    succeed(*command, "model={_target_: mine.UNet, width: 3}", "name=unet")  # on images of an odd size
    assert result()["parameters"] == 3 * 3 * 4 + 3 + 3 * 4 + 1
    Path("mine.py").write_text(MINE + "open('sprung', 'w')")
    assert "model.network=UNet(width=3)" in succeed("report", "run").out
    for arguments in (["evaluate", "run"], ["predict", "run", "data/images", "--out", "out"], ["inspect", "run"]):
        assert "add --plugin mine.UNet" in cli(*arguments).err
    assert not Path("sprung").exists()
    assert json.loads(succeed("evaluate", "run", "--json", "--plugin", "mine.py").out)["scores"] == result()["test"]
    assert "equivariance.png" in succeed("inspect", "run", "--plugin", "mine.py").out
    succeed("export", "run", "--out", "unet.onnx", "--plugin", "mine.py")  # which checks several sizes


def test_evaluate_builds_no_augmentation_or_module_that_a_run_names(command):
    succeed(*command, "data.augment=[flip]")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("- flip", "- absent.Trap"))
    assert json.loads(succeed("evaluate", "run", "--json").out)["scores"] == result()["test"]
    succeed(*command, "data={_target_: mine.Noise, count: 3}", "data.batch_size=1", "out=module")
    assert history("step", "module")[0] == 3
    assert "which evaluate does not run" in cli("evaluate", "module").err
    assert "(6 images)" in succeed("evaluate", "module", "data.root=data").out


def test_state_that_could_not_be_resumed_is_named_at_once(command):
    outcome = cli(*command, "trainer.callbacks=[mine.Hoarding]")
    assert outcome.status == 1
    assert "could not be resumed: its checkpoint holds builtins.range" in outcome.err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("loss=dise", "loss: there is no 'dise'. Did you mean 'dice'?"),
        ("loss=torch.nn.BCEWithLogitLoss", "Did you mean 'BCEWithLogitsLoss'?"),
        ("loss=absent.Loss", "cannot be imported. ModuleNotFoundError"),
        ("loss.epsilon=2", "loss must be a name, or have a _target_"),
        ("loss={_target_: torch.nn.MSELoss, reduction: none}", "It must give one number"),
        ("loss=cross_entropy loss.weight=[1,2,3]", "a number for each of the 2 classes"),
        ("optim.optimizer=sgd optim.optimizer.momentun=0.9", "momentun is not an argument of sgd. Did you mean"),
        ("optim.optimizer=sgd optim.optimizer.nesterov=maybe", "nesterov must be true or false"),
        ("optim.optimizer=builtins.list", "gives a list, which is not a Optimizer"),
        (f"optim.scheduler={SCHEDULERS}.StepLR", "step_size"),
        ("optim.scheduler=plateau data.validation=0", "optim.scheduler needs a validation split"),
        ("optim.scheduler=cosine optim.interval=epoch", "counts steps"),
        ("optim.rates.haed=2", "optim.rates.haed names no parameter. Did you mean 'head'?"),
        ("optim.rates={'*': 0}", "freezes every parameter"),
        ("keep=best data.validation=0", "keep=best needs a validation split"),
        (f"trainer.callbacks={{{STOP}, monitor: val/dice}}", "Did you mean 'validation/dice'"),
        ("trainer.callbacks=[torch.nn.ReLU]", "which is not a Callback"),
        ("trainer.logger=true", "trainer.logger must be a name"),
        ("trainer.max_time=4h", "trainer.max_time must be DD:HH:MM:SS"),
        ("data.module=mine.Noise data.augment=[flip]", "data.augment would do nothing"),
        ("data.module=mine.Noise model.in_channels=1", "fails on a training batch of shape [2, 3, 12, 12]"),
        ("model.network=mine.UNet data.patch_size=15", "fails on a training batch"),
        ("model.network=torch.nn.Identity", "gives logits of shape [2, 3, 16, 16]"),
        ("weights=drive/cde7", "Did you mean 'drive/cde6'"),
    ],
)
def test_a_mistake_is_refused_before_any_work(command, changes, message):
    outcome = cli(*command, *re.split(r" (?=[\w.]+=)", changes))
    assert (outcome.status, Path("run").exists()) == (2, False)
    assert message in outcome.err


def test_another_class_takes_no_old_argument_and_a_rate_has_one_home():
    Path("mine.yaml").write_text("optim.optimizer: {_target_: sgd, momentum: 0.5, lr: 0.2}")

    def optim(*overrides):
        loaded = load_config("mine.yaml", parse_overrides(overrides)).optim
        return loaded.optimizer, loaded.lr

    assert optim("optim.lr=0.3") == ({"_target_": "sgd", "momentum": 0.5}, 0.3)
    assert optim("optim.optimizer=adam") == optim("optim.optimizer._target_=adam") == ("adam", 0.2)
    assert optim("optim.optimizer.eps=1", "optim.optimizer._target_=adam")[0] == {"_target_": "adam", "eps": 1}
