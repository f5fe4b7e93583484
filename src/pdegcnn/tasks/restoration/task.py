"""The restoration task: its network's outputs, its scores, and the images that it writes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import skimage
import torch
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.files.raster import unstacked
from pdegcnn.datasets.preprocessing import channels
from pdegcnn.datasets.preprocessing.intensity import measure
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop
from pdegcnn.models.spec import ModelSpec
from pdegcnn.ops.reference import both_sides
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import EvaluatedCase, Example, to_rgb
from pdegcnn.tasks.prediction import Prediction, PredictionInput
from pdegcnn.tasks.registry import register_task
from pdegcnn.tasks.restoration.data import ImagePairs, stored_values
from pdegcnn.tasks.restoration.ranges import Ranges, denormalize, normalize

_LEAST_SQUARED_ERROR = 1e-10  # so that an exact result has 100 dB, and can be averaged
_SSIM_WINDOW = 11
_NARROWEST = 4  # pixels, below which a first layer has too few to reflect


@register_task("restoration")
class Restoration(Task):
    """From an image to an image, as in denoising. Targets are [B, C, H, W] or with a depth, with 1 as their peak.

    If the target has the input's channels, the network predicts the difference between the two.
    """

    dense, headline = True, "psnr"
    higher_is_better = {"psnr": True, "ssim": True, "mae": False}  # noqa: RUF012
    units = {"psnr": "dB"}  # noqa: RUF012
    networks = {  # noqa: RUF012
        2: ("restore/pde", "restore/dncnn", "restore/unet"),
        3: ("restore/volume_pde", "restore/volume_dncnn", "restore/volume_unet"),
    }
    data_keys = ("noise",)
    data_module = ImagePairs
    predicts_from_raw_pixels = True

    @classmethod
    def data_spec(cls, spec: DataSpec, trained: DatasetFacts | None = None) -> DataSpec:
        """Images that get noise need no labels. Trained weights are scored under their own noise, by default."""
        spec = super().data_spec(spec)
        if trained and spec.noise is None and spec.labels is None:
            spec = dataclasses.replace(spec, noise=trained.extra.get("noise"))
        if spec.noise is not None and spec.labels is None:
            spec = dataclasses.replace(spec, labels="none")
        return dataclasses.replace(spec, levels=spec.levels or "set")

    @classmethod
    def adapt_model(cls, model: ModelSpec, facts: DatasetFacts) -> None:
        super().adapt_model(model, facts)
        model.residual = model.out_channels == model.in_channels

    @classmethod
    def count_outputs(cls, model: ModelSpec, facts: DatasetFacts) -> int:
        return facts.target_channels or model.out_channels or model.in_channels

    def postprocess(self, outputs: Tensor) -> Tensor:
        return outputs.clamp(0, 1) if Ranges.of(self.facts).bounded else outputs

    def score_case(self, predicted: Tensor, target: Tensor) -> Mapping[str, Any]:
        error = predicted.double() - target.double()
        return {
            "psnr": -10 * math.log10(max(float(error.square().mean()), _LEAST_SQUARED_ERROR)),
            "ssim": _ssim(predicted.numpy(), target.numpy()),
            "mae": float(error.abs().mean()) * Ranges.of(self.facts).unit,
        }

    @classmethod
    def predict(cls, request: PredictionInput) -> Prediction:
        """Restore an image, in the input's units and depth, or in the targets' if those were others."""
        raster, ranges = request.raster, Ranges.of(request.facts)
        pixels = _input_values(request)
        notes: list[str] = []
        black, white = ranges.of_input(pixels, request.keys, request.name, notes)
        for note in notes:
            notice(note)

        image = torch.from_numpy(normalize(unstacked(pixels, raster.grid), black, white)).movedim(-1, 0)
        restored = torch.cat([_restore(request, part) for part in image.split(request.model.in_channels)])
        values = (restored.clamp(0, 1) if ranges.bounded else restored).movedim(0, -1).numpy()

        dtype = pixels.dtype
        if not ranges.same_units:
            kind, (black, white) = next(iter(ranges.targets.items()))
            dtype = np.dtype(np.float32 if kind == "float" else kind)
        result = denormalize(values, black, white, dtype)
        result = result[..., 0] if result.shape[-1] == 1 else result
        return Prediction(result, files={"": result})

    @classmethod
    def show(cls, case: EvaluatedCase, facts: DatasetFacts) -> Example:
        return Example(to_rgb(case.image), to_rgb(case.target.reshape(case.output.shape)), to_rgb(case.output))


def _restore(request: PredictionInput, image: Tensor) -> Tensor:
    """Apply the network to an image [C, ...] of any size, by repeating the edge of one that is too narrow."""
    sides = image.shape[1:]
    margins = [_NARROWEST // 2 if side < _NARROWEST else 0 for side in sides]
    if not any(margins):
        return request.network(image[None])[0]
    padded = torch.nn.functional.pad(image[None], both_sides(margins), "replicate")
    return crop(request.network(padded)[0], [slice(at, at + side) for at, side in zip(margins, sides, strict=True)])


def _input_values(request: PredictionInput) -> np.ndarray:
    """Return the input's channels as stored. A network for grey images gets all, to restore them one by one."""
    raster, model, keys = request.raster, request.model, request.keys
    reader = StoredPreprocessing.of(request.facts, model.in_channels).reader
    assert reader is not None
    reader.exif = keys.exif or reader.exif
    found = raster.pixels.shape[2]
    wanted = reader.channels if keys.channels is None else channels.parse_channels(keys.channels)
    one_by_one = model.residual and model.in_channels == 1
    if one_by_one and wanted == 1 and keys.channels is None:
        wanted = found
    if not channels.convertible(found, raster.alpha is not None, wanted):
        raise InputError(f"{request.name} {channels.mismatch(found, wanted)}")
    if channels.width(wanted) != model.in_channels and not one_by_one:
        raise InputError(f"data.channels gives {channels.width(wanted)}, but the network takes {model.in_channels}.")
    pixels = stored_values(raster, reader, wanted)
    if measure(pixels).missing:
        raise InputError(f"Restoration needs a value for every pixel, but {request.name} has NaN or no data.")
    return pixels


def _ssim(predicted: np.ndarray, target: np.ndarray) -> float:
    """SSIM as Wang et al. (2004) define it, in a Gaussian window with σ = 1.5, averaged over the channels."""
    shortest = min(target.shape[1:])
    window = min(_SSIM_WINDOW, shortest - 1 + shortest % 2)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "win_size": window}
    return float(skimage.metrics.structural_similarity(predicted, target, data_range=1, channel_axis=0, **options))
