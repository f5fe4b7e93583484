"""A network is trained once along an axis that it does not use, since the runs would be the same."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable

from pdegcnn.sweeps.grid import Point
from pdegcnn.sweeps.runs import SweepRun

_NETWORK_KEYS = ("model.layer", "model.architecture", "model.network", "model.options.terms")
_ADVICE = {"model.alpha": "α belongs to dilation and erosion, which folder/cde6 and folder/tuned have."}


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
        point = Point(first.point.config, [detail for detail in first.point.details if _key(detail) not in keys])
        kept.append(dataclasses.replace(first, point=point))
        notes += unused_notes(point, keys, "it is trained once for all its values, and is in no plot against it")
    return kept, notes


def unused_notes(point: Point, keys: Iterable[str], consequence: str) -> list[str]:
    """Return a warning for each of `keys`, which the network of `point` does not use."""
    network = " ".join([point.config.name, *(each for each in point.details if _key(each) in _NETWORK_KEYS)])
    return [
        f"Warning: {network} does not use {key}, so {consequence}. {_ADVICE.get(key, '')}".rstrip()
        for key in sorted(keys)
    ]


def _key(detail: str) -> str:
    return detail.partition("=")[0]
