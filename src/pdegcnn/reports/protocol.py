"""Sets a row beside the paper's result, and says how its config departs from the paper's protocol."""

import functools
from typing import Any

from pdegcnn.common.parts import targets
from pdegcnn.common.schema import show
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import result_settings
from pdegcnn.reports.keys import without
from pdegcnn.reports.paper import PUBLISHED, SEEDS, Published
from pdegcnn.reports.rows import Row

_NO_DEPARTURE = ("data.root", "test", "budget", "trainer.max_epochs", "trainer.accelerator", "data.cache_mb")


def published(row: Row) -> Published | None:
    """Return the paper's result for this network, if the row's score is measured in the same way."""
    return PUBLISHED.get(row.settings["name"]) if row.split == "test" and not row.by_case else None


def protocol_differences(row: Row) -> str | None:
    """Return how the row departs from the shipped config of the paper's network, or None if it is no such network."""
    if row.settings["name"] not in PUBLISHED:
        return None
    protocol, changes = _protocol(row.settings["name"]), []
    if row.split != "test":
        changes.append("not the test set")
    if row.first["epochs"] != protocol["trainer.max_epochs"]:
        changes.append(f"{row.first['epochs']} of {protocol['trainer.max_epochs']} epochs")
    for key, value in without(row.settings, {*_NO_DEPARTURE, *row.unused}).items():
        if protocol.get(key) != value and not _only_saves_checkpoints(value):
            changes.append(f"{key}={show(value)}")
    if len(row.seeds) != SEEDS:
        changes.append(f"{len(row.seeds)} of {SEEDS} seeds")
    return "; ".join(changes)


@functools.cache
def _protocol(name: str) -> dict[str, Any]:
    return result_settings(load_config(name).as_dict())


def _only_saves_checkpoints(setting: Any) -> bool:
    return {name.rpartition(".")[2] for name in targets(setting)} == {"ModelCheckpoint"}
