"""Run records, read from a folder and grouped into rows that differ by seed alone."""

import json
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdegcnn.common.files import read_json
from pdegcnn.common.schema import show
from pdegcnn.config.spec import essentials
from pdegcnn.errors import InputError, summarize
from pdegcnn.reports.paper import PAPER
from pdegcnn.training.folder import RESULT_VERSION

MANIFEST, MANIFEST_VERSION = "sweep.json", 1
_PREFACE = "preface.md"
HEADLINES = {"segmentation": "dice", "classification": "error"}
_DATA_NAMES = {"drive": "DRIVE", "synthetic": "Synthetic vessels", "rotnist": "Digits"}
_FIELDS = {"name": str, "seed": int, "parameters": int, "epochs": int, "parameters_by_type": dict, "history": list}


@dataclass
class Row:
    """The runs of one config."""

    settings: dict[str, Any]
    records: list[dict[str, Any]] = field(default_factory=list)
    label: str = ""

    @property
    def first(self) -> dict[str, Any]:
        return self.records[0]

    @property
    def split(self) -> str:
        return "test" if self.first["test"] else "validation"

    @property
    def headline(self) -> str:
        return HEADLINES[self.first["task"]]

    def scores(self, name: str | None = None) -> list[float]:
        return [
            scores[key] for record in self.records if (key := name or self.headline) in (scores := record[self.split])
        ]

    def mean(self, name: str | None = None) -> float:
        return statistics.fmean(self.scores(name))

    def deviation(self, name: str | None = None) -> float | None:
        """The sample standard deviation, which one seed does not have."""
        return statistics.stdev(self.scores(name)) if len(self.scores(name)) > 1 else None

    @property
    def section(self) -> str:
        """Rows are compared only on the same data and budget."""
        settings = self.settings
        title = _DATA_NAMES.get(settings["data.kind"], settings["data.root"])
        if settings["data.module"]:
            title = " ".join(filter(None, (show(settings["data.module"]), settings["data.root"])))
        elif settings["data.kind"] == "rotnist":
            trained, tested = settings["data.rotation"], settings["data.test_rotation"]
            title += f", {_pose(trained)}"
            if self.split == "test" and tested not in (None, trained):
                title += f" in training and {_pose(tested)} in the test"
        budget = settings["budget"]
        return f"{title}: {self.split} set" + (f", {budget * 100:.3g} % of the epochs" if budget != 1 else "")


def _pose(rotation: float) -> str:
    return f"rotated by ±{rotation:g}°" if rotation else "upright"


@dataclass
class Results:
    title: str
    sections: dict[str, list[Row]]
    remarks: list[str]  # about runs that are missing from the tables
    unreadable: list[str]
    preface: str = ""  # Markdown, in place of the title


def read_results(folder: Path) -> Results:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    rows: dict[str, Row] = {}
    remarks, unreadable = [], []
    for path in sorted(folder.rglob("result.json")):
        try:
            record, settings = _read_record(path)
        except InputError as error:
            unreadable.append(str(error))
            continue
        name = path.parent.relative_to(folder)
        if not (record["test"] or record["validation"]):
            remarks.append(f"{name} was not scored.")
            continue
        row = rows.setdefault(json.dumps([settings, bool(record["test"])], sort_keys=True), Row(settings))
        if any(other["seed"] == record["seed"] for other in row.records):
            remarks.append(f"{name} repeats a seed of the same config, and is left out.")
        else:
            row.records.append(record)
    for path in sorted(folder.rglob(MANIFEST)):
        try:
            remarks += _missing_runs(path)
        except InputError as error:
            unreadable.append(str(error))
    if not rows:
        raise InputError("\n  ".join([f"There is no finished run (result.json) in {folder}.", *unreadable, *remarks]))

    sections = defaultdict(list)
    for row in sorted(rows.values(), key=_order):
        sections[row.section].append(row)
    for members in sections.values():
        _label(members)
    preface = folder / _PREFACE
    text = preface.read_text("utf-8-sig", "replace").strip() + "\n" if preface.is_file() else ""
    return Results(folder.resolve().name, dict(sections), remarks, unreadable, text)


def _read_record(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    record = read_json(path, RESULT_VERSION)
    try:
        for key, kind in _FIELDS.items():
            if not isinstance(record[key], kind):
                raise TypeError(f"{key} is not of type {kind.__name__}")
        for split in ("test", "validation"):
            if record[split]:
                record[split] = {name: float(value) for name, value in record[split].items()}
                record[split][HEADLINES[record["task"]]]
        record["hardware"]["gpu"], float(record["seconds"]), record["inference_seconds"]
        settings = {key: value for key, value in essentials(record["config"]).items() if key != "seed"}
        settings["budget"], settings["data.rotation"] = float(settings["budget"]), float(settings["data.rotation"])
        if settings["data.test_rotation"] is not None:
            settings["data.test_rotation"] = float(settings["data.test_rotation"])
        return record, settings
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a whole run record. {summarize(error)}") from None


def _missing_runs(manifest: Path) -> list[str]:
    try:
        runs = read_json(manifest, MANIFEST_VERSION)["runs"]
        missing = [run for run in runs if not (manifest.parent / run["folder"] / "result.json").exists()]
        return [f"{run['label']}: {'failed' if run['failed'] else 'not run'}." for run in missing]
    except (KeyError, TypeError) as error:
        raise InputError(f"{manifest} is not a whole sweep record. {summarize(error)}") from None


def _order(row: Row) -> tuple[Any, ...]:
    """The nearest to the paper's protocol first, and its networks in its order."""
    name = row.settings["name"]
    angles = row.settings["data.rotation"], row.settings["data.test_rotation"] or 0
    section = row.split != "test", -row.settings["budget"], angles
    values = [
        (key, value if isinstance(value, int | float) else 0, str(value)) for key, value in sorted(row.settings.items())
    ]
    return section, list(PAPER).index(name) if name in PAPER else len(PAPER), name, values


def _label(rows: list[Row]) -> None:
    """The config's name, and whatever sets the row apart from others of that name."""
    for row in rows:
        others = [other.settings for other in rows if other.settings["name"] == row.settings["name"]]
        varying = [key for key, value in row.settings.items() if any(other.get(key) != value for other in others)]
        if len(varying) > 2:  # then only where it departs from most of them, to keep it short
            varying = [
                key
                for key in varying
                if show(row.settings[key]) != statistics.mode(show(other.get(key)) for other in others)
            ]
        row.label = " ".join([row.settings["name"], *(f"{key}={show(row.settings[key])}" for key in varying)])
