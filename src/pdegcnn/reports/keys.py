"""A run's config as flat keys, which label its row and are the axes of its figures."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from pdegcnn.common.parts import is_part
from pdegcnn.common.schema import flatten, show

CODE = "code"  # not a config key: it tells apart runs of one config whose plugin or part was edited

_TITLES = {
    "model.alpha": "α",
    "optim.lr": "learning rate",
    "optim.gamma": "learning rate decay",
    "optim.l2": "L2 penalty",
    "data.train_images": "training images",
    "data.root": "dataset",
    "data.seed": "seed of the split",
    "trainer.max_epochs": "epochs",
    "training_seconds": "training time (s)",
    "inference_seconds": "inference time (s)",
}


class Keys(NamedTuple):
    """The config of a run, or of a row of runs."""

    config: dict[str, Any]  # the flat keys that it uses
    unused: frozenset[str]  # the keys that its layer, architecture or task never reads


def expand_parts(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give each argument of a part a key of its own, as it is typed in an override.

    {"loss": {"_target_": "a", "weight": 2}} becomes {"loss": "a", "loss.weight": 2}.
    """
    expanded = {}
    for key, value in settings.items():
        if is_part(value):
            arguments = {name: argument for name, argument in value.items() if name != "_target_"}
            expanded[key] = value["_target_"]
            expanded |= expand_parts(flatten(arguments, f"{key}."))
        else:
            expanded[key] = value
    return expanded


def is_among(key: str, keys: Collection[str]) -> bool:
    """Return whether `key` is one of `keys`, or lies in a section that is."""
    return any(key == other or key.startswith(f"{other}.") for other in keys)


def without(config: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Return a flat config without the given keys and sections."""
    sections = tuple(f"{key}." for key in keys)
    return {key: value for key, value in config.items() if key not in keys and not key.startswith(sections)}


def varying_keys(members: Collection[Keys]) -> dict[str, Counter[str]]:
    """Return the keys in which the members differ, each with how many members have each value.

    A member that does not use a key is not counted for it. One that merely lacks the key counts as null.
    """
    values: dict[str, list[Any]] = defaultdict(list)
    for member in members:
        for key, value in member.config.items():
            values[key].append(value)
    unused_sets = Counter(member.unused for member in members)
    varying = {}
    for key, found in values.items():
        users = sum(count for unused, count in unused_sets.items() if not is_among(key, unused))
        found += [None] * (users - len(found))
        if found.count(found[0]) < len(found):
            varying[key] = Counter(map(show, found))
    return varying


def key_title(key: str, others: Iterable[str] = ()) -> str:
    """Return a key's name for a figure or a table. It is longer if one of `others` ends in the same word."""
    if key in _TITLES:
        return _TITLES[key]
    words = key.split(".")
    ambiguous = any(other != key and other.rpartition(".")[2] == words[-1] for other in others)
    return " ".join(words[-2:] if ambiguous else words[-1:]).replace("_", " ")


def value_title(value: Any) -> str:
    """Return a value as a figure or a table shows it."""
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        return " + ".join(value)
    return "none" if value is None else show(value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def sort_key(value: Any) -> tuple[float, str]:
    """Order numbers by their size, and anything else by its text."""
    return (value, "") if is_number(value) else (0, value_title(value))
