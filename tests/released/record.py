"""Writes the fixtures of one format version, with the release that is on the path.

    git worktree add OLD COMMIT
    PYTHONPATH=OLD/src python tests/released/record.py /data tests/released/v2

Stored files name the folder that they were made in, so the first argument should say nothing about your machine.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch

import pdegcnn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import TINY, write_class_folders, write_masks_folder, write_patients, write_volumes_folder

SYNTHETIC = ["synthetic/cde6", *TINY, "data.validation=0.1", "wandb.mode=disabled"]
# In double precision and without dropout, so that any processor and any build of torch take the same path.
LONGER = [*SYNTHETIC, "trainer.max_epochs=6", "trainer.precision=64-true", "model.dropout=0"]
SLICES = ["folder/tuned", *LONGER[1:], "model.layer=cnn", "model.pooling=[1]", "data.validation=0.2", "keep=best"]
EXPERIMENT = """format_version: 2
configs: [synthetic/cde6, synthetic/cnn6]
baseline: synthetic/cnn6
seconds: 0.2
search: {optim.lr: [0.003, 0.01]}
"""
PLUGIN = """import torch

import pdegcnn


@pdegcnn.register_layer("pointwise", space="r2")
class Pointwise(torch.nn.Conv2d):
    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, 1)
"""


def command(*arguments):
    return subprocess.Popen([sys.executable, "-m", "pdegcnn", *arguments])


def run(*arguments):
    assert command(*arguments).wait() == 0


def interrupt(*arguments, out):
    process = command(*arguments, f"out={out}")
    while not Path(out, "metrics.csv").exists():
        time.sleep(0.001)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 128 + signal.SIGTERM


def record(scratch, fixtures):
    scratch.mkdir()
    os.chdir(scratch)
    run("train", *LONGER, "out=finished")
    run("train", *LONGER, "model.layer=cnn", "out=cnn")
    interrupt("train", *LONGER, out="interrupted")
    run("sweep", *SYNTHETIC, "model.layer=cde,cnn", "out=sweep")
    for name, config, root in (
        ("masks", "folder/cde6", write_masks_folder("images/masks", 10)),
        ("classes", "folder/cde4", write_class_folders("images/classes")),
    ):
        run("train", config, *TINY, f"data.root={root}", "wandb.mode=disabled", f"out={name}")

    # Version 1 had neither volumes nor parts.
    slices = [*SLICES, f"data.root={write_patients('images/patients')}"]
    run("sweep", *slices, "out=slices")
    interrupt("train", *slices, out="slices_interrupted")
    volumes = ["model.orientations=6", "model.pooling=[1]", f"data.root={write_volumes_folder('images/volumes', 6)}"]
    run("train", "volume/cde6", *TINY, *volumes, "data.patch_size=8", "wandb.mode=disabled", "out=volumes")

    # Version 2 had no equal time, search, folds or comparison.
    Path("timed.yaml").write_text(EXPERIMENT)
    run("sweep", "timed.yaml", *SYNTHETIC[1:], "out=timed")
    masks = [*TINY, "wandb.mode=disabled", f"data.root={Path('images/masks').resolve()}"]
    run("sweep", "folder/cde6", *masks, "data.folds=2", "data.fold=0,1", "scores=[hd95]", "out=folds")
    small = [key for key in masks[:-1] if not key.startswith("model.depth")]
    run("compare", "images/masks", *small, "seed=0", "optim.lr=0.01", "--minutes=2", "--jobs=1", "--out=compared")
    Path("images/layer.py").write_text(PLUGIN)
    run("train", *SYNTHETIC, "plugins=[images/layer.py]", "model.layer=pointwise", "out=plugin")

    images = torch.linspace(0, 40, 3 * 32 * 32).sin().abs().view(1, 3, 32, 32)
    networks = {name: pdegcnn.load_model(name) for name in ("finished", "classes")}
    logits = {name: net(images[:, : net.spec.in_channels]).flatten()[::37].tolist() for name, net in networks.items()}
    Path("logits.json").write_text(json.dumps(logits) + "\n")
    left_out = shutil.ignore_patterns("images", ".lock", "report*", "*.png", "*.log")
    shutil.copytree(scratch, fixtures, ignore=left_out, dirs_exist_ok=True)


if __name__ == "__main__":
    record(*(Path(argument).resolve() for argument in sys.argv[1:]))
