"""Loaders whose batches depend on the seed and the epoch alone, and which ranks divide among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from pdegcnn.data.augment.pipeline import Pipeline

# "image" and "target"; perhaps "fov", "original" and "spacing"; and "counts", which is false for a rank's padding.
Batch = dict[str, Tensor]


class Split(Protocol):
    def __len__(self) -> int: ...

    def batch(self, indices: Sequence[int], epoch: int) -> Batch: ...


class SampleIndex(NamedTuple):
    """The epoch travels with each index, since a loader's workers hold copies of the dataset."""

    number: int
    epoch: int = 0
    counts: bool = True


@dataclass
class SplitDataset(Dataset):
    split: Split
    augment: Pipeline | None = None
    seed: int = 0

    def __len__(self) -> int:
        return len(self.split)

    def __getitem__(self, index: int | SampleIndex) -> Batch:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int | SampleIndex]) -> list[Batch]:
        samples = [
            index if isinstance(index, SampleIndex) else SampleIndex(range(len(self))[index]) for index in indices
        ]
        batch = self.split.batch([sample.number for sample in samples], samples[0].epoch)
        if self.augment and self.augment.steps:
            seeds = [(self.seed, sample.epoch, sample.number, 3) for sample in samples]
            batch = self.augment(batch, seeds, getattr(self.split, "margin", 0))
        batch["counts"] = torch.tensor([sample.counts for sample in samples])
        return [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]


class EpochSampler(DistributedSampler):
    """One rank's share of an epoch. Lightning tells a DistributedSampler the epoch, and does not shard it again.

    Every rank needs as many batches as the others. The repeats that pad them do not count in scores.
    """

    def __iter__(self) -> Iterator[SampleIndex]:
        count, epoch = len(self.dataset), self.epoch  # type: ignore[arg-type]
        order = np.random.default_rng([self.seed, epoch]).permutation(count) if self.shuffle else range(count)
        for position in range(self.rank, self.total_size, self.num_replicas):
            yield SampleIndex(int(order[position % count]), epoch, position < count)
        self.epoch += 1  # for a loop that is not Lightning's
