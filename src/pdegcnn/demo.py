"""A PDE network, a G-CNN and a U-Net complete broken lines, in equal training time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.config.spec import Config
from pdegcnn.inference.examples import examples
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.sweeps.devices import first_device
from pdegcnn.sweeps.grid import shipped_experiment
from pdegcnn.sweeps.launchers import choose_launcher
from pdegcnn.sweeps.sweep import plan, report_sweep, run_sweep

_NETWORKS = {"lines/convection": "PDE network", "lines/gcnn": "G-CNN", "lines/unet": "U-Net"}
_LENGTH_KEYS = {"steps", "budget", "data.patches_per_epoch"}
_LENGTH_KEYS |= {"trainer.max_epochs", "trainer.max_steps", "trainer.limit_train_batches"}
_SHOWN = 3


def run_demo(overrides: Mapping[str, Any]) -> Path | None:
    """Run the experiment `lines`, and return the file with its predictions, or None if a time limit paused it.

    An override that sets the length of training takes the place of the experiment's seconds.
    """
    experiment = shipped_experiment("lines")
    experiment.fixed |= {"wandb.mode": "offline", **overrides, "out": overrides.get("out") or "runs/demo"}
    if "seed" in overrides:
        del experiment.grid["seed"]
    if _LENGTH_KEYS & overrides.keys():
        experiment.seconds = None
    sweep = plan(experiment)
    runs = run_sweep(sweep, choose_launcher(sweep.configs, sweep.out, jobs=None, slurm=None, fill_machine=True))
    if not report_sweep(sweep.out, runs):
        return None
    folders = {run.folder.path for run in runs}
    rows = [row for row in read_results(sweep.out).rows if row.first.folder.path in folders and row.cases]
    return save_figure(_draw(rows, runs[0].point.config), sweep.out / "predictions.png") if rows else None


def _draw(rows: list[Row], config: Config) -> Figure:
    """Draw the first few held-out images, their labels, and the prediction of each network's first run."""
    names = [case["case"] for case in rows[0].first.cases(rows[0].split)[:_SHOWN]]
    device = first_device(config)
    shown = {row: list(examples(row.first.folder.path, names, config.plugins, device).values()) for row in rows}
    columns: dict[str, list[Any]] = {
        "generated image": [example.image for example in shown[rows[0]]],
        "true lines": [example.label for example in shown[rows[0]]],
    }
    for row in rows:
        title = f"{_NETWORKS.get(row.label, row.label)}\n{row.first['parameters']:,} parameters\nDice {row.mean():.3f}"
        columns[title] = [example.predicted for example in shown[row]]

    figure = Figure((2.1 * len(columns), 2.1 * len(names) + 1), layout="constrained")
    grid = figure.subplots(len(names), len(columns), squeeze=False)
    for panels, (title, images) in zip(grid.T, columns.items(), strict=True):
        panels[0].set_title(title, fontsize="medium")
        for panel, image in zip(panels, images, strict=True):
            panel.imshow(image)
            panel.set_axis_off()
    figure.supxlabel(shown[rows[0]][0].legend, fontsize="medium")
    return figure
