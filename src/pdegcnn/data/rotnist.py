"""MNIST digits, each rotated by a fixed random angle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.base import Data
from pdegcnn.data.loaders import Batch
from pdegcnn.data.mnist import read_mnist
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import rotate


@dataclass
class _Digits:
    images: Tensor  # [N, 1, H, W] of uint8
    labels: Tensor
    angles: Tensor  # in degrees

    def __len__(self) -> int:
        return len(self.labels)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        chosen = torch.tensor(indices)
        images, angles = self.images[chosen] / 255, self.angles[chosen]
        return {"image": rotate(images, angles) if angles.any() else images, "target": self.labels[chosen]}

    def subset(self, indices: list[int]) -> "_Digits":
        return _Digits(self.images[indices], self.labels[indices], self.angles[indices])


class RotNIST(Data):
    """Angles are uniform within ±data.rotation degrees, and drawn apart for training and test from data.seed."""

    kind, usual_channels = "rotnist", 1

    def _open(self) -> None:
        spec, channels = self.spec, self.channels
        if channels != 1:
            raise InputError(f"Digits have 1 channel, but model.in_channels is {channels}.")
        root = None if spec.root is None else self.root("Leave it out to have MNIST downloaded.")
        limits = {"train": spec.rotation, "test": spec.rotation if spec.test_rotation is None else spec.test_rotation}
        digits = {}
        for number, (split, (images, labels)) in enumerate(read_mnist(root).items()):
            angles = np.random.default_rng([spec.seed, number]).uniform(-1, 1, len(labels)) * limits[split]
            digits[split] = _Digits(
                torch.from_numpy(images)[:, None], torch.from_numpy(labels).long(), torch.from_numpy(angles)
            )
        content = [tensor.numpy() for split in digits.values() for tensor in vars(split).values()]
        indices = self.split_arrays(
            len(digits["train"]), len(digits["test"]), content, digits["train"].labels.tolist().__getitem__
        )
        self.splits = {s: digits[s] if s == "test" else digits["train"].subset(chosen) for s, chosen in indices.items()}
        classes = max(10, *(int(split.labels.max()) + 1 for split in digits.values()))
        self.class_counts = digits["train"].labels[indices["train"]].bincount(minlength=classes).tolist()
        self.facts.classes = [str(digit) for digit in range(classes)]
        self.facts.image_size = digits["train"].images.shape[-1]
