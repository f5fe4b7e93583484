"""Chooses which figures a section gets, and which of its rows they show."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from pdegcnn.common.schema import show
from pdegcnn.datasets.cases import group_by
from pdegcnn.errors import InputError, suggest
from pdegcnn.reports.keys import is_among, key_title
from pdegcnn.reports.plots import networks
from pdegcnn.reports.plots.axes import score_axis
from pdegcnn.reports.plots.sweeps import against_key, heat_map
from pdegcnn.reports.records import SPLITS
from pdegcnn.reports.rows import COSTS, Row, metric_names
from pdegcnn.reports.swept import Series, grids, is_numeric, series_along, swept_keys
from pdegcnn.reports.titles import Metric

# More than these cannot be told apart in one figure.
_MOST_SERIES, _MOST_LISTED, _MOST_PANELS = 12, 20, 5


class Plot(NamedTuple):
    caption: str
    figure: Figure
    name: str  # for its files


def make_plots(rows: list[Row]) -> Iterator[Plot]:
    """Yield the figures that every report has for a section."""
    metric = Metric.of(rows)
    yield from _interval_plots(rows)
    yield from _swept_plots(rows, metric)
    if len(rows) > 1 or len(rows[0].seeds) > 1:
        listed, remark = _best(rows, metric, _MOST_LISTED)
        yield Plot(f"{metric.title} of each seed{remark}", networks.seed_scores(listed, metric), "seeds")
    timed = any(row.baseline or row.budget for row in rows)
    if timed:
        yield _cost_plot(rows, metric, "training_seconds")._replace(name="time")
    if len({row.first["parameters"] for row in rows}) > 1:
        yield _cost_plot(rows, metric, "parameters")

    shown, remark = _best(rows, metric, _MOST_SERIES)
    curves = {
        "loss": ("loss", "training loss", 1),
        "validation": (f"validation/{metric.name}", score_axis("validation", metric), metric.scale),
    }
    for name, (column, title, scale) in curves.items():
        if any(sum(column in epoch for epoch in row.first["history"]) > 1 for row in shown):
            figure = networks.learning_curves(shown, column, title, scale, against_time=timed)
            yield Plot(f"The {title}, as the mean and the range over runs{remark}", figure, name)


def _best(rows: list[Row], metric: Metric, most: int) -> tuple[list[Row], str]:
    """Return at most that many rows, in their order and with the baseline, and a remark for the caption."""
    if len(rows) <= most:
        return rows, ""
    chosen = set(sorted(metric.ranked(rows), key=lambda row: row is not row.baseline)[:most])
    return [row for row in rows if row in chosen], f" ({most} of the {len(rows):,} rows: the best, and any baseline)"


def _interval_plots(rows: list[Row]) -> Iterator[Plot]:
    baseline = rows[0].baseline
    tested = [row for row in rows if any(found.bounds for found in row.differences.values())]
    if not tested or baseline is None:
        return
    names = dict.fromkeys([baseline.case_metric, *(name for row in tested for name in row.case_summaries)])
    decisive, *others = (Metric.of(rows, name) for name in names)
    caption = f"Differences from {baseline.title}, with 95 % intervals. A filled mark is significant"
    shown, remark = _best(tested, decisive, _MOST_LISTED)
    yield Plot(caption + remark, networks.intervals(shown, [decisive]), "intervals")
    if others and len(tested) <= _MOST_SERIES // 2:
        yield Plot("The same for other metrics", networks.intervals(shown, others[:_MOST_PANELS]), "other_intervals")


def _swept_plots(rows: list[Row], metric: Metric) -> Iterator[Plot]:
    for key in swept_keys(rows):
        if is_numeric(rows, key):
            yield _key_plot([line for line in series_along(rows, [key]) if len(line.rows) > 1], metric)
    for grid in grids(rows):
        yield _grid_plot(grid, metric)


def _key_plot(lines: list[Series], metric: Metric) -> Plot:
    (key,) = lines[0].keys
    caption = f"{metric.title} against {key_title(key)}"
    if len(lines) > _MOST_SERIES:
        caption += f" (the best {_MOST_SERIES} of {len(lines):,} series)"
        peaks = [max(metric.direction * row.mean(metric.name) for row in line.rows) for line in lines]
        lines = [lines[place] for place in sorted(sorted(range(len(lines)), key=lambda n: -peaks[n])[:_MOST_SERIES])]
    return Plot(
        caption + _error_bars([row for line in lines for row in line.rows]), against_key(lines, metric), _end(key)
    )


def _grid_plot(grid: Series, metric: Metric) -> Plot:
    keys = " and ".join(key_title(key, grid.keys) for key in grid.keys)
    return Plot(f"{metric.title} by {keys} ({grid.title})", heat_map(grid, metric), "_".join(map(_end, grid.keys)))


def _cost_plot(rows: list[Row], metric: Metric, cost: str) -> Plot:
    shown, remark = _best(rows, metric, _MOST_SERIES)
    caption = f"{metric.title} against {key_title(cost).removesuffix(' (s)')}{remark}{_error_bars(shown)}"
    return Plot(caption, networks.against_cost(shown, metric, cost), cost)


def _error_bars(rows: list[Row]) -> str:
    return ". Bars are the standard deviation over seeds" if any(len(row.seeds) > 1 for row in rows) else ""


def _end(key: str) -> str:
    return key.rpartition(".")[2]


def requested_plots(sections: Sequence[list[Row]], x: Sequence[str], y: str | None) -> list[tuple[str, Plot]]:
    """Return the figures of the metric `y` against the keys `x`, each with its section's title.

    Without `y` it is the headline, and without `x` every swept key. Two keys give a heat map.
    """
    if len(x) > 2 or len(set(x)) < len(x):
        raise InputError("--x takes one key, or two different ones for a heat map.")
    sections, name = _with_metric(sections, y)
    for key in x:
        _check_key([row for rows in sections for row in rows], key, alone=len(x) == 1)
    if x and not any(all(_varies(rows, key) for key in x) for rows in sections):
        sections = _joined(sections, x)

    found = []
    for rows in sections:
        metric = Metric.of(rows, name)
        for plot in _plots_against(rows, metric, x):
            found.append((rows[0].section, plot._replace(name=f"{metric.name}_against_{plot.name}")))
    if not found:
        raise InputError(f"No runs differ only in {' and '.join(x)}." if x else "No key was swept. Name one with --x.")
    return found


def _plots_against(rows: list[Row], metric: Metric, x: Sequence[str]) -> list[Plot]:
    if len(x) == 2:
        return [_grid_plot(grid, metric) for grid in grids(rows, x[::-1])]  # the first key runs across
    if x and x[0] in COSTS:
        measured = [row for row in rows if row.median(x[0]) is not None]
        return [_cost_plot(measured, metric, x[0])] if measured else []
    series = [series_along(rows, [key]) for key in x or swept_keys(rows)]
    plots = [_key_plot(lines, metric) for lines in series if lines]
    return plots if x else plots + [_grid_plot(grid, metric) for grid in grids(rows)]


def _with_metric(sections: Sequence[list[Row]], y: str | None) -> tuple[list[list[Row]], str | None]:
    """Return the rows that have the metric, and its name. `y` may start with a split, as in runs.csv."""
    if y is None:
        return list(sections), None
    split, _, name = y.partition("/")
    if split in SPLITS:
        sections = [[_on_split(row, split) for row in rows if all(r[split] for r in row.records)] for rows in sections]
    else:
        name = y
    found = [[row for row in rows if row.scores(name)] for rows in sections]
    if not any(found):
        known = {known for rows in sections if rows for known in metric_names(rows)}
        raise InputError(
            f"--y {y}: no run has that metric. {suggest(name, known)} "
            "Further metrics are recorded by training with the key scores, as in scores=[cldice]."
        )
    return list(filter(None, found)), name


def _on_split(row: Row, split: str) -> Row:
    return row if row.split == split else dataclasses.replace(row, split=split)


def _check_key(rows: list[Row], key: str, alone: bool) -> None:
    if (alone and key in COSTS) or any(row.config.get(key) is not None for row in rows):
        return
    if any(is_among(key, row.unused) for row in rows):
        raise InputError(f"--x {key}: these networks do not use that key, so it cannot have changed their scores.")
    if key in ("seed", "data.fold"):
        raise InputError(f"--x {key}: a row is the mean over its seeds and folds. runs.csv has each run's scores.")
    known = {name for row in rows for name, value in row.config.items() if value is not None}
    near = [name for name in known if name.endswith(f".{key}")]
    raise InputError(f"--x {key}: no run has that key. {suggest(key, near or {*known, *COSTS})}")


def _varies(rows: list[Row], key: str) -> bool:
    return key in COSTS or len({show(row.config[key]) for row in rows if key in row.config}) > 1


def _joined(sections: list[list[Row]], keys: Sequence[str]) -> list[list[Row]]:
    """Join the sections that a key such as `budget` or `data.rotation` has set apart."""
    rows = [row for section in sections for row in section]
    joined = list(group_by(rows, lambda row: (row.first["task"], row.split, row.by_case)).values())
    if not any(_varies(rows, key) for rows in joined for key in keys):
        return sections
    for series in (series for rows in joined for series in series_along(rows, keys)):
        if len({show([row.config[key] for key in keys]) for row in series.rows}) < len(series.rows):
            raise InputError(f"--x {keys[0]}: {series.title} was run on different versions of its data. Report on one.")
    return joined
