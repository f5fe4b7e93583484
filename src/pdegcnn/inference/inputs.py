"""What `predict` is given: files, folders and arrays, read as the training images were."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.common.schema import parse
from pdegcnn.config.loading import parse_overrides
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.finding import list_images
from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.files.volumes import is_ours
from pdegcnn.datasets.layouts.multi_file import by_channel
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.preprocessing import unlabelled
from pdegcnn.datasets.preprocessing.channels import width
from pdegcnn.datasets.preprocessing.reader import Reader
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.models.weights import TrainedModel

Images = dict[Path, list[Path]]  # what an image is called → its file, or its file for each channel


def reading_keys(trained: TrainedModel, overrides: Iterable[Any] = ()) -> DataSpec:
    keys = parse_overrides(overrides)
    allowed = [f"data.{name}" for name in unlabelled.KEYS]
    if unknown := [key for key in keys if key not in allowed]:
        raise InputError(f"{unknown[0]} does not bear on how an image is read. These do: {', '.join(allowed)}.")
    spec = trained.network.spec
    keys |= {"dimensions": spec.dimensions, "kind": "masks" if spec.dense else "classes"}
    return parse(DataSpec, {key.removeprefix("data."): value for key, value in keys.items()}, "data.")


def trained_reader(trained: TrainedModel) -> Reader:
    reader = StoredPreprocessing.of(trained.facts, trained.network.spec.in_channels).reader
    assert reader is not None
    return reader


def find_inputs(inputs: list[Path], out: Path, trained: TrainedModel) -> tuple[Images, list[str]]:
    """Return the images, each once, and what is wrong with any input that has none. Earlier results are skipped."""
    files: dict[Path, Path] = {}
    problems, facts, dimensions = [], trained.facts, trained.network.spec.dimensions
    for given in inputs:
        found = [given] if given.is_file() else []
        if given.is_dir():
            found = list_images(given, dimensions)
            found = [path for path in found if out.resolve() not in path.resolve().parents or not is_ours(path)]
        if not found:
            lack = f"has no {'images' if dimensions == 2 else 'volumes'} in it" if given.is_dir() else "does not exist"
            problems.append(f"{given} {lack}.")
        for path in found:
            files.setdefault(path.resolve(), path)
    if not facts.channel_files:
        return {path: [path] for path in files.values()}, problems
    images = by_channel(files.values(), facts.channel_names)
    folders = {path.parent for paths in images.values() if len(paths) > 1 for path in paths}
    if others := [name for name, paths in images.items() if paths == [name] and name.parent in folders]:
        notice(f"Skipped, as no channel that the network takes: {list_in_words(others)}.")
    return {name: paths for name, paths in images.items() if name not in others}, problems


def as_raster(trained: TrainedModel, given: Any) -> tuple[str, Raster]:
    """Decode a file, an array [H, W] or [H, W, C], or a tensor [C, H, W], and name it. A volume has a depth first."""
    dimensions = trained.network.spec.dimensions
    if isinstance(given, str | os.PathLike):
        return str(given), decode(Path(given).expanduser(), dimensions)
    return "the array", _raster(given, trained_reader(trained), dimensions)


def preprocess(trained: TrainedModel, name: str, raster: Raster, keys: DataSpec) -> unlabelled.Read:
    """Preprocess one image as the training images were."""
    notes: list[str] = []
    image = unlabelled.load_unlabelled(raster, trained_reader(trained), keys, notes, name)
    for note in notes:
        notice(note)
    return image


def read_one(trained: TrainedModel, given: Any) -> unlabelled.Read:
    return preprocess(trained, *as_raster(trained, given), reading_keys(trained))


def _raster(given: Any, reader: Reader, axes: int) -> Raster:
    if isinstance(given, Tensor):
        given = given.detach().cpu().movedim(0, -1) if given.dim() == axes + 1 else given.detach().cpu()
        given = given.float() if given.is_floating_point() else given
    alpha = getattr(given, "mode", None) in ("RGBA", "LA")  # a Pillow image marks it, and an array does not
    pixels = np.asarray(given.convert("RGB") if getattr(given, "mode", None) in ("P", "CMYK") else given)
    if pixels.ndim not in (axes, axes + 1) or not pixels.size or pixels.dtype.kind not in "buif":
        sides = ", ".join("DHW"[-axes:])
        raise InputError(
            f"The image must be numbers as [{sides}] or [{sides}, {width(reader.channels)}], not {pixels.dtype.name} "
            f"of shape {list(pixels.shape)}."
        )
    pixels = (pixels * np.uint8(255) if pixels.dtype == bool else pixels).reshape(*pixels.shape[:axes], -1)
    if axes == 3:
        return Raster.of_volume(pixels, Grid(pixels.shape[:3]))
    return Raster(pixels[..., :-1], pixels[..., -1]) if alpha else Raster(pixels)
