"""A trained network, applied to image files."""

import os
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pdegcnn._console import notice
from pdegcnn.data.images import list_images, read_image, read_resized, stem, to_tensor
from pdegcnn.data.pictures import MARK, overlay, save_png, to_picture
from pdegcnn.errors import InputError, summarize
from pdegcnn.geometry.images import resize
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.tiling import Segmenter
from pdegcnn.models.weights import Trained

EXTRAS = ("_probability", "_overlay")


def gather(inputs: list[Path], out: Path) -> tuple[list[Path], list[str]]:
    """The image files, each once, and what is wrong with any input that has none. Earlier results are passed over."""
    files: dict[Path, Path] = {}
    problems = []
    for given in inputs:
        found = [given] if given.is_file() else []
        if given.is_dir():
            found = [
                path
                for path in list_images(given)
                if out.resolve() not in path.resolve().parents or not _is_result(path)
            ]
        if not found:
            problems.append(f"{given} {'has no images in it' if given.is_dir() else 'does not exist'}.")
        for path in found:
            files.setdefault(path.resolve(), path)
    return list(files.values()), problems


def _is_result(path: Path) -> bool:
    try:
        with Image.open(path, formats=["PNG"]) as image:
            return MARK.items() <= image.info.items()
    except (OSError, Image.DecompressionBombError):
        return False


def _fold(name: str) -> str:
    """Names that some file system would take for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def output_names(files: list[Path]) -> list[str]:
    """The stem if it is an image's own; otherwise with the extension, then the folders, and at last a number."""
    shared = Path(os.path.commonpath([path.absolute().parent for path in files])) if files else Path()
    candidates = [
        [stem(path), path.name.replace(".", "_"), "_".join(path.absolute().relative_to(shared).parts).replace(".", "_")]
        for path in files
    ]
    counts = [Counter(_fold(names[level]) for names in candidates) for level in range(3)]
    chosen, taken = [], set[str]()
    for names in candidates:
        name = base = next((n for n, count in zip(names, counts, strict=True) if count[_fold(n)] == 1), names[-1])
        for number in range(2, len(files) + 2):
            if taken.isdisjoint(claims := {_fold(name + extra) for extra in ("", *EXTRAS)}):
                break
            name = f"{base}_{number}"
        taken |= claims
        chosen.append(name)
    return chosen


class MaskWriter:
    def __init__(
        self, trained: Trained, out: Path, files: list[Path], scale: str, probabilities: bool, overlays: bool
    ) -> None:
        self.trained, self.out, self.scale = trained, out, parse_scale(scale, trained.facts)
        self.wanted = ["", *(extra for extra, on in zip(EXTRAS, (probabilities, overlays), strict=True) if on)]
        self.names = dict(zip(files, output_names(files), strict=True))
        self.inputs = {_identity(path) for path in files}
        self.segment = Segmenter(trained.network)

    def __call__(self, path: Path) -> None:
        targets = {extra: self.out / f"{self.names[path]}{extra}.png" for extra in self.wanted}
        for target in targets.values():
            if target.exists() and (_identity(target) in self.inputs or not _is_result(target)):
                raise InputError(
                    f"{path} is skipped: its result would overwrite {target}, which is an input or not an earlier "
                    "result. Choose another --out."
                )
        if self.names[path] != stem(path):
            notice(f"{path} shares its name with another input, so its mask is {targets['']}.")
        image = to_tensor(read_image(path, self.trained.network.spec.in_channels))
        logits = self._logits(image, path)
        save_png(to_picture((logits > 0)[None]), targets[""])
        if "_probability" in targets:
            save_png(
                Image.fromarray((logits.sigmoid() * 65535).round().numpy().astype("uint16")), targets["_probability"]
            )
        if "_overlay" in targets:
            save_png(overlay(image, logits > 0), targets["_overlay"])

    def _logits(self, image: Tensor, path: Path) -> Tensor:
        if (factor := scale_factor(image, self.scale, self.trained.facts)) is None:
            notice(f"{path} shows no round field of view, so it is not rescaled. --scale sets a factor.")
        device = next(self.trained.network.parameters()).device
        try:
            return self.segment(image[None].to(device), factor or 1.0)[0, 0].cpu()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path} cannot be segmented. {summarize(error)}") from None


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


@torch.no_grad()
def classify(trained: Trained, path: Path) -> list[Any]:
    """The file, its likeliest class, and the probability of each class."""
    (image,) = read_resized(path, trained.network.spec.in_channels, trained.facts["image_size"])
    probabilities = trained.network(image[None].to(next(trained.network.parameters()).device))[0].softmax(0)
    return [
        str(path),
        trained.facts["classes"][int(probabilities.argmax())],
        *(round(p, 6) for p in probabilities.tolist()),
    ]


@torch.no_grad()
def predict_one(trained: Trained, given: Any, scale: str, probabilities: bool) -> Any:
    """What `pdegcnn.predict` returns."""
    network, facts = trained
    channels, device = network.spec.in_channels, next(network.parameters()).device
    if isinstance(given, str | os.PathLike):
        image = to_tensor(read_image(Path(given).expanduser(), channels))
    else:
        image = to_tensor(_from_array(given, channels))
    if network.spec.task == "classification":
        found = network(resize(image[None], facts["image_size"], facts["image_size"]).to(device))[0].softmax(0).cpu()
        return found.numpy() if probabilities else facts["classes"][int(found.argmax())]
    factor = scale_factor(image, parse_scale(scale, facts), facts) or 1.0
    logits = Segmenter(network)(image[None].to(device), factor)[0].cpu()
    if len(logits) == 1:
        return (logits[0].sigmoid() if probabilities else logits[0] > 0).numpy()
    return (logits.softmax(0).movedim(0, -1) if probabilities else logits.argmax(0)).numpy()


def _from_array(given: Any, channels: int) -> np.ndarray:
    pixels = np.atleast_3d(given.detach().cpu().movedim(0, -1) if isinstance(given, Tensor) else np.asarray(given))
    if pixels.ndim != 3 or pixels.shape[2] not in (1, channels):
        raise InputError(f"The image must be [H, W] or [H, W, {channels}], not {list(pixels.shape)}.")
    if pixels.dtype not in (np.uint8, np.uint16) and not (
        pixels.dtype.kind == "f" and 0 <= pixels.min() <= pixels.max() <= 1
    ):
        raise InputError("The image must be of uint8 or uint16, or of floats from 0 to 1.")
    return np.broadcast_to(pixels, (*pixels.shape[:2], channels))
