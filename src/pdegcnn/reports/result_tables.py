"""Builds the tables of a report."""

from typing import Any

from pdegcnn.common import machine
from pdegcnn.common.schema import show
from pdegcnn.datasets.cases import group_by
from pdegcnn.reports.fairness import fairness, fallback_notes
from pdegcnn.reports.keys import is_among, key_title, value_title
from pdegcnn.reports.protocol import protocol_differences, published
from pdegcnn.reports.results import Results
from pdegcnn.reports.rows import FALSE_ALARM, POOLED, Row, metric_names
from pdegcnn.reports.swept import Series, grids
from pdegcnn.reports.tables import Cell, Table
from pdegcnn.reports.titles import Metric

_PARTS = ("model.network", "weights", "loss", "optim.optimizer", "optim.scheduler", "data.augment", "trainer.callbacks")
# These follow from another column, or say little. runs.csv has them.
_OMITTED = ("loss", "accuracy", "auc_fov", f"iou{POOLED}")


def section_tables(title: str, rows: list[Row]) -> list[Table]:
    """Return a section's scores, its grids of two swept keys, and its differences from the baseline."""
    return _filled([_scores(title, rows), *(_grid(title, grid) for grid in grids(rows)), _differences(title, rows)])


def cost_tables(results: Results) -> list[Table]:
    """Return the tables of times, of searches and of parameters."""
    tables = [make(title, rows) for make in (_times, _search) for title, rows in results.sections.items()]
    return _filled([*tables, _parameters(results.rows)])


def _filled(tables: list[Table]) -> list[Table]:
    return [table.without_empty_columns() for table in tables if table.rows]


def _network(row: Row) -> Cell:
    has_label = row.name != row.settings["name"]
    return Cell(f"{row.name} ({row.label})" if has_label else row.label, for_paper=row.title)


def _recipe(row: Row) -> list[str]:
    """Return the parts that the row's config names and its label does not, and what chose its weights or ended it."""
    parts = [
        f"{key}={show(value)}"
        for key, value in row.settings.items()
        if value and key.startswith(_PARTS) and f" {key}=" not in row.label and not is_among(key, row.unused)
    ]
    if row.first["kept_by"]:
        epochs = ", ".join(str(record["kept_epoch"]) for record in row.records)
        parts.append(f"kept the best epoch by {row.first['kept_by']} ({epochs})")
    if stopped := [str(record["epochs"]) for record in row.records if record["stopped_early"]]:
        parts.append(f"stopped early (epoch {', '.join(stopped)})")
    return parts


def _has_column(name: str, rows: list[Row]) -> bool:
    """Of the metrics of single classes, only the headline's are shown. A pooled value cannot be joined over folds."""
    headline, stem = rows[0].headline, name.removeprefix("turned/")
    if name.startswith("turned/"):
        return stem in (headline, "auc")
    if "/" in name:
        return name.partition("/")[0] == headline
    if name == "iou":  # when pooled, it follows from Dice
        return rows[0].by_case and any("iou_mean" in row.first[row.split] for row in rows)
    return name not in _OMITTED and not (name.endswith(POOLED) and rows[0].first.fold is not None)


def _score_cells(rows: list[Row], metric: Metric, with_deviation: bool) -> dict[Row, Cell]:
    best = metric.best(rows)
    return {
        row: Cell(
            metric.format(row.mean(metric.name), row.deviation(metric.name) if with_deviation else None),
            best=row in best,
            significance=metric.significance(row),
        )
        for row in rows
        if row.scores(metric.name)
    }


