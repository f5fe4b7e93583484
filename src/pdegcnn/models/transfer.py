"""Starts a network from trained weights."""

import dataclasses
import hashlib
from typing import Any

import torch

from pdegcnn.common.schema import flatten, show
from pdegcnn.errors import InputError
from pdegcnn.models.networks import Network, build_network
from pdegcnn.models.parameter_counts import parameter_type
from pdegcnn.models.roles import find_stem
from pdegcnn.models.weights import read_weights

# These keys may differ without changing what the weights mean, or else they lead to a new stem or head.
_FREE_KEYS = (
    *("in_channels", "classes", "mask_classes", "out_channels", "dense_output"),
    *("dropout", "dropout_after", "size_multiple", "initial_velocity"),
)


def start_from(network: Network, source: str, classes: list[str] | None) -> dict[str, Any]:
    """Load the weights of `source` into the network, but for a stem or head that the data needs anew.

    Returns the weights' "sha256", and "notes" for the user on what is new or different.
    """
    stored, spec, own = read_weights(source), network.spec, network.state_dict()
    then, now = (flatten(dataclasses.asdict(each)) for each in (stored.spec, spec))
    changed = [key for key in then | now if then.get(key) != now.get(key) and key not in _FREE_KEYS]
    settings = " ".join(f"model.{key}={show(then.get(key))}" for key in changed)

    new_modules, notes = [], []
    if stored.spec.stem_channels != spec.stem_channels:
        stem = find_stem(network)
        new_modules += [name for name, module in network.named_modules() if module is stem]
        resized = _resized_modules(network, in_channels=stored.spec.stem_channels, input_mix=[])
        new_modules += resized or _layers(network)[:1]
        notes.append(
            f"The stem is new: the weights take {stored.spec.stem_channels} channels, and not {spec.stem_channels}."
        )
    renamed = spec.outputs > 1 and classes and stored.facts.classes not in ([], classes)  # one logit has no order
    if stored.spec.outputs != spec.outputs or renamed:
        new_modules += _resized_modules(network, out_channels=spec.outputs + 1) or _layers(network)[-1:]
        notes.append("The head is new: the weights are for other classes than the data has.")

    new = tuple(f"{name}." for name in new_modules)
    kept = {key: value for key, value in stored.state.items() if not key.startswith(new)}
    if not stored.spec.learned_pose:  # a new pose starts as the identity, and so changes nothing
        kept |= {key: own[key] for key, _ in network.named_parameters() if parameter_type(network, key) == "pose"}
    wanted = {key: value.shape for key, value in own.items() if not key.startswith(new)}
    if misfits := sorted(key for key in kept | wanted if key not in kept or kept[key].shape != wanted.get(key)):
        advice = f" They were trained with {settings}." if changed else ""
        raise InputError(f"weights={source} do not fit this network, first at {misfits[0]}.{advice}")
    network.load_state_dict(own | kept)
    if changed:
        notes.append(f"The weights were trained with other settings: {settings}.")
    return {"sha256": hashlib.sha256(stored.path.read_bytes()).hexdigest(), "notes": notes}


def _resized_modules(network: Network, **changes: Any) -> list[str]:
    """Return the names of the modules whose tensors change their shape under these changes to the spec."""
    with torch.random.fork_rng(devices=[]):
        other = build_network(dataclasses.replace(network.spec, **changes)).state_dict()
    own = network.state_dict()
    return [key.rpartition(".")[0] for key in own if key not in other or other[key].shape != own[key].shape]


def _layers(network: Network) -> list[str]:
    """Return the names of the modules that have parameters, for a network whose config fixes its channel counts."""
    return [name for name, module in network.named_modules() if list(module.parameters(recurse=False))]
