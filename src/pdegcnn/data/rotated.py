"""Images or volumes under random rotations, which show how much of a score depends on their being upright."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.loaders import Batch, Split
from pdegcnn.datasets.labels.label_map import VOID
from pdegcnn.errors import InputError
from pdegcnn.geometry import se3
from pdegcnn.geometry.images import transform_labels, warp

_ROUNDING = 1e-6  # which must not add a row to a quarter turn, and so shift it by half a pixel


@dataclass
class Rotated:
    """Each sample's rotation is uniform among all, and depends on the seed and its index alone.

    A segmentation's grid grows to hold the rotated image, and the corners that this adds are void.
    """

    split: Split
    seed: int
    degrees: float | None = None  # if given, only the axis and the direction are random

    def __len__(self) -> int:
        return len(self.split)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        batch = self.split.batch(indices, epoch)
        images, target = batch["image"], batch["target"]
        matrices = [self._rotation(index, images.dim() - 2) for index in indices]
        if target.dim() <= 2:
            rotated = [warp(image[None], matrix) for image, matrix in zip(images, matrices, strict=True)]
            return batch | {"image": torch.cat(rotated)}
        if target.is_floating_point():
            raise InputError("Rotating would blur these targets, so they cannot be scored under rotation.")
        (matrix,) = matrices
        size = (matrix.abs().T @ torch.tensor(images.shape[:1:-1]).double() - _ROUNDING).ceil().long().tolist()[::-1]
        moved = partial(warp, matrix=matrix, size=size, outside="border")
        outside = warp(torch.ones(target.shape), matrix, size) < 0.5
        kept = {key: value for key, value in batch.items() if key not in ("fov", "original")}
        if "spacing" in batch and "original" in batch:  # a rotated volume is scored in isotropic voxels
            own, isotropic = (torch.tensor(label.shape[2:]) for label in (batch["original"], target))
            kept["spacing"] = batch["spacing"] * own / isotropic
        return kept | {
            "image": moved(images),
            "target": transform_labels(target.short(), moved).masked_fill(outside, VOID),
        }

    def _rotation(self, index: int, axes: int) -> Tensor:
        random = np.random.default_rng([self.seed, index, 4])
        if self.degrees is not None:
            axis = torch.from_numpy(random.normal(size=3) * [axes == 3, axes == 3, 1])
            generator = torch.linalg.cross(torch.eye(3).double(), axis[None] / axis.norm())
            return torch.linalg.matrix_exp(np.radians(self.degrees) * generator)[:axes, :axes]
        if axes == 3:
            return se3.random_rotation(generator=torch.Generator().manual_seed(int(random.integers(2**62))))
        return torch.linalg.matrix_exp(random.uniform(-np.pi, np.pi) * torch.tensor([[0, -1], [1, 0]]).double())
