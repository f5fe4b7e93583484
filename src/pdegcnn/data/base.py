"""What all DataModules share: their settings, the seeded split, and batches that ranks divide among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError

Batch = dict[str, Tensor]  # "image" and "target"; perhaps "fov"; and, for scoring, whether each sample "counts"
T = TypeVar("T")


class Split(Protocol):
    def __len__(self) -> int: ...

    def batch(self, indices: Sequence[int], epoch: int) -> Batch: ...


class Data(LightningDataModule):
    """A subclass finds and checks all its files on construction, so that bad data stops a run before it starts."""

    def __init__(self, spec: DataSpec, channels: int, seed: int = 0) -> None:
        super().__init__()
        self.spec, self.channels, self.seed = spec, channels, seed
        self.splits: dict[str, Split] = {}  # "train", and those of "validation" and "test" that there are
        self.notes: list[str] = []  # what the user should know about how the data was taken
        self.facts: dict[str, Any] = {}  # what the weights must remember about it
        self.scoring_batch_size = spec.batch_size
        self.shuffle = True

    @property
    def scored(self) -> dict[str, Split]:
        """The splits as they are scored: whole images, where training takes patches."""
        return {name: getattr(split, "whole", split) for name, split in self.splits.items()}

    def root(self, directions: str) -> Path:
        if self.spec.root is None:
            raise InputError(f"data.root is not set. {directions}")
        if not Path(self.spec.root).is_dir():
            raise InputError(f"data.root is {self.spec.root}, which is not a folder. {directions}")
        return Path(self.spec.root)

    def hold_out(self, items: Sequence[T], key: str, fraction: float) -> tuple[list[T], list[T]]:
        """(the rest, the share held out). It depends on data.seed alone, so runs with different seeds share it."""
        count = max(1, round(fraction * len(items))) if fraction else 0
        if count >= len(items):
            raise InputError(f"data.{key}={fraction} leaves none of the {len(items)} images for training.")
        held = set(np.random.default_rng([self.spec.seed, len(key)]).permutation(len(items))[:count].tolist())
        return [x for i, x in enumerate(items) if i not in held], [x for i, x in enumerate(items) if i in held]

    def train_dataloader(self) -> DataLoader:
        """One epoch's batches. They depend on the seed and the epoch alone, which lets a run resume exactly."""
        epoch, count = self.trainer.current_epoch if self.trainer else 0, len(self.splits["train"])
        order = np.random.default_rng([self.seed, epoch]).permutation(count) if self.shuffle else np.arange(count)
        return self._loader("train", order, self.spec.batch_size, epoch)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._scoring_loader("validation") if "validation" in self.splits else []

    def test_dataloader(self) -> DataLoader:
        return self._scoring_loader("test")

    def _scoring_loader(self, split: str) -> DataLoader:
        return self._loader(split, np.arange(len(self.splits[split])), self.scoring_batch_size, 0)

    def _loader(self, split: str, order: np.ndarray, batch_size: int, epoch: int) -> DataLoader:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        # Every rank needs as many batches as the others. The repeats that fill them up do not count in scores.
        places = np.arange(rank, -(-len(order) // ranks) * ranks, ranks)
        batches = _Batches(self.splits[split], order[places % len(order)], places < len(order), batch_size, epoch)
        # With a generator of its own, the loader leaves the global one, and so dropout, alone.
        return DataLoader(batches, batch_size=None, num_workers=self.spec.workers, generator=torch.Generator())


@dataclass
class _Batches(Dataset):
    split: Split
    indices: np.ndarray
    counts: np.ndarray
    size: int
    epoch: int

    def __len__(self) -> int:
        return -(-len(self.indices) // self.size)

    def __getitem__(self, number: int) -> Batch:
        chosen = slice(number * self.size, (number + 1) * self.size)
        batch = self.split.batch(self.indices[chosen].tolist(), self.epoch)
        return {**batch, "counts": torch.from_numpy(self.counts[chosen])}
