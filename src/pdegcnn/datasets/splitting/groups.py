"""Finds groups: cases that must stay on one side of a split, such as the slices of one patient."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import scipy

from pdegcnn.datasets.cases import Case, Layout, group_by
from pdegcnn.datasets.files.listing import normalize_name, shared_start, stem
from pdegcnn.datasets.layouts.roles import PATIENT, SOURCES, role_named
from pdegcnn.datasets.layouts.splits import SplitNames, is_plain, words
from pdegcnn.datasets.layouts.table import is_binary
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.errors import InputError

Groups = dict[Case, str]
_COLUMNS = (*SOURCES, "pid", "case", "study", "exam", "specimen", "slide", "video", "series", "lesion")
_ID = re.compile(r"(.* )?u?id|index|unnamed \d+|fold")
_FEWEST_NUMBERED, _FEWEST_NAMED = 3, 4  # fewer folders or prefixes than this are more likely sites or kinds


def find_groups(layout: Layout, key: Any) -> tuple[Groups, str]:
    """Returns each case's group by `key`, which is data.groups, or else by a guess; and their source in words."""
    if key is None:
        return _guess(layout)
    cases = layout.cases
    if key == "none":
        return {}, ""
    if key == "folder":
        return {case: "/".join(_folders(layout, case)) or "." for case in cases}, "their folders"
    if type(key) is int and key > 0:
        runs = {}
        for split, members in layout.splits.items():
            for index, case in enumerate(sorted(members, key=lambda case: natural_key(layout.id_of(case)))):
                runs[case] = f"{split} run {index // key}".removeprefix("train ")
        return runs, f"runs of {key}"
    if heading := next((name for name in layout.columns if normalize_name(name) == normalize_name(str(key))), None):
        return _column(layout, heading), f"the column {heading}"
    return _by_pattern(layout, key), f"{key} in their names"


def natural_key(name: str) -> list[tuple[int, str]]:
    """Returns a natural sort key, by which 9.png comes before 10.png."""
    return [(int(number or 0), text) for number, text in re.findall(r"(\d+)|(\D+)", name)]


def _column(layout: Layout, heading: str) -> Groups:
    """Returns the groups in a CSV's column. Cells that differ only in case or spaces are one group."""
    cells, spellings = layout.columns[heading], dict[str, str]()
    stated = (case for case in layout.cases if cells.get(case))
    return {case: spellings.setdefault(" ".join(normalize_name(cells[case]).split()), cells[case]) for case in stated}


def _by_pattern(layout: Layout, key: Any) -> Groups:
    """Returns the groups that a regular expression finds in the file names, or else in the paths."""
    columns = f", one of the columns {list_in_words(layout.columns, 8)}" if layout.columns else ""
    forms = rf"It takes folder, none{columns}, the length of a run, or a regular expression such as 'patient\d+'."
    try:
        pattern = re.compile(key)
    except (re.error, TypeError):
        raise InputError(f"data.groups is {key}. {forms}") from None
    found = {case: pattern.search(stem(case.image)) or pattern.search(layout.id_of(case)) for case in layout.cases}
    groups = {case: "_".join(filter(None, match.groups())) or match[0] for case, match in found.items() if match}
    if missed := [layout.id_of(case) for case in found if not groups.get(case)]:
        raise InputError(f"data.groups is {key}, which finds nothing in the name of {list_in_words(missed)}. {forms}")
    return groups


def _folders(layout: Layout, case: Case) -> tuple[str, ...]:
    """Returns the folders of a case that name neither its split nor its role nor its class."""
    names = [name for name in Path(layout.id_of(case)).parts[:-1] if name not in ("..", case.category)]
    return tuple(name for name in names if PATIENT.search(name) or not _is_structure(name))


@lru_cache(4096)
def _is_structure(folder: str) -> bool:
    return bool(SplitNames()(folder)) or (is_plain(folder) and role_named(folder) == "image")


def _guess(layout: Layout) -> tuple[Groups, str]:
    """Returns a CSV's `group` column, or else the first candidate that gives enough groups of several cases."""
    heading = _heading(layout, "group")
    stated = _column(layout, heading) if heading else {}
    # A `group` such as "control" or "treated" is the class, and nothing to hold out together.
    if stated and not _are_classes(stated):
        return stated, f"the column {heading}"
    split_of = {case: split for split, cases in layout.splits.items() for case in cases}
    too_few = None
    for groups, source, fewest in _candidates(layout):
        number = distinct = len(set(groups.values()))
        if fewest > 2:  # a weak source: names such as 1.png recur in each class's and each split's folder by chance
            distinct = len({(name, split_of[case], case.category) for case, name in groups.items()})
        if distinct < len(groups) and number > 1 and not _are_classes(groups):
            if number >= fewest and len({groups.get(case, case) for case in layout.splits.get("train", groups)}) > 1:
                return groups, source
            too_few = too_few or f"{source} ({list_in_words(sorted(set(groups.values())))})"
    if too_few:
        layout.notes.append(f"By {too_few} there are too few groups to hold any out, so none is kept (data.groups).")
    return {}, ""


