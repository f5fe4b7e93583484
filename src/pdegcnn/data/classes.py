"""Images that each belong to one class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.cache import Cached
from pdegcnn.data.folders import FolderData
from pdegcnn.data.images import to_square
from pdegcnn.data.loaders import Batch, Split
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.survey.survey import Survey


@dataclass
class LabelledImages:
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
class Stream:
    """Epochs of `count` images, drawn from each of the `groups` in rotation. A group is reshuffled when it runs out."""

    whole: Split
    groups: list[list[int]]
    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        @cache
        def order(group: int, number: int) -> np.ndarray:
            return np.random.default_rng([self.seed, group, number, 5]).permutation(self.groups[group])

        def image(position: int) -> int:
            turn, group = divmod(position, len(self.groups))
            number, within = divmod(turn, len(self.groups[group]))
            return int(order(group, number)[within])

        return self.whole.batch([image(epoch * self.count + index) for index in indices], epoch)


def read_square(survey: Survey, size: int, case: Case) -> tuple[Tensor]:
    return (to_square(survey.image(case), size, survey.isotropic_size(case)),)


class ClassFolders(FolderData):
    """One folder a class, or a CSV. Images are resized to data.image_size. Held-out splits take from each class."""

    kind = "classes"

    def _open(self) -> None:
        super()._open()
        spec, classes = self.spec, self.facts.classes
        categories = [case.category for case in self.survey.layout.splits.get("train", ())]
        members: dict[str | None, list[int]] = {name: [] for name in classes}
        for position, category in enumerate(categories):
            members[category].append(position)
        groups = list(members.values())
        self.class_counts = [min(len(group), 1) if spec.equal_classes else len(group) for group in groups]
        self.facts.image_size = spec.image_size
        if categories and (spec.images_per_epoch or spec.equal_classes):
            groups = list(filter(None, groups)) if spec.equal_classes else [list(range(len(categories)))]
            count = spec.images_per_epoch or len(categories)
            self.splits["train"] = Stream(self.splits["train"], groups, count, self.seed)

    def subset(self, cases: Sequence[Case]) -> LabelledImages:
        numbers: dict[str | None, int] = {name: number for number, name in enumerate(self.facts.classes)}
        return LabelledImages(Cached(self.cache, cases), torch.tensor([numbers[case.category] for case in cases]))

    def _reading(self) -> Callable[[Case], tuple[Tensor]]:
        return partial(read_square, self.survey, self.spec.image_size)
