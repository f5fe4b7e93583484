"""What `predict` is given: files, folders and arrays, read as the training images were."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from pdegcnn._console import notice
from pdegcnn._schema import parse
from pdegcnn.config.loading import parse_overrides
from pdegcnn.data.files.listing import list_files, stem
from pdegcnn.data.files.png import is_ours
from pdegcnn.data.files.raster import Raster
from pdegcnn.data.known import Known
from pdegcnn.data.reading import lone
from pdegcnn.data.reading.channels import width
from pdegcnn.data.reading.reader import Reader
from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError
from pdegcnn.models.weights import Trained

Images = dict[Path, list[Path]]  # what an image is called → its file, or its file for each channel


def reading_keys(overrides: Iterable[str]) -> DataSpec:
    keys = parse_overrides(overrides)
    if unknown := [key for key in keys if key not in (allowed := [f"data.{name}" for name in lone.KEYS])]:
        raise InputError(f"{unknown[0]} does not bear on how an image is read. These do: {', '.join(allowed)}.")
    return parse(DataSpec, {key.removeprefix("data."): value for key, value in keys.items()}, "data.")


def trained_reader(trained: Trained) -> Reader:
    reader = Known.of(trained.facts, trained.network.spec.in_channels).reader
    assert reader is not None
    return reader


def gather(inputs: list[Path], out: Path, facts: Mapping[str, Any]) -> tuple[Images, list[str]]:
    """The images, each once, and what is wrong with any input that has none. Earlier results are passed over."""
    files: dict[Path, Path] = {}
    problems = []
    for given in inputs:
        found = [given] if given.is_file() else []
        if given.is_dir():
            found = [
                path for path in list_files(given) if out.resolve() not in path.resolve().parents or not is_ours(path)
            ]
        if not found:
            problems.append(f"{given} {'has no images in it' if given.is_dir() else 'does not exist'}.")
        for path in found:
            files.setdefault(path.resolve(), path)
    images = defaultdict(list)
    for path in files.values():
        channel = facts.get("channel_files") and re.fullmatch(r"(.+)_\d{4}", stem(path))
        images[path.with_name(channel[1] + path.suffix) if channel else path].append(path)
    return {name: sorted(paths) for name, paths in images.items()}, problems


def read_one(trained: Trained, given: Any, keys: DataSpec | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    """A file, an array [H, W] or [H, W, C], or a tensor [C, H, W], as `Reader.pixels` gives it."""
    reader, notes = trained_reader(trained), list[str]()
    source = Path(given).expanduser() if isinstance(given, str | os.PathLike) else _raster(given, reader)
    found = lone.read_alone(source, reader, keys or DataSpec(), notes)
    for note in notes:
        notice(note)
    return found


def _raster(given: Any, reader: Reader) -> Raster:
    if isinstance(given, Tensor):
        given = given.detach().cpu().movedim(0, -1) if given.dim() == 3 else given.detach().cpu()
        given = given.float() if given.is_floating_point() else given
    alpha = getattr(given, "mode", None) in ("RGBA", "LA")  # a Pillow image marks it, and an array does not
    pixels = np.asarray(given.convert("RGB") if getattr(given, "mode", None) in ("P", "CMYK") else given)
    if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in "buif":
        raise InputError(
            f"The image must be numbers as [H, W] or [H, W, {width(reader.channels)}], not {pixels.dtype.name} "
            f"of shape {list(pixels.shape)}."
        )
    pixels = np.atleast_3d(pixels * np.uint8(255) if pixels.dtype == bool else pixels)
    return Raster(pixels[..., :-1], pixels[..., -1]) if alpha else Raster(pixels)
