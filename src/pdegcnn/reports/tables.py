"""What the tables hold. A cell is text, a number or None."""

import functools
from dataclasses import dataclass, field
from typing import Any

from pdegcnn.common import machine
from pdegcnn.common.parts import targets
from pdegcnn.common.schema import show
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import essentials
from pdegcnn.reports.paper import PUBLISHED, SEEDS, Published
from pdegcnn.reports.results import Results
from pdegcnn.reports.rows import POOLED, Row
from pdegcnn.reports.titles import SCORE_TITLES, format_difference, format_score, goodness, score_title
from pdegcnn.reports.verdict import fairness

_PARTS = ("model.network", "weights", "loss", "optim.optimizer", "optim.scheduler", "data.augment", "trainer.callbacks")


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Any]]
    notes: list[str] = field(default_factory=list)  # what holds for all rows

    def select(self, places: list[int]) -> "Table":
        rows = [[row[place] for place in places] for row in self.rows]
        return Table(self.title, [self.columns[place] for place in places], rows, self.notes)

    def without_empty_columns(self) -> "Table":
        return self.select([i for i in range(len(self.columns)) if any(row[i] not in (None, "") for row in self.rows)])


@functools.cache
def _protocol(name: str) -> dict[str, Any]:
    return essentials(load_config(name).as_dict())


def _only_saves(setting: Any) -> bool:
    return {name.rpartition(".")[2] for name in targets(setting)} == {"ModelCheckpoint"}


def protocol_differences(row: Row) -> str | None:
    """How the row departs from the shipped config of the paper's network, and from its ten seeds."""
    if (name := row.settings["name"]) not in PUBLISHED:
        return None
    protocol, count = _protocol(name), len(row.seeds)
    skipped = ("data.root", "test", "budget", "trainer.max_epochs", "trainer.accelerator", "data.cache_mb")
    changes = [
        f"{key}={show(value)}"
        for key, value in row.settings.items()
        if key not in skipped and protocol.get(key) != value and not _only_saves(value)
    ]
    if row.first["epochs"] != protocol["trainer.max_epochs"]:
        changes.insert(0, f"{row.first['epochs']} of {protocol['trainer.max_epochs']} epochs")
    if count != SEEDS:
        changes.append(f"{count} of {SEEDS} seeds")
    return "; ".join([*([] if row.split == "test" else ["not the test set"]), *changes])


def published(row: Row) -> Published | None:
    """The paper's figures, where the row's can stand beside them."""
    return PUBLISHED.get(row.settings["name"]) if row.split == "test" and not row.by_case else None


def recipe(row: Row) -> list[str]:
    """The parts that the row names and its label does not, and what selected its weights or ended it."""
    named = [(key, value) for key, value in row.settings.items() if value and key.startswith(_PARTS)]
    remarks = [f"{key}={show(value)}" for key, value in named if f" {key}=" not in row.label]
    if row.first["kept_by"]:
        epochs = ", ".join(str(record["kept_epoch"]) for record in row.records)
        remarks.append(f"kept the best epoch by {row.first['kept_by']} ({epochs})")
    if stopped := [str(record["epochs"]) for record in row.records if record["stopped_early"]]:
        remarks.append(f"stopped early (epoch {', '.join(stopped)})")
    return remarks


def _score_names(rows: list[Row]) -> list[str]:
    """All but the headline."""
    added = [name for row in rows for name in row.first["higher_is_better"] or ()]
    added = [f"{name}_mean" if name in ("iou", "dice") and not rows[0].by_case else name for name in added]
    of_classes = [name for row in rows for name in row.first[row.split] if name.startswith("dice/")]
    unwanted = {rows[0].headline, *[POOLED] * (rows[0].first.fold is not None)}
    return [name for name in dict.fromkeys([*added, *SCORE_TITLES, *of_classes]) if name not in unwanted]


