"""The linear maps between the values in files and those that the network sees. Nothing is clipped on the way in.

A range is [black, white], which the network sees as [0, 1]. There is one for each type of number, such as "uint8".
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.preprocessing.intensity import WHOLE, Levels, ValueRange, decide_levels, measure, percentile_range
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

_MOST_SPAN_RATIO = 4  # inputs and targets whose ranges differ by more are taken to be in different units


@dataclass
class Ranges:
    inputs: Levels
    targets: Levels
    same_units: bool = True  # whether a target is scaled as its input is
    per_image: bool = False  # whether each input has a range of its own (data.levels=image)
    bounded: bool = True  # whether no target can lie outside its range, so that outputs are clipped to it

    @classmethod
    def of(cls, facts: DatasetFacts) -> "Ranges":
        """Return the stored ranges. Without any, as for a DataModule of the user's, values are taken as they are."""
        stored = facts.extra.get("ranges")
        return cls(**stored) if stored else cls({}, {"float": [0, 1]}, bounded=False)

    @classmethod
    def decide(cls, inputs: Mapping[str, ValueRange], targets: Mapping[str, ValueRange], spec: DataSpec) -> "Ranges":
        """Decide from the training files' extreme values. The target's range is the peak of the PSNR."""
        input_levels = decide_levels(dict(inputs), spec, {}, [])
        target_levels = decide_levels(dict(targets), DataSpec(), {}, [])
        same_units = input_levels.keys() == target_levels.keys()
        if spec.black_level is not None or spec.white_level is not None:
            target_levels = input_levels if same_units else target_levels
        elif same_units:
            same_units = all(_are_alike(input_levels[kind], target_levels[kind]) for kind in target_levels)
        if spec.levels == "image":
            if not same_units:
                raise InputError("data.levels=image needs inputs and targets in the same units.")
            return cls(target_levels, target_levels, per_image=True, bounded=False)
        bounded = all(_is_bounded(extent, *target_levels[extent.kind]) for extent in targets.values())
        return cls(target_levels if same_units else input_levels, target_levels, same_units, bounded=bounded)

    def store(self, facts: DatasetFacts) -> None:
        facts.extra = facts.extra | {"ranges": dataclasses.asdict(self)}

    def of_input(
        self, pixels: np.ndarray, keys: DataSpec, name: str, notes: list[str], stored: bool = False
    ) -> list[float]:
        """Return the range of an input, which may be of another type than the training images were.

        `stored` says that the ranges were decided with this very image.
        """
        if self.per_image:
            return list(percentile_range(pixels) or (0, 1))
        extent = measure(pixels)
        if stored and extent.kind != "float":
            return self.inputs[extent.kind]
        if extent.kind == "float" and keys.black_level is None and keys.white_level is None:
            # Noise overshoots any range, so the quartiles decide and not the extremes.
            low, high = np.quantile(pixels, (0.25, 0.75))
            for black, white in (self.inputs.get("float", [0, 1]), *self.inputs.values()):
                if black - (white - black) / 2 <= low and high <= white + (white - black) / 2:
                    return [black, white]
        known = {"uint8": [0.0, 255.0]} | self.inputs
        return decide_levels({name: extent}, keys, known, notes)[extent.kind]

    def of_target(self, target: np.ndarray, image: np.ndarray, input_range: list[float]) -> list[float]:
        extent = measure(target)
        if self.same_units and extent.kind == measure(image).kind:
            return input_range
        return self.targets.get(extent.kind) or decide_levels({"": extent}, DataSpec(), {}, [])[extent.kind]

    def notes(self) -> list[str]:
        if self.per_image:
            return ["Each input's own range is the peak of its PSNR."]
        unusual = [pair for kind, pair in self.targets.items() if pair != WHOLE.get(kind)]
        return [f"The targets' range, {low:g} to {high:g}, is the peak of the PSNR." for low, high in unusual]

    @property
    def unit(self) -> float:
        """What the network's 1 is in an error: the span of float or signed targets, and 1 for unsigned ones."""
        kind, (black, white) = next(iter(self.targets.items()))
        return 1.0 if self.per_image or kind.startswith("uint") else white - black


def normalize(pixels: np.ndarray, black: float, white: float) -> np.ndarray:
    wide = pixels.astype(np.result_type(pixels.dtype, np.float32))
    return ((wide - black) / (white - black)).astype(np.float32)


def denormalize(values: np.ndarray, black: float, white: float, dtype: np.dtype) -> np.ndarray:
    """The inverse of `normalize`. Integers are rounded, and clipped to their type."""
    values = values.astype(np.result_type(dtype, np.float32)) * (white - black) + black
    if dtype.kind != "f":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def _are_alike(first: list[float], second: list[float]) -> bool:
    spans = sorted(white - black for black, white in (first, second))
    overlap = min(first[1], second[1]) > max(first[0], second[0])
    return overlap and spans[1] <= _MOST_SPAN_RATIO * spans[0]


def _is_bounded(extent: ValueRange, black: float, white: float) -> bool:
    natural = extent.kind.startswith("uint") or (black, white) == (0, 1)
    return natural and black <= extent.low and extent.high <= white
