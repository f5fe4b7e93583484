"""Groups runs into rows, and rows into a section for each dataset."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdegcnn.datasets.cases import group_by
from pdegcnn.reports import sources
from pdegcnn.reports.budget import RowBudget
from pdegcnn.reports.keys import sort_key, without
from pdegcnn.reports.labels import code_notes, label_rows, mark_code_versions
from pdegcnn.reports.paper import PUBLISHED
from pdegcnn.reports.records import SPLITS, Record
from pdegcnn.reports.rows import Row

_WITHIN_ROW = ("seed", "data.fold")
_PAPER_ORDER = {name: place for place, name in enumerate(PUBLISHED)}
# Runs on one dataset that agree in these keys score the same cases.
_CASE_KEYS = (
    "data.fold",
    "data.batch_size",
    "trainer.devices",
    "trainer.limit_val_batches",
    "trainer.limit_test_batches",
)


def make_sections(
    records: list[Record], budgets: Mapping[Path, RowBudget], folder: Path
) -> tuple[dict[str, list[Row]], list[str]]:
    """Return the rows of each section by its title, and notes on the runs that were left out or kept apart.

    `budgets` is by the runs' folders, and the notes name those relative to `folder`.
    """
    identities = sources.identities(records)
    _mark_folds(identities)
    _drop_unused_keys(records)
    _find_short_case_files(identities)
    datasets, notes = _make_rows(identities, budgets, folder)

    titled: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(datasets, key=_order):
        titled[sources.title(row.settings, row.split)][datasets[row]].append(row)
    sections = {}
    for title, by_dataset in titled.items():
        if len(by_dataset) == 1:
            sections[title] = next(iter(by_dataset.values()))
            continue
        distinctions = sources.distinctions({dataset: rows[0].first for dataset, rows in by_dataset.items()})
        sections |= {f"{title} ({distinctions[dataset]})": rows for dataset, rows in by_dataset.items()}

    for title, rows in sections.items():
        marked = mark_code_versions(rows)
        label_rows(rows)
        for row in rows:
            row.section = title
            notes += _keep_complete_seeds(row)
        notes += code_notes(rows, marked)
    return sections, list(dict.fromkeys(notes))


def _make_rows(
    identities: dict[Record, str], budgets: Mapping[Path, RowBudget], folder: Path
) -> tuple[dict[Row, str], list[str]]:
    """Return each row with its dataset, and notes. A run with a fold and a test set is in a row for each split."""
    rows: dict[tuple[str, str, str], Row] = {}
    roots: dict[str, str] = {}  # a copy of a dataset goes by the first one's name
    notes = []
    for record, identity in identities.items():
        dataset = f"{identity} {record['task']}"
        root = {"data.root": roots.setdefault(dataset, record.settings["data.root"])}
        settings, config = (without(keys, _WITHIN_ROW) | root for keys in (record.settings, record.config))
        network = json.dumps([config, record["code"] or None], sort_keys=True)
        for split in record.splits if record.fold is not None else record.splits[:1]:
            row = rows.setdefault((dataset, split, network), Row(settings, dict(config), record.unused, split))
            row.budget = row.budget or budgets.get(record.folder.path)
            folds = row.seeds.setdefault(record["seed"], [])
            if any(other.fold == record.fold for other in folds):
                name = record.folder.path.relative_to(folder)
                notes.append(f"{name} repeats a seed of the same config on the same data, and is left out.")
                break
            folds.append(record)
    return {row: dataset for (dataset, _, _), row in rows.items()}, notes


def _mark_folds(identities: dict[Record, str]) -> None:
    for peers in group_by(identities, lambda record: identities[record]).values():
        folds = {record.settings["data.fold"] for record in peers}
        for record in peers:
            record.has_other_folds = len(folds) > 1


def _drop_unused_keys(records: list[Record]) -> None:
    """Remove from each run's config the keys that it does not use.

    A run that lists none, as in an earlier release, takes the list of any run that is otherwise equal.
    """

    def signature(record: Record, unused: frozenset[str]) -> str:
        return json.dumps([without(record.config, {*unused, *_WITHIN_ROW}), record["code"]], sort_keys=True)

    listing = group_by([record for record in records if record.unused], lambda record: record.unused)
    unlisted = [record for record in records if not record.unused]
    for unused, witnesses in listing.items():
        signatures = {signature(record, unused) for record in witnesses}
        for record in unlisted:
            if signature(record, unused) in signatures:
                record.unused |= unused
    for record in records:
        record.config = without(record.config, record.unused)


def _find_short_case_files(identities: dict[Record, str]) -> None:
    """Check each cases.csv whose length was not recorded against those of the other runs on the same cases."""

    def scored_cases(record: Record) -> str:
        return json.dumps([identities[record], *(record.settings.get(key) for key in _CASE_KEYS)])

    for peers in group_by(identities, scored_cases).values():
        for split in SPLITS:
            names = {record: [case["case"] for case in record.cases(split)] for record in peers}
            longest = max(names.values(), key=len)
            for record, own in names.items():
                if record["cases"] is None and 0 < len(own) < len(longest) and own == longest[: len(own)]:
                    amount = f"{len(own):,} of the {len(longest):,} {split} cases"
                    record.discard_cases(f"{record.folder.cases} is damaged: it has {amount} that other runs have.")


def _keep_complete_seeds(row: Row) -> list[str]:
    """Leave out a seed that lacks one of the row's folds, so that all cases count equally. Returns notes."""
    folds = {seed: {record.fold for record in records} for seed, records in row.seeds.items()}
    most, notes = max(folds.values(), key=len), []
    for seed in folds:
        if folds[seed] != most:
            del row.seeds[seed]
            notes.append(f"{row.label} seed={seed} lacks folds that another seed has, and is left out.")
    if len(most) < (row.settings["data.folds"] or 0):
        notes.append(f"{row.label} has only {len(most)} of its {row.settings['data.folds']} folds.")
    return notes


def _order(row: Row) -> tuple[Any, ...]:
    """Sort the sections nearest to the paper's protocol first, and the paper's networks in its order."""
    name = row.settings["name"]
    angles = row.settings["data.rotation"], row.settings["data.test_rotation"] or 0
    section = row.split != "test", -row.settings["budget"], angles
    values = [(key, sort_key(value)) for key, value in sorted(row.given.items())]
    return section, _PAPER_ORDER.get(name, len(_PAPER_ORDER)), name, values