def _heading(layout: Layout, word: str) -> str | None:
    """Returns the heading that identifies a `word`, such as patient, PatientID or patient_no, but not patient_age."""
    spellings = rf"{word}(id|no|nr|num|number|name|code|uid|instanceuid)?"
    headings = [name for name in layout.columns if re.fullmatch(spellings, "".join(words(name)))]
    # A column "lesion" of 0 and 1 is a target, and does not number lesions.
    findings = [name for name in layout.target_columns if is_binary(layout.columns[name].values())] if headings else []
    return next((name for name in headings if name not in findings), None)


def identifying_columns(layout: Layout, key: Any) -> set[str]:
    """Returns the headings of the columns that hold ids, groups or folds. `key` is data.groups."""
    groups = {_heading(layout, word) for word in ("group", *_COLUMNS)}
    ids = {
        name
        for name in layout.columns
        if _ID.fullmatch(" ".join(words(name))) or normalize_name(name) == normalize_name(str(key))
    }
    return ids | {name for name in groups if name}


def _are_classes(groups: Groups) -> bool:
    """Returns whether most classes have just one group, so that the groups only repeat the classes."""
    spread = Counter(category for category, _ in {(case.category, name) for case, name in groups.items()})
    return None not in spread and 2 * sum(number > 1 for number in spread.values()) < len(spread)


def _candidates(layout: Layout) -> Iterator[tuple[Groups, str, int]]:
    """Yields (groups, their source, how many there must be), the most reliable first."""
    for heading in filter(None, (_heading(layout, word) for word in _COLUMNS)):
        yield _column(layout, heading), f"the column {heading}", 2
    named = {case: PATIENT.search(layout.id_of(case)) for case in layout.cases}
    yield {case: normalize_name(match[0]) for case, match in named.items() if match}, "their names", 2

    folders = {case: _folders(layout, case) for case in layout.cases}
    start = len(shared_start(set(folders.values())))
    for depth in range(start + 1, max(map(len, folders.values()), default=0) + 1):
        groups = {case: "/".join(parts[start:depth]) for case, parts in folders.items() if parts[start:]}
        numbered = all(re.search(r"\d", name) for name in groups.values())
        yield groups, "their folders", _FEWEST_NUMBERED if numbered else _FEWEST_NAMED

    # The name up to a number, if something follows that: P07 in P07_12, P07z12 and P07L.
    ends = {case: _starts_of(stem(case.image)) for case in layout.cases}
    for index in range(max(map(len, ends.values()), default=0)):
        yield {case: starts[index] for case, starts in ends.items() if starts[index:]}, "their names", _FEWEST_NUMBERED


def _starts_of(name: str) -> list[str]:
    """Returns the prefixes of a name that end in a number and may identify a patient."""
    return [name[: end.end()] for end in re.finditer(r"\d(?=[-_. ]\w|[LR]$|(?:z|s|slice|frame)\d+$)", name, re.I)]


def merge_groups(layout: Layout, groups: Groups, pairs: list[tuple[Case, Case]]) -> Groups:
    """Returns the groups with those of each pair of cases merged, under the first of their names."""
    links = [[groups.get(case) or layout.id_of(case) for case in pair] for pair in pairs]
    sets = scipy.cluster.hierarchy.DisjointSet(name for link in links for name in link)
    for link in links:
        sets.merge(*link)
    first: dict[str, str] = {}
    for subset in sets.subsets():
        first |= dict.fromkeys(subset, min(subset))
    names = {case: groups.get(case) or layout.id_of(case) for case in layout.cases}
    return groups | {case: first[name] for case, name in names.items() if name in first}


def warn_of_divided_groups(layout: Layout, groups: Groups, source: str) -> Iterator[str]:
    """Yields a warning if a group has cases in several splits."""
    sides = group_by([(s, c) for s, cases in layout.splits.items() for c in cases], lambda pair: groups.get(pair[1]))
    divided = [name for name, pairs in sides.items() if name and len({split for split, _ in pairs}) > 1]
    if divided:
        yield (
            f"{WARNING}the split divides {count(len(divided), 'group')} (by {source}: "
            f"{list_in_words(sorted(divided))}), so the "
            "scores are too high. If those are no groups, set data.groups=none."
        )