def _scores(title: str, rows: list[Row]) -> Table:
    headline, others, recipes = rows[0].headline, _score_names(rows), list(map(recipe, rows))
    shared = [part for part in recipes[0] if all(part in each for each in recipes)]
    cells = [
        [
            row.label,
            row.first["parameters"],
            format_score(headline, row.mean(), row.deviation()),
            len(row.seeds),
            *(format_score(name, row.mean(name)) if row.scores(name) else None for name in others),
            "; ".join(part for part in parts if part not in shared),
            (paper := published(row)) and format_score(headline, paper.mean, paper.deviation),
            protocol_differences(row),
        ]
        for row, parts in zip(rows, recipes, strict=True)
    ]
    columns = ["network", "parameters", score_title(headline), "seeds", *map(score_title, others)]
    notes = [f"Recipe of all rows: {'; '.join(shared)}"] * bool(shared)
    notes += ["Dice is here the mean over cases, each counted once."] * (rows[0].by_case and headline == "dice")
    notes += [fairness(rows)] * (len(rows) > 1 and any(row.terms or row.baseline for row in rows))
    notes += dict.fromkeys(warning for row in rows for warning in row.warnings)
    return Table(title, [*columns, "recipe", "paper", "differs from the paper"], cells, notes)


def _differences(title: str, rows: list[Row]) -> Table:
    def line(row: Row, name: str) -> list[Any]:
        found = row.differences[name]
        bounds = " to ".join(format_difference(name, bound, unit=False) for bound in found.bounds or ())
        word = (
            {1: "better", -1: "worse", 0: "differs"}[found.sign * goodness(row, name)] if found.sign else "cannot tell"
        )
        return [row.label, score_title(name), format_difference(name, found.difference), bounds, word]

    columns = ["network", "score", "difference", "95 % interval", "verdict"]
    cells = [line(row, name) for row in rows for name in row.differences]
    return Table(f"{title}, against {rows[0].baseline.label if rows[0].baseline else ''}", columns, cells)


def _search(title: str, rows: list[Row]) -> Table:
    cells = [
        [
            row.label,
            " ".join(f"{key}={show(value)}" for key, value in trial.values.items()),
            "failed" if trial.score is None else format_score(row.headline, trial.score),
            "chosen" * trial.chosen,
        ]
        for row in rows
        for trial in (row.terms.trials if row.terms else ())
    ]
    columns = ["network", "try", f"validation {score_title(rows[0].headline)}", "outcome"]
    return Table(f"{title}, search", columns, cells)


def _costs(title: str, rows: list[Row]) -> Table:
    def seconds(row: Row, key: str) -> float | None:
        return None if (value := row.median(key)) is None else round(value, 1)

    cells = [
        [
            row.label,
            (steps := row.median("steps")) and round(steps),
            row.first["epochs"],
            seconds(row, "training_seconds"),
            seconds(row, "inference_seconds"),
            (paper := published(row)) and paper.inference_seconds,
            "; ".join(sorted({machine.describe(record["hardware"]) for record in row.records})),
        ]
        for row in rows
    ]
    times = ["training (s)", "test set inference (s)", "paper, on its hardware (s)"]
    return Table(f"{title}, time", ["network", "steps", "epochs", *times, "hardware"], cells)


def _parameters(rows: list[Row]) -> Table:
    types = list(dict.fromkeys(name for row in rows for name in row.first["parameters_by_type"]))
    cells = {
        (row.label, *(row.first["parameters_by_type"].get(name) for name in types), row.first["parameters"]): None
        for row in rows
    }
    return Table("Parameters by type", ["network", *types, "total"], [list(row) for row in cells])


def make_tables(results: Results) -> list[Table]:
    sections = results.sections.items()
    tables = [make(title, rows) for title, rows in sections for make in (_scores, _differences)]
    tables += [make(title, rows) for make in (_costs, _search) for title, rows in sections]
    tables.append(_parameters([row for _, rows in sections for row in rows]))
    return [table.without_empty_columns() for table in tables if table.rows]


def flat_table(results: Results) -> Table:
    """Every row of every section, as numbers, for a spreadsheet or W&B."""
    rows = [_flat(title, row) for title, rows in results.sections.items() for row in rows]
    return Table(results.title, list(rows[0]), [list(row.values()) for row in rows])


def _flat(title: str, row: Row) -> dict[str, Any]:
    paper, found = published(row), row.differences.get(row.headline)
    low, high = (found and found.bounds) or (None, None)
    return {
        "data": title,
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
        "recipe": "; ".join(recipe(row)),
        "baseline": row.baseline and row.baseline.label,
        "difference": found and found.difference,
        "low": low,
        "high": high,
        "averaged_over": "cases" if row.by_case or row.headline == "error" else "pixels",
        "steps": (steps := row.median("steps")) and round(steps),
        "training_seconds": row.median("training_seconds"),
    }
