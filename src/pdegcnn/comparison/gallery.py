"""The cases on which the networks differ most, side by side."""

import statistics
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdegcnn.common.console import notice
from pdegcnn.common.figures import save_figure
from pdegcnn.datasets.slices import middle_of
from pdegcnn.errors import InputError
from pdegcnn.inference.examples import Example, examples
from pdegcnn.models.external import external_classes
from pdegcnn.reports.report import GALLERY
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.sweeps.runs import SweepRun

_SHOWN = {"dice": 4, "error": 8}
_EXTRA, _MISSED, _VOID = (1.0, 0.55, 0.0), (0.2, 0.55, 1.0), (0.4, 0.4, 0.4)


def draw_gallery(out: Path, runs: Sequence[SweepRun]) -> None:
    """Into the sweep's folder, where its report finds it."""
    configs = [run.point.config for run in runs]  # whose code the user has named, and has just run
    plugins = sorted({name for config in configs for name in (*config.plugins, *external_classes(config.model))})
    rows = next(iter(read_results(out).sections.values()))
    if names := _most_different(rows):
        try:
            draw = _masks if rows[0].headline == "dice" else _classes
            save_figure(draw(rows, names, plugins), out / GALLERY)
        except InputError as error:
            notice(f"The report goes without its picture of single cases. {error}")


def _most_different(rows: list[Row]) -> list[str]:
    """By the range of the networks' means over their seeds."""
    cases = [row.cases for row in rows if row.cases]
    if len(cases) < len(rows) or any(each.names != cases[0].names for each in cases):
        return []
    ranges = np.nan_to_num(np.ptp([each.scores[rows[0].headline].mean(0) for each in cases], axis=0))
    order = np.argsort(-ranges, kind="stable")[: _SHOWN[rows[0].headline]]
    return [cases[0].names[place] for place in order if ranges[place] > 0]


def _predictions(row: Row, names: list[str], plugins: Sequence[str]) -> dict[str, tuple[Example, dict]]:
    """By the row's median seed, each from a run that did not train on it, with that run's scores for it."""
    scores = row.scores()
    seed = list(row.seeds)[scores.index(statistics.median_low(scores))]
    found: dict[str, tuple[Example, dict]] = {}
    for record in row.seeds[seed]:
        cases = {case["case"]: case for case in record.cases(row.split) if case["case"] in set(names) - found.keys()}
        if cases:
            found |= {name: (each, cases[name]) for name, each in examples(record.folder.path, cases, plugins).items()}
    return found


def _masks(rows: list[Row], names: list[str], plugins: Sequence[str]) -> Figure:
    shown = [_predictions(row, names, plugins) for row in rows]
    height, width = np.shape(shown[0][names[0]][0].label)[-2:]
    side, columns = 2.4, len(rows) + 2
    figure = Figure((side * columns, (side * min(height / width, 1.5) + 0.4) * len(names) + 0.4), layout="constrained")
    for panels, name in zip(figure.subplots(len(names), columns, squeeze=False), names, strict=True):
        image, label = shown[0][name][0].image, np.asarray(shown[0][name][0].label)
        plane = (middle_of(label)[0],) if label.ndim == 3 else ()
        _show(panels[0], _visible(image[plane]), name)
        _show(panels[1], _painted(label[plane], label[plane]), "label" + "".join(f", slice {z}" for z in plane))
        for panel, row, found in zip(panels[2:], rows, shown, strict=True):
            example, scores = found[name]
            painted = _painted(np.asarray(example.predicted)[plane], label[plane])
            _show(panel, painted, f"{row.label}: Dice {scores['dice']:.2f}")
    figure.supxlabel("Each network's median run. Orange is marked wrongly, blue is missed.", fontsize="small")
    return figure


def _classes(rows: list[Row], names: list[str], plugins: Sequence[str]) -> Figure:
    shown, across = _predictions(rows[0], names, plugins), min(len(names), 4)
    down = -(-len(names) // across)
    figure = Figure((2.9 * across, (2.3 + 0.2 * len(rows)) * down), layout="constrained")
    panels = figure.subplots(down, across, squeeze=False).flatten()
    for panel, name in zip(panels, names, strict=False):
        image, label, _ = shown[name][0]
        lines = []
        for row in rows:
            said = [c["predicted"] for record in row.records for c in record.cases(row.split) if c["case"] == name]
            lines.append(f"{row.label}: right in {said.count(label)} of {len(said)}")
        _show(panel, _visible(image[len(image) // 2] if image.ndim == 4 else image), f"{name}, class {label}")
        panel.set_xlabel("\n".join(lines), fontsize="small", parse_math=False)
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    return figure


def _show(panel: Axes, pixels: np.ndarray, title: str) -> None:
    panel.imshow(pixels, cmap="gray")
    panel.set_title(textwrap.fill(title[-72:], 36), fontsize="small", parse_math=False)
    panel.set(xticks=[], yticks=[])


def _visible(image: np.ndarray) -> np.ndarray:
    return image.clip(0, 1) if image.shape[-1] == 3 else image.mean(-1)


def _painted(predicted: np.ndarray, label: np.ndarray) -> np.ndarray:
    """What is right is white, or with several classes in a pale colour for each."""
    colours = np.array([(0, 0, 0), (1, 1, 1), *colormaps["Pastel2"](np.arange(254) % 4 * 2)[:, :3]])
    picture = colours[label.clip(0, 255)]
    picture[(predicted != label) & (predicted > 0)] = _EXTRA
    picture[(predicted == 0) & (label > 0)] = _MISSED
    picture[label < 0] = _VOID
    return picture
