"""Applies augmentations to a batch, with random numbers that depend on each sample's seed alone."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pdegcnn.common.parts import function_or_instance
from pdegcnn.common.randomness import preserve_rng_state, seed_all
from pdegcnn.data.augment.transforms import AUGMENTATIONS, Tensors, move
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop

Augmentation = Callable[[Tensors], Tensors]


class Pipeline:
    """Applies augmentations in order. One with a `context` gets a patch that many times as wide, cropped later."""

    def __init__(self, steps: object) -> None:
        listed = steps if isinstance(steps, list | tuple) else [] if steps is None else [steps]
        self.steps: list[Augmentation] = [
            step if callable(step) else function_or_instance(step, "data.augment", AUGMENTATIONS) for step in listed
        ]
        self.context = math.prod(getattr(step, "context", 1.0) for step in self.steps)

    def __call__(self, batch: Tensors, seeds: Sequence[tuple[int, ...]], margin: int) -> Tensors:
        samples, inner = [], [slice(margin, -margin)] * (batch["image"].dim() - 2)
        with preserve_rng_state():
            for index, seed in enumerate(seeds):
                seed_all(*seed)
                sample = {key: value[index] for key, value in batch.items()}
                for step in self.steps:
                    sample = _checked(step(sample), step)
                samples.append(move(sample, lambda x: crop(x, inner)) if margin else sample)
        return {key: torch.stack([sample[key] for sample in samples]) for key in samples[0]}


def _checked(sample: Tensors, step: Augmentation) -> Tensors:
    if not isinstance(sample, dict) or not all(isinstance(sample.get(key), Tensor) for key in ("image", "target")):
        raise InputError(f"data.augment: {step} must return a dict with the tensors 'image' and 'target'.")
    if sample["target"].dim() > 2 and sample["target"].shape[1:] != sample["image"].shape[1:]:
        raise InputError(f"data.augment: {step} gave the image and the target different sizes.")
    return sample
