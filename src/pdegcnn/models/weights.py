"""Weights on disk: a safetensors file whose metadata says how to build the network. Nothing in it is ever run."""

import dataclasses
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch

from pdegcnn import upgrade
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.common.files import check_version, write_bytes
from pdegcnn.common.plugins import is_module, load_files
from pdegcnn.common.resources import WEIGHTS, shipped_names
from pdegcnn.common.schema import parse
from pdegcnn.errors import InputError, suggest, summarize
from pdegcnn.models.external import check_trusted
from pdegcnn.models.networks import Network, build_network
from pdegcnn.models.spec import ModelSpec

FORMAT_VERSION = 4
FILE_NAME = "weights.safetensors"
_CLASS = re.compile(r"(\w+\.)+(?!py$)\w+")  # among the plugins, a class such as monai.networks.nets.UNet


class TrainedModel(NamedTuple):
    network: Network
    facts: DatasetFacts


class Stored(NamedTuple):
    path: Path
    spec: ModelSpec
    state: dict[str, torch.Tensor]
    facts: DatasetFacts


def save_weights(path: Path, network: Network, facts: DatasetFacts) -> None:
    header = {"format_version": FORMAT_VERSION, "model": dataclasses.asdict(network.spec), "facts": facts.as_dict()}
    state = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in network.state_dict().items()}
    write_bytes(path, safetensors.torch.save(state, {"pdegcnn": json.dumps(header)}))


def load_model(source: str | Path, plugins: Iterable[str | Path] = ()) -> torch.nn.Module:
    """Return a trained network in eval mode, from a run folder, a weights file or the name of bundled weights.

    If its layer or architecture comes from a file and not an installed package, name that file in `plugins`. If it
    is a whole network from other code, name its class there.
    """
    return load_trained(source, plugins).network


def load_trained(source: str | Path, plugins: Iterable[str | Path] = ()) -> TrainedModel:
    """Return the network as `load_model` does, with what is known about its training data."""
    path, spec, state, facts = read_weights(source)
    plugins = list(plugins)
    load_files(plugin for plugin in plugins if not _CLASS.fullmatch(str(plugin)) or is_module(plugin))
    try:
        check_trusted(spec, plugins)
        with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
            network = build_network(spec)
        network.load_state_dict(state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RuntimeError as error:
        code = f"the architecture '{spec.architecture_name}' or the layer '{spec.layer}'"
        details = " ".join(str(error).split())[:400]
        raise InputError(f"{path} does not fit {code} as it is now: {details}") from None
    return TrainedModel(network.eval(), facts)


def read_weights(source: str | Path) -> Stored:
    """Return what a weights file holds, without building its network."""
    path = _locate(source)
    header, state = _read(path)
    try:
        return Stored(path, parse(ModelSpec, header["model"], "model."), state, DatasetFacts.from_dict(header["facts"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def bundled_names() -> list[str]:
    return shipped_names(WEIGHTS, ".safetensors")


def _locate(source: str | Path) -> Path:
    path = Path(source).expanduser()
    for candidate in (path / FILE_NAME, path):
        if candidate.is_file():
            return candidate
    if str(source) in bundled_names():
        return WEIGHTS / f"{source}.safetensors"
    if path.is_dir():
        raise InputError(f"{path} has no {FILE_NAME}. If its run was interrupted, the same command resumes it.")
    hint = f" {suggest(str(source), bundled_names())}" if bundled_names() else ""
    raise InputError(f"{source} is not a run folder, a weights file or the name of bundled weights.{hint}")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get("pdegcnn", "{}")
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        header = json.loads(text)
    except (safetensors.SafetensorError, OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is cut short, damaged or not a .safetensors file. {summarize(error)}") from None
    check_version(header.get("format_version") if isinstance(header, dict) else None, FORMAT_VERSION, path)
    # OmegaConf would resolve ${...}, for example from the environment.
    if not all(isinstance(header.get(key), dict) for key in ("model", "facts")) or "${" in json.dumps(header["model"]):
        raise InputError(f"{path} is damaged: its description of the network is not valid.")
    return upgrade.weights_header(header), state
