"""A network is trained once along an axis that it does not use, since its runs would all be the same."""

import dataclasses
from collections import defaultdict

from pdegcnn.sweeps.grid import GridPoint
from pdegcnn.sweeps.runs import SweepRun


def merge_along_unused_axes(runs: list[SweepRun]) -> tuple[list[SweepRun], list[str]]:
    """Return the first of any runs that differ only in keys that their network does not use, and notes that say so."""
    axes = {_key(detail) for run in runs for detail in run.point.details}
    alike: dict[str, list[SweepRun]] = defaultdict(list)
    for run in runs:
        alike[run.point.config.fingerprint(*(axes & run.unused_keys))].append(run)
    kept, notes = [], []
    for first, *others in alike.values():
        differing = {detail for other in others for detail in set(other.point.details) ^ set(first.point.details)}
        keys = set(map(_key, differing)) & first.unused_keys
        point = GridPoint(first.point.config, [detail for detail in first.point.details if _key(detail) not in keys])
        kept.append(dataclasses.replace(first, point=point))
        for key in sorted(keys):
            notes.append(f"{point.row} is trained once for all values of {key}, and is in no plot against it.")
    return kept, notes


def _key(detail: str) -> str:
    return detail.partition("=")[0]