def _scores(title: str, rows: list[Row]) -> Table:
    headline, *names = (Metric.of(rows, name) for name in metric_names(rows))
    leading = [headline, *(metric for metric in names if metric.name == FALSE_ALARM)]
    others = [metric for metric in names if metric not in leading and _has_column(metric.name, rows)]
    others.sort(key=lambda metric: "/" in metric.name)
    scores = {metric: _score_cells(rows, metric, metric in leading) for metric in (*leading, *others)}
    recipes = {row: _recipe(row) for row in rows}
    shared = [part for part in recipes[rows[0]] if all(part in recipe for recipe in recipes.values())]

    lines = []
    for row in rows:
        paper = published(row)
        lines.append(
            [
                _network(row),
                row.first["parameters"],
                *(scores[metric].get(row) for metric in leading),
                len(row.seeds),
                *(scores[metric].get(row) for metric in others),
                "; ".join(part for part in recipes[row] if part not in shared),
                paper and headline.format(paper.mean, paper.deviation),
                protocol_differences(row),
            ]
        )
    columns = ["network", "parameters", *(metric.heading for metric in leading), "seeds"]
    columns += [*(metric.heading for metric in others), "recipe", "paper", "differs from the paper"]

    reading = []
    if rows[0].by_case and f"{headline.name}_mean" in rows[0].first[rows[0].split]:
        reading.append(f"{headline.title} is here the mean over cases, each counted once.")
    if len(leading) > 1:
        reading.append("False alarms are the share of the cases with an empty label in which something was marked.")
    warnings = [*fallback_notes(rows), *dict.fromkeys(warning for row in rows for warning in row.warnings)]
    notes = [f"Recipe of all rows: {'; '.join(shared)}"] if shared else []
    notes += reading
    if len(rows) > 1 and any(row.budget or row.baseline for row in rows):
        notes.append(fairness(rows))
    if any(published(row) and protocol_differences(row) for row in rows):
        reading.append("The paper's results are under its own protocol, from which these runs depart.")
    caption = " ".join([*_legend(rows), *reading, *warnings])

    # A paper gives the headline in one form, and an equal number of seeds in the caption.
    details = [metric.heading for metric in others if metric.name.startswith(f"{headline.name}_")]
    details += ["recipe", "differs from the paper"]
    if len({len(row.seeds) for row in rows}) == 1:
        details.append("seeds")
    return Table(title, columns, lines, notes + warnings, caption, not_for_paper=tuple(details))


def _legend(rows: list[Row]) -> list[str]:
    """Return the sentences of a caption that explain the numbers."""
    seeds = {len(row.seeds) for row in rows}
    if seeds == {1}:
        sentences = ["Each score is from one seed."]
    else:
        over = f"{min(seeds)} seeds" if len(seeds) == 1 else "seeds"
        sentences = [f"Scores are means over {over}, and ± gives the standard deviation."]
    if rows[0].baseline and any(found.bounds for row in rows for found in row.differences.values()):
        sentences.append(f"The baseline is {rows[0].baseline.title}.")
    return sentences


def _grid(section: str, grid: Series) -> Table:
    """Return the headline with the first key's values as rows, and the second's as columns."""
    metric = Metric.of(grid.rows)
    down, across = (key_title(key, grid.keys) for key in grid.keys)
    cells = _score_cells(grid.rows, metric, with_deviation=True)
    lines = [
        [value_title(value), *(cells.get(row) if row else None for row in line)]
        for value, line in zip(grid.values(grid.keys[0]), grid.grid(), strict=True)
    ]
    columns = [down, *(f"{across} = {value_title(value)}" for value in grid.values(grid.keys[1]))]
    title = f"{section}, {metric.heading} by {down} and {across} ({grid.title})"
    return Table(title, columns, lines, caption=" ".join(_legend(grid.rows)))


def _differences(title: str, rows: list[Row]) -> Table:
    names = dict.fromkeys(name for row in rows for name in row.differences)
    metrics = {name: Metric.of(rows, name) for name in names}
    lines = [_difference(row, metrics[name]) for row in rows for name in row.differences]
    columns = ["network", "metric", "difference", "95 % interval", "median", "won–lost", "verdict"]
    note = "The median is that of the differences on single cases, and won–lost counts those cases."
    notes = [note] if any(metric.tally(row) for metric in metrics.values() for row in rows) else []
    baseline = rows[0].baseline.title if rows[0].baseline else ""
    return Table(f"{title}, against {baseline}", columns, lines, notes, not_for_paper=("verdict",), key_columns=2)


