"""What the tables hold. A cell is text, a number or None."""

import functools
import statistics
from dataclasses import dataclass
from typing import Any

from pdegcnn.common import machine
from pdegcnn.common.schema import show
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import essentials
from pdegcnn.reports.paper import PAPER, SEEDS
from pdegcnn.reports.records import Results, Row

SCORE_TITLES = {
    "dice": "Dice",
    "error": "error",
    "dice_mean": "mean Dice",
    "dice_fov": "Dice in FOV",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "turned/dice": "Dice, turned",
    "turned/error": "error, turned",
    "turned/auc": "AUC, turned",
}
_PARTS = ("model.network", "weights", "loss", "optim.optimizer", "optim.scheduler", "data.augment", "trainer.callbacks")


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Any]]

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.columns)) if any(row[i] not in (None, "") for row in self.rows)]
        return Table(self.title, [self.columns[i] for i in kept], [[row[i] for i in kept] for row in self.rows])


def format_score(name: str, mean: float, deviation: float | None = None) -> str:
    scale, digits, unit = (100, 2, " %") if name.endswith("error") else (1, 4, "")
    return " ± ".join(f"{value * scale:.{digits}f}" for value in (mean, deviation) if value is not None) + unit


@functools.cache
def _protocol(name: str) -> dict[str, Any]:
    return essentials(load_config(name).as_dict())


def protocol_differences(row: Row) -> str | None:
    """How the row departs from the shipped config of the paper's network, and from its ten seeds."""
    if (name := row.settings["name"]) not in PAPER:
        return None
    protocol, count = _protocol(name), len(row.records)
    skipped = ("data.root", "test", "budget", "trainer.max_epochs", "trainer.accelerator", "data.cache_mb")
    changes = [
        f"{key}={show(value)}"
        for key, value in row.settings.items()
        if key not in skipped and protocol.get(key) != value
    ]
    if row.first["epochs"] != protocol["trainer.max_epochs"]:
        changes.insert(0, f"{row.first['epochs']} of {protocol['trainer.max_epochs']} epochs")
    if count != SEEDS:
        changes.append(f"{count} of {SEEDS} seeds")
    return "; ".join([*([] if row.split == "test" else ["not the test set"]), *changes])


def recipe(row: Row) -> str:
    """The parts that the row names and its label does not, and what selected its weights or ended it."""
    named = [(key, value) for key, value in row.settings.items() if value and key.startswith(_PARTS)]
    remarks = [f"{key}={show(value)}" for key, value in named if f" {key}=" not in row.label]
    if row.first.get("kept_by"):
        epochs = ", ".join(str(record["kept_epoch"]) for record in row.records)
        remarks.append(f"kept the best epoch by {row.first['kept_by']} ({epochs})")
    if stopped := [str(record["epochs"]) for record in row.records if record.get("stopped_early")]:
        remarks.append(f"stopped early (epoch {', '.join(stopped)})")
    return "; ".join(remarks)


def _scores(title: str, rows: list[Row]) -> Table:
    headline = rows[0].headline
    others = [name for name in SCORE_TITLES if name != headline]
    others += dict.fromkeys(name for row in rows for name in row.first[row.split] if name.startswith("dice/"))
    titles = (SCORE_TITLES.get(name) or name.replace("dice/", "Dice of ", 1) for name in others)
    columns = ["network", "parameters", SCORE_TITLES[headline], "seeds", *titles]
    cells = []
    for row in rows:
        published = PAPER.get(row.settings["name"]) if row.split == "test" else None
        cells.append(
            [
                row.label,
                row.first["parameters"],
                format_score(headline, row.mean(), row.deviation()),
                len(row.records),
                *(format_score(name, row.mean(name)) if row.scores(name) else None for name in others),
                recipe(row),
                published and format_score(headline, published.mean, published.deviation),
                protocol_differences(row),
            ]
        )
    return Table(title, [*columns, "recipe", "paper", "differs from the paper"], cells)


def _costs(title: str, rows: list[Row]) -> Table:
    def seconds(row: Row, key: str) -> float | None:
        values = [record[key] for record in row.records if record[key] is not None]
        return round(statistics.median(values), 1) if values else None

    cells = [
        [
            row.label,
            row.first["epochs"],
            seconds(row, "seconds"),
            seconds(row, "inference_seconds"),
            PAPER[name].inference_seconds if (name := row.settings["name"]) in PAPER and row.split == "test" else None,
            "; ".join(sorted({machine.describe(record["hardware"]) for record in row.records})),
        ]
        for row in rows
    ]
    columns = ["network", "epochs", "training (s)", "test set inference (s)", "paper, on its hardware (s)", "hardware"]
    return Table(f"{title}, time", columns, cells)


def _parameters(rows: list[Row]) -> Table:
    types = list(dict.fromkeys(name for row in rows for name in row.first["parameters_by_type"]))
    cells = {
        (row.label, *(row.first["parameters_by_type"].get(name) for name in types), row.first["parameters"]): None
        for row in rows
    }
    return Table("Parameters by type", ["network", *types, "total"], [list(row) for row in cells])


def make_tables(results: Results) -> list[Table]:
    tables = [make(title, rows) for make in (_scores, _costs) for title, rows in results.sections.items()]
    tables.append(_parameters([row for rows in results.sections.values() for row in rows]))
    return [table.without_empty_columns() for table in tables]


def flat_table(results: Results) -> Table:
    """Every row of every section, as numbers, for a spreadsheet or W&B."""
    columns = [
        "data",
        "network",
        "parameters",
        "metric",
        "mean",
        "std",
        "seeds",
        "epochs",
        "paper_mean",
        "paper_std",
        "differs_from_paper",
        "recipe",
    ]
    cells = [
        [
            title,
            row.label,
            row.first["parameters"],
            row.headline,
            row.mean(),
            row.deviation(),
            len(row.records),
            row.first["epochs"],
            *PAPER.get(row.settings["name"], (None, None))[:2],
            protocol_differences(row),
            recipe(row),
        ]
        for title, rows in results.sections.items()
        for row in rows
    ]
    return Table(results.title, columns, cells)
