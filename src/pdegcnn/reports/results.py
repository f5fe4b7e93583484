"""From the runs below a folder to sections of rows."""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pdegcnn.common.files import read_json
from pdegcnn.common.schema import show
from pdegcnn.errors import InputError, summarize
from pdegcnn.reports import budget, sources
from pdegcnn.reports.differences import find_baselines, set_against
from pdegcnn.reports.paper import PUBLISHED
from pdegcnn.reports.records import Record, read_record
from pdegcnn.reports.rows import Row
from pdegcnn.training.folder import RunFolder

T = TypeVar("T")
MANIFEST, MANIFEST_VERSION = "sweep.json", 1
_PREFACE = "preface.md"


@dataclass
class Results:
    folder: Path
    sections: dict[str, list[Row]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # about what is missing from the tables
    unreadable: list[str] = field(default_factory=list)
    missing: int = 0  # how many of the sweeps' runs have failed or not run

    @property
    def title(self) -> str:
        return self.folder.resolve().name

    @property
    def preface(self) -> str:
        """Markdown, in place of the title."""
        path = self.folder / _PREFACE
        return path.read_text("utf-8-sig", "replace").strip() + "\n" if path.is_file() else ""


def read_results(folder: Path, baseline: str | None = None) -> Results:
    """The baseline is by default the sweep's own, if it has one."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    results = Results(folder)
    stored = _read_all(results, budget.FILE_NAME, budget.SweepBudget.read)
    records = _scored_records(results, stored)
    results.sections = _sections(records, stored, results)
    missing = [remark for found in _read_all(results, MANIFEST, _missing_runs).values() for remark in found]
    results.remarks, results.missing = results.remarks + missing, len(missing)
    if not results.sections:
        problems = results.unreadable + results.remarks
        raise InputError("\n  ".join([f"There is no finished run (result.json) in {folder}.", *problems]))

    own = {folder / run for run in stored.get(folder, budget.SweepBudget()).baseline}
    baselines = find_baselines(results.sections, baseline) if baseline else _rows_with(own, results.sections)
    for title, rows in results.sections.items():
        by_case = (title in baselines or rows[0].first.fold is not None) and all(row.cases for row in rows)
        for row in rows:
            row.by_case, row.warnings = by_case, sources.warnings(row.first, row.split)
        if title in baselines:
            results.remarks += set_against(rows, baselines[title])
        elif baseline or own:
            results.remarks.append(f"{title} has no finished run of the baseline, so its rows are not set against it.")
    results.remarks += [problem for record in records for problem in record.problems]
    return results


def _rows_with(folders: set[Path], sections: dict[str, list[Row]]) -> dict[str, Row]:
    return {
        title: row
        for title, rows in sections.items()
        for row in rows
        if any(record.folder.path in folders for record in row.records)
    }


def _read_all(results: Results, name: str, read: Callable[[Path], T]) -> dict[Path, T]:
    """From each folder that has a file of this name. One that is damaged costs no other."""
    found = {}
    for path in sorted(results.folder.rglob(name)):
        try:
            found[path.parent] = read(path.parent)
        except InputError as error:
            results.unreadable.append(str(error))
    return found


def _scored_records(results: Results, stored: dict[Path, budget.SweepBudget]) -> list[Record]:
    records = []
    for folder, record in _read_all(results, "result.json", lambda path: read_record(RunFolder(path))).items():
        if folder.parent.name == budget.TRIALS and folder.parent.parent in stored:
            continue
        if record["test"] or record["validation"]:
            records.append(record)
        else:
            results.remarks.append(f"{folder.relative_to(results.folder)} was not scored.")
    return records


def _sections(records: list[Record], stored: dict[Path, budget.SweepBudget], results: Results) -> dict[str, list[Row]]:
    """A run that has both a fold and a test set is in a section for each."""
    rows: dict[tuple[str, str, str], Row] = {}
    terms_of = {sweep / run: row for sweep, found in stored.items() for row in found.rows.values() for run in row.runs}
    roots: dict[str, str] = {}  # a copy of a set goes by the first one's name
    for record, data in sources.identities(records).items():
        settings = {key: value for key, value in record.settings.items() if key not in ("seed", "data.fold")}
        settings["data.root"] = roots.setdefault(data, settings["data.root"])
        splits = [split for split in ("test", "validation") if record[split]]
        for split in splits if record.fold is not None else splits[:1]:
            row = rows.setdefault((data, split, json.dumps(settings, sort_keys=True)), Row(settings, split))
            row.terms = row.terms or terms_of.get(record.folder.path)
            if record.fold in [other.fold for other in row.seeds.setdefault(record["seed"], [])]:
                name = record.folder.path.relative_to(results.folder)
                results.remarks.append(f"{name} repeats a seed of the same config on the same data, and is left out.")
                break
            row.seeds[record["seed"]].append(record)

    titled: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for (data, split, _), row in sorted(rows.items(), key=lambda item: _order(item[1])):
        titled[sources.title(row.settings, split)][data].append(row)
    sections = {}
    for title, sets in titled.items():
        distinctions = sources.distinctions({data: members[0].first for data, members in sets.items()})
        for data, members in sets.items():
            sections[f"{title} ({distinctions[data]})" if len(sets) > 1 else title] = members
            _label(members)
            results.remarks += [remark for row in members for remark in _keep_whole_seeds(row)]
    results.remarks = list(dict.fromkeys(results.remarks))
    return sections


def _keep_whole_seeds(row: Row) -> list[str]:
    """So that every case counts as often as any other, a seed that lacks one of the row's folds is left out."""
    folds = {seed: {record.fold for record in records} for seed, records in row.seeds.items()}
    most, remarks = max(folds.values(), key=len), []
    for seed in [seed for seed in folds if folds[seed] != most]:
        del row.seeds[seed]
        remarks.append(f"{row.label} seed={seed} lacks folds that another seed has, and is left out.")
    if len(most) < (row.settings["data.folds"] or 0):
        remarks.append(f"{row.label} has only {len(most)} of its {row.settings['data.folds']} folds.")
    return remarks


def _missing_runs(sweep: Path) -> list[str]:
    if sweep.name == budget.TRIALS:
        return []
    try:
        runs = read_json(sweep / MANIFEST, MANIFEST_VERSION)["runs"]
        missing = [run for run in runs if not (sweep / run["folder"] / "result.json").exists()]
        return [f"{run['label']}: {'failed' if run['failed'] else 'not run'}." for run in missing]
    except (KeyError, TypeError) as error:
        raise InputError(f"{sweep / MANIFEST} is not a whole sweep record. {summarize(error)}") from None


def _order(row: Row) -> tuple[Any, ...]:
    """The nearest to the paper's protocol first, and its networks in its order."""
    name = row.settings["name"]
    angles = row.settings["data.rotation"], row.settings["data.test_rotation"] or 0
    section = row.split != "test", -row.settings["budget"], angles
    values = [
        (key, value if isinstance(value, int | float) else 0, str(value)) for key, value in sorted(row.settings.items())
    ]
    return section, list(PUBLISHED).index(name) if name in PUBLISHED else len(PUBLISHED), name, values


def _label(rows: list[Row]) -> None:
    """The config's name, and whatever sets the row apart from others of that name."""
    for row in rows:
        namesakes = [other for other in rows if other.settings["name"] == row.settings["name"]]
        distinct = all(a.given != b.given for a in namesakes for b in namesakes if a is not b)
        own, *others = (each.given if distinct else each.settings for each in (row, *namesakes))
        varying = [key for key, value in own.items() if any(other.get(key) != value for other in others)]
        if len(varying) > 2:  # then only where it departs from most of them, to keep it short
            varying = [key for key in varying if 2 * sum(o.get(key) == own[key] for o in others) <= len(others)]
        row.label = " ".join([row.settings["name"], *(f"{key}={show(own[key])}" for key in varying)])
