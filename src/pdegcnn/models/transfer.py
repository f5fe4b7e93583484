"""Starts a network from trained weights."""

import dataclasses
import hashlib
from typing import Any

from pdegcnn.common.schema import flatten, show
from pdegcnn.errors import InputError
from pdegcnn.models.networks import Network
from pdegcnn.models.weights import read_weights

# These may differ without changing what the weights mean, or else they get a new stem or head.
_FREE = ("dropout", "dropout_after", "in_channels", "classes", "mask_classes", "size_multiple", "initial_velocity")


def start_from(network: Network, source: str, classes: list[str] | None) -> dict[str, Any]:
    """Load what fits, and return the weights' digest, and notes on what was new or different."""
    stored, own = read_weights(source), network.state_dict()
    then, now = (flatten(dataclasses.asdict(spec)) for spec in (stored.spec, network.spec))
    changed = [key for key in then | now if then.get(key) != now.get(key) and key not in _FREE]
    settings = " ".join(f"model.{key}={show(then.get(key))}" for key in changed)
    layers = [name for name, module in network.named_modules() if list(module.parameters(recurse=False))]

    new, notes = [], []
    if (channels := stored.spec.stem_channels) != network.spec.stem_channels:
        new.append(f"{layers[0]}." if network.spec.network else "stem.")
        notes.append(f"The stem is new: the weights take {channels} channels, and not {network.spec.stem_channels}.")
    # One logit has no names to get wrong.
    renamed = network.spec.outputs > 1 and classes and stored.facts.classes not in ([], classes)
    if stored.spec.outputs != network.spec.outputs or renamed:
        new.append(f"{layers[-1]}.")
        notes.append("The head is new: the weights are for other classes than the data has.")

    kept = {key: value for key, value in stored.state.items() if not key.startswith(tuple(new))}
    wanted = {key: value.shape for key, value in own.items() if not key.startswith(tuple(new))}
    if misfits := sorted(key for key in kept | wanted if key not in kept or kept[key].shape != wanted.get(key)):
        advice = f" They were trained with {settings}." if changed else ""
        raise InputError(f"weights={source} do not fit this network, first at {misfits[0]}.{advice}")
    network.load_state_dict(own | kept)
    if changed:
        notes.append(f"The weights were trained with other settings: {settings}.")
    return {"sha256": hashlib.sha256(stored.path.read_bytes()).hexdigest(), "notes": notes}
