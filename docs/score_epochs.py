"""Prints the test Dice of the last epochs of a run of `authors`. It is a diagnosis, and selects nothing.

python docs/score_epochs.py RUN DRIVE > RUN/epochs.csv
"""

import sys
from pathlib import Path

import lightning
import torch

import pdegcnn
from pdegcnn.data import Drive
from pdegcnn.tasks import Segmentation

LAST = 20

if __name__ == "__main__":
    run, root = map(Path, sys.argv[1:])
    task, data = Segmentation(pdegcnn.load_model(run)), Drive(root)
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, devices=1)
    kept = [torch.load(file, map_location="cpu") for file in run.glob("lightning/checkpoints/*.ckpt")]
    states = {checkpoint["epoch"] + 1: checkpoint["state_dict"] for checkpoint in kept}
    print("epoch,dice")
    for epoch in sorted(states)[-LAST:]:
        task.load_state_dict(states[epoch])
        print(f"{epoch},{trainer.test(task, data, verbose=False)[0]['test/dice']:.5f}", flush=True)
