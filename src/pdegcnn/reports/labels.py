"""Names the rows of a section by what sets them apart."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from pdegcnn.common.schema import digest, show
from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.reports.keys import CODE, Keys, key_title, value_title, varying_keys, without
from pdegcnn.reports.rows import Row


def label_rows(rows: list[Row]) -> None:
    """Set each row's `label` and `title`: its name, and the keys in which it differs from others of that name."""
    for row, details in _details(rows, lambda row: row.settings["name"]).items():
        row.label = " ".join([row.settings["name"], *(f"{key}={show(value)}" for key, value in details.items())])
    for row, title in titles(rows).items():
        row.title = title


def titles(rows: Sequence[Row], ignored: Sequence[str] = ()) -> dict[Row, str]:
    """Return each row's name for a figure or a paper. The `ignored` keys are left out, being on the axes."""
    one_name, found = len({row.name for row in rows}) == 1, {}
    for row, details in _details(rows, lambda row: row.name).items():
        words = [f"{key_title(key, details)} = {value_title(v)}" for key, v in details.items() if key not in ignored]
        found[row] = ", ".join(words if one_name and words else [row.name, *words])
    return found


def _details(rows: Sequence[Row], name_of: Callable[[Row], str]) -> dict[Row, dict[str, Any]]:
    """Return for each row the keys and values that tell it from the other rows of its name."""
    details: dict[Row, dict[str, Any]] = {}
    for namesakes in group_by(rows, name_of).values():
        # The shortest form is used that leaves no two rows alike.
        given = [Keys(without(row.given, ["plugins"]), row.unused) for row in namesakes]
        whole = [Keys(row.config, row.unused) for row in namesakes]
        for configs, short in itertools.product((given, whole), (True, False)):
            found = _departures(configs, short)
            if len(set(map(show, found))) == len(found):
                break
        details |= zip(namesakes, found, strict=True)
    return details


def _departures(members: list[Keys], short: bool) -> list[dict[str, Any]]:
    """Return each member's varying keys. With `short`, a long list keeps only those where most members differ."""
    varying, found = varying_keys(members), []
    for member in members:
        own = {key: value for key, value in member.config.items() if key in varying}
        if short and len(own) > 2:
            own = {key: value for key, value in own.items() if 2 * varying[key][show(value)] <= varying[key].total()}
        found.append(own)
    return found


def mark_code_versions(rows: list[Row]) -> list[Row]:
    """Give the key `code` to rows of one name that ran different versions of the user's code. Returns those rows."""
    marked = []
    for namesakes in group_by(rows, lambda row: row.settings["name"]).values():
        edited = _edited_files(namesakes)
        twins = Counter(digest(row.config) for row in namesakes)
        has_twin = [row for row in namesakes if twins[digest(row.config)] > 1]
        for row in namesakes:
            code = row.first["code"] or {}
            if row in has_twin or edited & code.keys():
                row.config[CODE] = digest(code, 6) if code else "unrecorded"
                marked.append(row)
    return marked


def code_notes(rows: list[Row], marked: list[Row]) -> list[str]:
    """Return notes that name the user's files in which the rows of a section differ."""
    notes = []
    for name, versions in group_by(marked, lambda row: row.settings["name"]).items():
        recorded = [row.first["code"] for row in versions if row.first["code"]]
        files = sorted({file for code in recorded for file in code})
        if differing := [file for file in files if len({code.get(file) for code in recorded}) > 1]:
            notes.append(
                f"The runs of {name} used different versions of {list_in_words(differing)}, so they are not pooled."
            )
        if len(recorded) < len(versions):
            notes.append(
                f"Some runs of {name} did not record their code, so they are not pooled with those that used "
                f"{list_in_words(files)}."
            )
    edited = _edited_files(rows)
    if edited and not notes:
        notes.append(f"The rows of {rows[0].section} used different versions of {list_in_words(sorted(edited))}.")
    return notes


def _edited_files(rows: list[Row]) -> set[str]:
    versions = defaultdict(set)
    for row in rows:
        for file, version in (row.first["code"] or {}).items():
            versions[file].add(version)
    return {file for file, found in versions.items() if len(found) > 1}
