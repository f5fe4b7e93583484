"""A PDE network, a G-CNN and a U-Net complete broken lines, in equal training time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.inference.examples import examples
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.sweeps.grid import read_experiment
from pdegcnn.sweeps.launchers import choose_launcher
from pdegcnn.sweeps.sweep import plan, report_sweep, run_sweep

_NETWORKS = {"lines/convection": "PDE network", "lines/gcnn": "G-CNN", "lines/unet": "U-Net"}
_LENGTHS = {"steps", "budget", "data.patches_per_epoch"}
_LENGTHS |= {"trainer.max_epochs", "trainer.max_steps", "trainer.limit_train_batches"}
_SHOWN = 3


def run_demo(overrides: Mapping[str, Any]) -> Path | None:
    """The experiment `lines`. A length among the overrides takes the place of its seconds. Returns the picture."""
    experiment = read_experiment("lines")
    experiment.fixed |= {"wandb.mode": "offline", **overrides, "out": overrides.get("out") or "runs/demo"}
    if "seed" in overrides:
        del experiment.grid["seed"]
    if _LENGTHS & overrides.keys():
        experiment.seconds = None
    sweep = plan(experiment)
    config = sweep.runs[0].point.config
    runs = run_sweep(sweep, choose_launcher(sweep.configs, sweep.out, None, None, fill_machine=True))
    report_sweep(sweep.out, runs)

    folders = {run.folder.path for run in runs}
    rows = [row for section in read_results(sweep.out).sections.values() for row in section]
    if not (rows := [row for row in rows if row.first.folder.path in folders and row.cases]):
        return None  # a time limit has paused them all
    return save_figure(_draw(rows, config.plugins), sweep.out / "predictions.png")


def _draw(rows: list[Row], plugins: list[str]) -> Figure:
    """The first few held-out images, and what each network's first run makes of them."""
    names = [case["case"] for case in rows[0].first.cases(rows[0].split)[:_SHOWN]]
    shown = {row: list(examples(row.first.folder.path, names, plugins).values()) for row in rows}
    columns = {
        "generated image": [example.image.mean(-1) for example in shown[rows[0]]],
        "true lines": [example.label for example in shown[rows[0]]],
    }
    for row in rows:
        name, size = _NETWORKS.get(row.label, row.label), row.first["parameters"]
        title = f"{name}\n{size:,} parameters\nDice {row.mean():.3f}"
        columns[title] = [example.predicted for example in shown[row]]

    figure = Figure((2.1 * len(columns), 2.1 * len(names) + 0.7), layout="constrained")
    grid = figure.subplots(len(names), len(columns), squeeze=False)
    for panels, (title, pictures) in zip(grid.T, columns.items(), strict=True):
        panels[0].set_title(title, fontsize="medium")
        for panel, picture in zip(panels, pictures, strict=True):
            panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
            panel.set_axis_off()
    return figure
