"""What the DataModules for a user's own files share: a survey of the dataset, which says how to read it."""

from collections.abc import Callable, Sequence
from typing import Any

from pdegcnn.data.base import Data
from pdegcnn.data.cache import Cache, Cached
from pdegcnn.data.loaders import Split
from pdegcnn.data.patches import Patches
from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.preprocessing.channels import width
from pdegcnn.datasets.survey.pipeline import survey_dataset
from pdegcnn.datasets.survey.scan import Measure

_LARGEST_POOL = 32  # images that patches are drawn from at a time, if not all fit into the cache


class FolderData(Data):
    measure: Measure | None = None  # applied to each image as it is surveyed

    def _open(self) -> None:
        self.survey = survey_dataset(self.spec, self.known, self.asked_channels, self.measure).check()
        self.notes, self.facts, self.channels = self.survey.notes, self.survey.facts, width(self.survey.reader.channels)
        self._describe()
        self.cache: Cache = Cache(self._reading(), self.spec.cache_mb)
        self.splits = {name: self.subset(cases) for name, cases in self.survey.layout.splits.items()}
        self.cases = {name: list(map(self.survey.case_id, cases)) for name, cases in self.survey.layout.splits.items()}
        self.identity = self.survey.identity

    def _describe(self) -> None:
        """Add to the facts, before any image is loaded."""

    def size_of(self, case: Case) -> tuple[int, ...]:
        """Return the size at which the network gets an image."""
        return self.survey.isotropic_size(case)

    def bytes_of(self, case: Case) -> int:
        return self.survey.bytes_of(case)

    def patches(self, cases: list[Case]) -> Patches:
        """Return random patches of these images. They shrink only if no image is as large; smaller ones are padded."""
        spec, capacity, sizes = self.spec, self.cache.capacity, [self.size_of(case) for case in cases]
        side = min if spec.dimensions == 2 else max  # a volume is often thin along one axis
        size = min(spec.patch_size, max(map(side, sizes)))
        shape = "×".join([str(size)] * spec.dimensions)
        if size < spec.patch_size:
            kind = "image" if spec.dimensions == 2 else "volume"
            self.notes.append(f"Patches are {shape}, the most that the largest training {kind} allows.")
        small = [self.survey.layout.id_of(case) for case, each in zip(cases, sizes, strict=True) if min(each) < size]
        if small and spec.dimensions == 2:
            self.notes.append(f"Images smaller than a patch of {shape} are padded: {list_in_words(small)}.")
        costs = [self.bytes_of(case) for case in cases]
        pool = len(cases) if sum(costs) <= capacity else min(max(1, capacity // max(costs)), _LARGEST_POOL)
        placement: dict[str, Any] = {
            "overhang": spec.patch_overhang,
            "context": self.augment.context,
            "anywhere": spec.patch_anywhere,
        }
        return Patches(Cached(self.cache, cases), size, spec.patches_per_epoch, self.seed, pool, **placement)

    def subset(self, cases: Sequence[Case]) -> Split:
        """Return these images as they are scored."""
        raise NotImplementedError

    def _reading(self) -> Callable[[Case], tuple]:
        """Return the function that loads a case. A method would take this module and its Trainer to each worker."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        """Read grey images as colour if the network takes colour, and no key has set the channels."""
        network = getattr(self.trainer and self.trainer.lightning_module, "network", None)
        taken = getattr(getattr(network, "spec", None), "in_channels", None)
        if (self.channels, taken, self.asked_channels, self.spec.channels) == (1, 3, None, None):
            assert self.facts.reading is not None
            self.channels = self.survey.reader.channels = self.facts.reading["channels"] = 3
            self.cache.clear()
