"""A figure of the cases on which the networks differ most."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdegcnn.common.console import notice
from pdegcnn.common.figures import plain_text, save_figure
from pdegcnn.errors import InputError
from pdegcnn.inference.examples import examples
from pdegcnn.models.external import external_classes
from pdegcnn.reports.report import GALLERY
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.reports.titles import Metric
from pdegcnn.sweeps.devices import first_device
from pdegcnn.sweeps.runs import SweepRun
from pdegcnn.tasks.display import Example
from pdegcnn.tasks.registry import find_task

_DENSE_CASES, _OTHER_CASES = 4, 8  # how many are shown, for a task with an output for each pixel and for any other


class _Prediction(NamedTuple):
    example: Example
    scores: dict[str, Any]  # its line of cases.csv


def draw_gallery(out: Path, runs: Sequence[SweepRun]) -> None:
    """Draw the figure for these finished runs into the sweep's folder, where its report finds it."""
    by_folder = {run.folder.path: run for run in runs}
    rows = [row for row in read_results(out).rows if row.first.folder.path in by_folder]
    rows = [row for row in rows if row.section == rows[0].section]
    config = runs[0].point.config
    dense = find_task(config.task_name).dense
    names = _most_different(rows, _DENSE_CASES if dense else _OTHER_CASES)
    for earlier in (out / GALLERY, (out / GALLERY).with_suffix(".pdf")):
        earlier.unlink(missing_ok=True)  # it may show other networks
    if not names:
        return
    try:
        predictions = [_predictions(row, by_folder[row.first.folder.path], names) for row in rows]
    except InputError as error:
        notice(f"The report goes without its figure of single cases. {error}")
        return
    draw = _draw_maps if dense else _draw_answers
    save_figure(draw(rows, names, predictions), out / GALLERY, pdf=True)


def _most_different(rows: list[Row], number: int) -> list[str]:
    """Return the cases with the widest range of the networks' scores, each averaged over its seeds."""
    cases = [row.cases for row in rows if row.cases]
    if not cases or len(cases) < len(rows) or any(each.names != cases[0].names for each in cases):
        return []
    ranges = np.nan_to_num(np.ptp([each.scores[rows[0].case_metric].mean(0) for each in cases], axis=0))
    order = np.argsort(-ranges, kind="stable")[:number]
    return [cases[0].names[index] for index in order if ranges[index] > 0]


def _predictions(row: Row, run: SweepRun, names: list[str]) -> dict[str, _Prediction]:
    """Predict these cases with the row's median seed, each with a fold that did not train on it."""
    config, scores = run.point.config, row.scores()
    trusted = [*config.plugins, *external_classes(config.model)]  # code that the user has named, and has just run
    seed = list(row.seeds)[scores.index(statistics.median_low(scores))]
    found: dict[str, _Prediction] = {}
    for record in row.seeds[seed]:
        wanted = set(names) - found.keys()
        if cases := {case["case"]: case for case in record.cases(row.split) if case["case"] in wanted}:
            drawn = examples(record.folder.path, cases, trusted, first_device(config))
            found |= {name: _Prediction(example, cases[name]) for name, example in drawn.items()}
    return found


def _draw_maps(rows: list[Row], names: list[str], predictions: list[dict[str, _Prediction]]) -> Figure:
    """Draw a line for each case: its image, its target, and each network's output with its score."""
    metric, first = Metric.of(rows, rows[0].case_metric), predictions[0][names[0]].example
    height, width = first.image.shape[:2]
    side, columns = 2.4, len(rows) + 2
    figure = Figure((side * columns, (side * min(height / width, 1.5) + 0.4) * len(names) + 0.4), layout="constrained")
    for panels, name in zip(figure.subplots(len(names), columns, squeeze=False), names, strict=True):
        _show(panels[0], predictions[0][name].example.image, name)
        _show(panels[1], predictions[0][name].example.label, "target")
        for panel, row, predicted in zip(panels[2:], rows, predictions, strict=True):
            example, scores = predicted[name]
            _show(
                panel, example.predicted, f"{row.title}: {metric.title} {metric.format(scores[metric.name], unit=True)}"
            )
    figure.supxlabel(plain_text(f"Each network's median run. {first.legend}", 30 * columns), fontsize="small")
    return figure


def _draw_answers(rows: list[Row], names: list[str], predictions: list[dict[str, _Prediction]]) -> Figure:
    """Draw each case's image, with its target and each network's answer below it."""
    across = min(len(names), 4)
    down = math.ceil(len(names) / across)
    captions = []
    for name in names:
        lines = [f"target: {predictions[0][name].example.label}"]
        lines += [f"{row.title}: {each[name].example.predicted}" for row, each in zip(rows, predictions, strict=True)]
        captions.append("\n".join(plain_text(line, 40) for line in lines))
    caption_height = 0.16 * max(caption.count("\n") + 1 for caption in captions)
    figure = Figure((2.9 * max(across, 2), (2.3 + caption_height) * down + 0.3), layout="constrained")
    panels = figure.subplots(down, across, squeeze=False).flatten()
    for panel, name, caption in zip(panels, names, captions, strict=False):
        _show(panel, predictions[0][name].example.image, name)
        panel.set_xlabel(caption, fontsize="small")
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    figure.supxlabel("The answers of each network's median run.", fontsize="small")
    return figure


def _show(panel: Axes, pixels: Any, title: str) -> None:
    panel.imshow(pixels)
    panel.set_title(plain_text(title[-72:], 36), fontsize="small")
    panel.set(xticks=[], yticks=[])