def _difference(row: Row, metric: Metric) -> list[Any]:
    found, tally = row.differences[metric.name], metric.tally(row)
    if not found.bounds:
        verdict = "not tested"
    elif not found.sign:
        verdict = "not significant"
    else:
        verdict = {1: "better", -1: "worse", 0: "differs"}[metric.significance(row)]
    return [
        _network(row),
        f"{metric.title} ({metric.difference_unit})" if metric.unit else metric.title,
        Cell(metric.format_difference(found.difference), significance=metric.significance(row)),
        " to ".join(map(metric.format_difference, found.bounds or ())),
        tally and metric.format_difference(tally.median),
        tally and f"{tally.won:,}–{tally.lost:,}",
        verdict,
    ]


def _search(title: str, rows: list[Row]) -> Table:
    metric, lines = Metric.of(rows), []
    for row in rows:
        for trial in row.budget.trials if row.budget else ():
            user_keys = " ".join(f"{key}={show(value)}" for key, value in trial.values.items())
            named = ", ".join(f"{key_title(key, trial.values)} = {value_title(v)}" for key, v in trial.values.items())
            score = "failed" if trial.score is None else metric.format(trial.score)
            lines.append([_network(row), Cell(user_keys, named), score, "chosen" if trial.chosen else ""])
    columns = ["network", "trial", f"validation {metric.heading}", "outcome"]
    return Table(f"{title}, search", columns, lines, key_columns=2)


def _times(title: str, rows: list[Row]) -> Table:
    lines = []
    for row in rows:
        paper, seconds = published(row), [row.median(key) for key in ("training_seconds", "inference_seconds")]
        lines.append(
            [
                _network(row),
                _steps(row),
                row.first["epochs"],
                *(None if value is None else round(value, 1) for value in seconds),
                paper and paper.inference_seconds,
                "; ".join(sorted({machine.describe(record["hardware"]) for record in row.records})),
            ]
        )
    times = ["training (s)", "test set inference (s)", "paper, on its hardware (s)"]
    return Table(f"{title}, time", ["network", "steps", "epochs", *times, "hardware"], lines)


def _steps(row: Row) -> int | None:
    steps = row.median("steps")
    return None if steps is None else round(steps)


def _parameters(rows: list[Row]) -> Table:
    types = list(dict.fromkeys(name for row in rows for name in row.first["parameters_by_type"]))
    lines: dict[tuple[Any, ...], None] = {}
    for name, namesakes in group_by(rows, lambda row: row.name).items():
        counts = {row: (*map(row.first["parameters_by_type"].get, types), row.first["parameters"]) for row in namesakes}
        if len({row.label for row in namesakes}) > 1 and len(set(counts.values())) == 1:  # as in a sweep of α
            lines[name, *counts[namesakes[0]]] = None
        else:
            lines |= dict.fromkeys((_network(row), *counts[row]) for row in namesakes)
    return Table("Parameters by type", ["network", *types, "total"], [list(line) for line in lines])


def flat_table(results: Results) -> Table:
    """Return every row of every section as numbers, for report.csv and W&B."""
    lines = [_flat(row) for row in results.rows]
    return Table(results.title, list(lines[0]), [list(line.values()) for line in lines])


def _flat(row: Row) -> dict[str, Any]:
    paper, found, tally = published(row), row.differences.get(row.headline), Metric.of([row]).tally(row)
    low, high = (found and found.bounds) or (None, None)
    return {
        "data": row.section,
        "network": row.label,
        "parameters": row.first["parameters"],
        "metric": row.headline,
        "mean": row.mean(),
        "std": row.deviation(),
        "seeds": len(row.seeds),
        "epochs": row.first["epochs"],
        "paper_mean": paper and paper.mean,
        "paper_std": paper and paper.deviation,
        "differs_from_paper": protocol_differences(row),
        "recipe": "; ".join(_recipe(row)),
        "baseline": row.baseline and row.baseline.label,
        "difference": found and found.difference,
        "low": low,
        "high": high,
        "averaged_over": "pixels" if row.headline == "dice" and not row.by_case else "cases",
        "steps": _steps(row),
        "training_seconds": row.median("training_seconds"),
        "median_difference": tally and tally.median,
        "cases_won": tally and tally.won,
        "cases_lost": tally and tally.lost,
    }
