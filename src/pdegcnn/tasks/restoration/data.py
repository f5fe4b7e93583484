"""The data of restoration: pairs of files, or clean images to which Gaussian noise is added."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from pdegcnn.common.schema import digest
from pdegcnn.data.augment.transforms import Colour, Tensors
from pdegcnn.data.cases import CaseFolder, CaseLabels, stack_pair
from pdegcnn.data.loaders import Batch
from pdegcnn.data.patches import Sample
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.raster import Raster, unstacked
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.preprocessing import channels
from pdegcnn.datasets.preprocessing.intensity import decide_levels
from pdegcnn.datasets.preprocessing.reader import Reader, decode_channels
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.errors import InputError, TargetError
from pdegcnn.tasks.restoration.ranges import Ranges, normalize


class ImagePairs(CaseFolder):
    """Follows the published protocol for `data.noise`: it is added in floating point, and neither clipped nor rounded.

    It is drawn anew for each training patch, after the augmentation, and is fixed for each image that is scored.
    """

    def _describe(self) -> None:
        survey, cases = self.survey, self.survey.layout.cases
        self.sigmas = _parse_noise(self.spec.noise)
        paired = any(case.label for case in cases)
        if not paired and self.sigmas is None:
            raise TargetError(
                "task=restoration needs pairs of files, as in data.images=noisy data.labels=clean, or clean images "
                "and the noise to add, as in data.noise=25."
            )
        inputs = {case: survey.files[case].header for case in cases}
        targets = {case: survey.files[case].target or inputs[case] for case in cases}
        if holed := [survey.layout.id_of(c) for c in cases if inputs[c].extent.missing or targets[c].extent.missing]:
            raise InputError(
                f"Restoration needs a value for every pixel, but {list_in_words(holed)} have NaN or no data."
            )

        counts = {header.channels for header in targets.values()}
        if not paired or counts <= {inputs[case].channels for case in cases}:
            counts = {self.channels}  # such targets are converted as the inputs are
        if len(counts) > 1:
            raise InputError(f"The targets differ in their number of channels: {sorted(counts)}.")
        self.facts.target_channels = counts.pop()

        if self.trained:
            self.ranges = Ranges.of(self.trained)
        else:
            training = survey.layout.splits.get("train") or cases
            extents = [{str(case.image): each[case].extent for case in training} for each in (inputs, targets)]
            self.ranges = Ranges.decide(extents[0], extents[1], self.spec)
        # Other data than the weights knew may be of another type, or use more or fewer of its 16 bits.
        settled = {"float", *self.ranges.inputs} - ({"uint16"} if self.trained else set())
        others = {str(case.image): each.extent for case, each in inputs.items() if each.extent.kind not in settled}
        self.ranges.inputs = decide_levels(others, self.spec, self.ranges.inputs, [])
        self.notes[:] = [note for note in self.notes if "data.white_level" not in note or "data.levels" in note]
        self.notes += self.ranges.notes()
        self.ranges.store(self.facts)
        self.facts.extra["noise"] = self.spec.noise

        if any(isinstance(step, Colour) for step in self.augment.steps):
            self.augment.steps = [step for step in self.augment.steps if not isinstance(step, Colour)]
            self.notes.append("The augmentation colour is left out: it would change the input and not the target.")

    def _open(self) -> None:
        super()._open()
        if self.sigmas is None:
            return
        low, high = (f"{255 * sigma:g}" for sigma in self.sigmas)
        self.notes.append(f"Gaussian noise is added, with σ = {low if low == high else f'{low} to {high}'} in 255ths.")
        self.identity = digest([self.identity, self.sigmas, self.spec.seed])
        self.augment.steps.append(partial(_add_noise, self.sigmas))
        for name, split in self.splits.items():
            seeds = [(self.spec.seed, int(case.digest, 16)) for case in self.cases[name]]
            noisy = _FixedNoise(getattr(split, "whole", split), self.sigmas, seeds)
            self.splits[name] = _WithWhole(split, noisy) if name == "train" else noisy

    def _reading(self) -> Callable[[Case], Sample]:
        assert self.facts.target_channels is not None
        return partial(_read_pair, self.survey, self.ranges, self.facts.target_channels)


def stored_values(raster: Raster, reader: Reader, wanted: Any) -> np.ndarray:
    """Return the `wanted` channels of a file, upright and as stored: [H, W, C], with a volume's slices stacked."""
    pixels = reader.orient(channels.select(raster.pixels, raster.alpha, wanted), raster.orientation)
    return channels.convert(pixels, channels.width(wanted))


def _read_pair(survey: Survey, ranges: Ranges, target_channels: int, case: Case) -> Sample:
    reader = survey.reader
    raster = decode_channels(case.images, reader.dimensions)
    image = stored_values(raster, reader, reader.channels)
    input_range = ranges.of_input(image, DataSpec(), str(case.image), [], stored=True)
    image = target = unstacked(image, raster.grid)
    if case.label:
        target = CaseLabels(survey, case).pixels
        if target.shape[-1] != target_channels:
            flat = target.reshape(-1, *target.shape[-2:])
            target = unstacked(stored_values(Raster(flat), reader, reader.channels), raster.grid)
    target_range = ranges.of_target(target, image, input_range)
    return stack_pair(normalize(image, *input_range), normalize(target, *target_range))


def _parse_noise(noise: Any) -> tuple[float, float] | None:
    """Return the lowest and the highest σ, with white as 1."""
    if noise is None:
        return None
    limits = noise if isinstance(noise, list | tuple) else [noise, noise]
    numbers = len(limits) == 2 and all(type(limit) in (int, float) for limit in limits)
    if not numbers or not 0 <= limits[0] <= limits[1] < math.inf or limits[1] == 0:
        raise InputError(f"data.noise must be a σ in 255ths, such as 25, or a range such as [5,55], not {noise!r}.")
    return limits[0] / 255, limits[1] / 255


def _add_noise(sigmas: tuple[float, float], sample: Tensors) -> Tensors:
    return sample | {"image": sample["image"] + random.uniform(*sigmas) * torch.randn_like(sample["image"])}


@dataclass
class _FixedNoise:
    """Whole images, each with noise that depends on data.seed and on its pixels alone."""

    clean: Any
    sigmas: tuple[float, float]
    seeds: Sequence[tuple[int, int]]

    def __len__(self) -> int:
        return len(self.clean)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        (index,) = indices
        batch, generator = self.clean.batch(indices, epoch), np.random.default_rng(self.seeds[index])
        noise = generator.uniform(*self.sigmas) * generator.standard_normal(batch["image"].shape, np.float32)
        return batch | {"image": batch["image"] + torch.from_numpy(noise)}


@dataclass
class _WithWhole:
    """Training patches, beside the noisy images that are scored in their place."""

    patches: Any
    whole: _FixedNoise

    @property
    def margin(self) -> int:
        return self.patches.margin

    def __len__(self) -> int:
        return len(self.patches)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        return self.patches.batch(indices, epoch)
