"""Images that each belong to one class."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.cache import Cached
from pdegcnn.data.folders import Folders
from pdegcnn.data.images import to_square
from pdegcnn.data.layouts.entries import Entry
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.data.survey.survey import Survey


@dataclass
class _Labelled:
    images: Sequence[tuple[Tensor]]
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        return {
            "image": torch.stack([self.images[index][0] for index in indices]),
            "target": self.labels[list(indices)],
        }


@dataclass
class _Stream:
    """Epochs of `count` images, cut from one shuffled pass over the set after another."""

    whole: Split
    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        places = [divmod(epoch * self.count + index, len(self.whole)) for index in indices]
        orders = {n: np.random.default_rng([self.seed, n, 5]).permutation(len(self.whole)) for n in dict(places)}
        return self.whole.batch([int(orders[number][place]) for number, place in places], epoch)


def _read(survey: Survey, size: int, entry: Entry) -> tuple[Tensor]:
    return (to_square(survey.image(entry), size, survey.cubic(entry)),)


class ClassFolders(Folders):
    """One folder a class, or a CSV. Images are resized to data.image_size. Held-out splits take from each class."""

    kind = "classes"

    def _open(self) -> None:
        super()._open()
        counts = Counter(entry.category for entry in self.survey.layout.splits.get("train", ()))
        self.class_counts = [counts[name] for name in self.facts["classes"]]
        self.facts["image_size"] = self.spec.image_size
        if self.spec.images_per_epoch and "train" in self.splits:
            self.splits["train"] = _Stream(self.splits["train"], self.spec.images_per_epoch, self.seed)

    def subset(self, entries: Sequence[Entry]) -> _Labelled:
        numbers = {name: number for number, name in enumerate(self.facts["classes"])}
        return _Labelled(Cached(self.cache, entries), torch.tensor([numbers[entry.category] for entry in entries]))

    def _reading(self) -> Callable[[Entry], tuple[Tensor]]:
        return partial(_read, self.survey, self.spec.image_size)
