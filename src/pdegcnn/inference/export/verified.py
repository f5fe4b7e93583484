"""Writes an ONNX file only once onnxruntime has agreed with the network."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from pdegcnn.common.files import write_bytes
from pdegcnn.common.version import __version__
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.geometry.images import resize
from pdegcnn.inference.export.graph import INPUT, to_onnx
from pdegcnn.models.spec import ModelSpec
from pdegcnn.models.weights import TrainedModel

TOLERANCE = 1e-4  # of the largest logit, or of 1 if that is smaller
_SIDES = {2: 64, 3: 16}  # for a network that was trained at no particular size


class Exported(NamedTuple):
    images: list[int | str]  # the shapes, with a name for each free axis
    logits: list[int | str]
    checked: int  # how many shapes were compared
    error: float


def export(trained: TrainedModel, path: Path) -> Exported:
    """Write the network to `path`, after checking on several shapes that onnxruntime reproduces its output."""
    network = trained.network
    if network.spec.statistics == "image":
        raise InputError(
            "A network with model.statistics=image cannot be exported to ONNX, since it takes its images one by one."
        )
    cases = _cases(network, _shapes(network.spec, trained.facts.image_size))
    try:
        model = to_onnx(network, cases[0][0])
        onnx.helper.set_model_props(model, {"pdegcnn": __version__, "facts": json.dumps(trained.facts.as_dict())})
        onnx.checker.check_model(model)
        content = model.SerializeToString()
        session = _session(content)
        errors = [_error(session, images, logits) for images, logits in cases]
    except Exception as error:  # a plugin may do anything, and the exporter has many types
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise RunError(f"The network cannot be exported, so nothing was written. {summarize(cause)[:400]}") from error
    for (images, _), found in zip(cases, errors, strict=True):
        if not found <= TOLERANCE:
            raise RunError(
                f"On images of shape {list(images.shape)}, onnxruntime differs from the network by {found:.1e} of the "
                "largest logit, so nothing was written. Does a layer draw random numbers or branch on the image's size?"
            )
    write_bytes(path, content)
    return Exported(session.get_inputs()[0].shape, session.get_outputs()[0].shape, len(cases), max(errors))


def _shapes(spec: ModelSpec, image_size: int | None) -> list[tuple[int, ...]]:
    """Return the shape to trace, then odd, even and oblong ones, and a batch of 1, which tracers treat specially."""
    side = image_size or _SIDES[spec.dimensions]
    sizes = [
        (2, side, side, side),
        (1, side + 1, side + 9, side + 2),
        (3, side + 2, side - 3, side + 16),
        (1, side, side, side),
        (1, side, side, 2 * side),
    ]
    return [(batch, spec.in_channels, *size[-spec.dimensions :]) for batch, *size in sizes]


@torch.no_grad()
def _cases(network: nn.Module, shapes: list[tuple[int, ...]]) -> list[tuple[Tensor, Tensor]]:
    """Return random images and their outputs, for the first shape and each other one that the network takes."""
    generator = torch.Generator().manual_seed(0)
    cases: list[tuple[Tensor, Tensor]] = []
    for shape in shapes:
        blobs = resize(torch.rand(*shape[:2], *[7] * (len(shape) - 2), generator=generator), *shape[2:])
        images = 0.8 * blobs + 0.2 * torch.rand(shape, generator=generator)
        try:
            cases.append((images, network(images)))
        except RunError:  # the backend's
            raise
        except (ValueError, RuntimeError) as error:
            if not cases:
                raise InputError(f"The network fails on images of shape {list(shape)}. {summarize(error)}") from None
    if not all(logits.isfinite().all() for _, logits in cases):
        raise InputError("The network gives logits that are not finite. Did its training diverge?")
    return cases


def _session(content: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def _error(session: Any, images: Tensor, logits: Tensor) -> float:
    """Return onnxruntime's largest deviation from `logits`, relative to the largest of them or to 1."""
    found = torch.from_numpy(session.run(None, {INPUT: images.numpy()})[0])
    if found.shape != logits.shape:
        return float("inf")
    return float((found - logits).abs().max() / logits.abs().max().clamp(min=1))
