"""Reads all finished runs below a folder."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from pdegcnn.common.files import read_json
from pdegcnn.errors import InputError, summarize
from pdegcnn.reports import budget, sources
from pdegcnn.reports.differences import compare_with_baseline, find_baselines, keep_common_cases
from pdegcnn.reports.grouping import make_sections
from pdegcnn.reports.records import SPLITS, Record, read_record
from pdegcnn.reports.rows import Row
from pdegcnn.training.folder import RunFolder

if TYPE_CHECKING:
    import pandas as pd

    from pdegcnn.reports.frames import Frames

T = TypeVar("T")
MANIFEST, MANIFEST_VERSION = "sweep.json", 1
_PREFACE = "preface.md"


@dataclass(repr=False, eq=False)
class Results:
    """The finished runs below `folder`. `runs`, `cases` and `epochs` are pandas frames: see docs/reports.md."""

    folder: Path
    records: list[Record] = field(default_factory=list)
    sections: dict[str, list[Row]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # about what is missing from the tables, or kept apart in them
    unreadable: list[str] = field(default_factory=list)  # why a run's or a sweep's record could not be read
    missing: int = 0  # how many runs have failed, have not run, or have a result.json that cannot be read

    def __repr__(self) -> str:
        return f"<Results of {len(self.records)} runs in {self.folder}: see .runs, .cases and .epochs>"

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A line for each run, with its costs and its final metrics, such as `test/dice`."""
        return self._frames.runs()

    @cached_property
    def cases(self) -> "pd.DataFrame":
        """A line for each run and scored case, with the columns of cases.csv."""
        return self._frames.cases()

    @cached_property
    def epochs(self) -> "pd.DataFrame":
        """A line for each run and epoch, with the columns of metrics.csv."""
        return self._frames.epochs()

    @cached_property
    def _frames(self) -> "Frames":
        from pdegcnn.reports.frames import Frames

        return Frames(self.folder, self.records, self.rows)

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.sections.values() for row in rows]

    @property
    def title(self) -> str:
        return self.folder.resolve().name

    @property
    def preface(self) -> str:
        """The user's Markdown, which takes the place of the title in report.md."""
        path = self.folder / _PREFACE
        return path.read_text("utf-8-sig", "replace").strip() + "\n" if path.is_file() else ""


def load_results(folder: str | Path) -> Results:
    """Load the finished runs anywhere below a folder, as the pandas frames `.runs`, `.cases` and `.epochs`.

    Each config key that varies between the runs is a column of all three. A damaged file is named in a warning.
    """
    results = read_results(Path(folder).expanduser())
    for problem in (*results.unreadable, *(problem for record in results.records for problem in record.problems)):
        warnings.warn(problem, stacklevel=2)
    return results


def read_results(folder: Path, baseline: str | None = None) -> Results:
    """Read the runs below a folder, and compare them with the baseline. That is by default the sweep's own."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    results = Results(folder)
    sweeps = _read_all(results, budget.FILE_NAME, budget.SweepBudget.read)
    _read_records(results, set(sweeps))
    budgets = {sweep / run: row for sweep, found in sweeps.items() for row in found.rows.values() for run in row.runs}
    results.sections, notes = make_sections([record for record in results.records if record.splits], budgets, folder)
    missing = [note for found in _read_all(results, MANIFEST, _missing_runs).values() for note in found]
    results.remarks += notes + missing
    results.missing += len(missing)
    if not results.sections:
        problems = results.unreadable + results.remarks
        raise InputError("\n  ".join([f"There is no finished run (result.json) in {folder}.", *problems]))

    remembered = {folder / run for run in sweeps.get(folder, budget.SweepBudget()).baseline}
    if baseline:
        baselines = find_baselines(results.sections, baseline)
    else:
        baselines = {row.section: row for row in results.rows if any(r.folder.path in remembered for r in row.records)}
    for title, rows in results.sections.items():
        results.remarks += _score_section(rows, baselines.get(title))
        if title not in baselines and (baseline or remembered):
            results.remarks.append(f"{title} has no finished run of the baseline, so its rows are not compared.")
    results.remarks += [problem for record in results.records for problem in record.problems]
    return results


def _score_section(rows: list[Row], baseline: Row | None) -> list[str]:
    """Decide how the rows' scores are averaged, and compare them with the baseline. Returns notes."""

    def has_cases(row: Row) -> bool:
        """A damaged cases.csv must not change how the section is averaged."""
        return bool(row.cases) or any(record.cases_damaged for record in row.records)

    by_case = (baseline is not None or rows[0].first.fold is not None) and all(map(has_cases, rows))
    for row in rows:
        row.by_case, row.warnings = by_case, sources.warnings(row.first, row.split)
    notes = keep_common_cases(rows) if by_case else []
    return notes + compare_with_baseline(rows, baseline) if baseline else notes


def _read_all(results: Results, name: str, read: Callable[[Path], T]) -> dict[Path, T]:
    """Call `read` on each folder that has a file of this name. A damaged file is noted, and the others are read."""
    found = {}
    for path in sorted(results.folder.rglob(name)):
        try:
            found[path.parent] = read(path.parent)
        except InputError as error:
            results.unreadable.append(str(error))
    return found


def _read_records(results: Results, sweeps: set[Path]) -> None:
    """Read every run but the trials of a search."""

    def read(folder: Path) -> Record | None:
        is_trial = folder.parent.name == budget.TRIALS and folder.parent.parent in sweeps
        return None if is_trial else read_record(RunFolder(folder))

    unreadable_before = len(results.unreadable)
    results.records = [record for record in _read_all(results, "result.json", read).values() if record]
    results.missing += len(results.unreadable) - unreadable_before
    for record in results.records:
        name = record.folder.path.relative_to(results.folder)
        if not any(record[split] for split in SPLITS):
            results.remarks.append(f"{name} was not scored.")
        for split in SPLITS:
            if record[split] and split not in record.splits:
                results.remarks.append(f"{name} has no {record['headline']} on its {split} set.")


def _missing_runs(sweep: Path) -> list[str]:
    """Return a note for each run in a sweep's sweep.json that has no result."""
    if sweep.name == budget.TRIALS:
        return []
    try:
        runs = read_json(sweep / MANIFEST, MANIFEST_VERSION)["runs"]
        missing = [run for run in runs if not (sweep / run["folder"] / "result.json").exists()]
        return [f"{run['label']}: {'failed' if run['failed'] else 'not run'}." for run in missing]
    except (KeyError, TypeError) as error:
        raise InputError(f"{sweep / MANIFEST} is not a whole sweep record. {summarize(error)}") from None
