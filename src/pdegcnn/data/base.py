"""What all DataModules share: their settings, the seeded split, and their loaders."""

import hashlib
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.common.lightning_internals import epochs_done
from pdegcnn.common.schema import parse
from pdegcnn.data.augment.pipeline import Pipeline
from pdegcnn.data.loaders import EpochSampler, Split, SplitDataset
from pdegcnn.data.rotated import Rotated
from pdegcnn.datasets.cases import CaseId
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.holdout import hold_out, subsample
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError


class Data(LightningDataModule):
    """Finds and checks all its files on construction, so that bad data stops a run before it starts.

    Args:
        root: the folder.
        in_channels: how many channels to give the network. By default, as many as the images have.
        augment: a callable from a sample to a sample, the name of one of ours, or a list of those.
        run_seed: for the patches, their order and their augmentation. By default, that of `seed_everything`, or 0.
        keys: any other keys of a config's `data` section, such as `validation` or `batch_size`.
    """

    kind: ClassVar[str]
    usual_channels: ClassVar[int] = 3

    def __init__(
        self,
        root: str | os.PathLike[str] | None = None,
        *,
        in_channels: int | None = None,
        augment: Any = None,
        run_seed: int | None = None,
        _known: StoredPreprocessing | None = None,  # how an earlier run read its files, if these are to be read alike
        **keys: Any,
    ) -> None:
        super().__init__()
        self.spec = parse(DataSpec, keys | {"kind": self.kind}, "data.")
        self.spec.root = None if root is None else str(Path(root).expanduser())
        self.asked_channels, self.known = in_channels, _known
        self.channels, self.augment = in_channels or self.usual_channels, Pipeline(augment)
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if run_seed is None else run_seed
        self.splits: dict[str, Split] = {}  # "train", and those of "validation" and "test" that there are
        self.cases: dict[str, list[CaseId]] = {}  # of each split, in the order of `scored`
        self.identity = ""  # a digest of the content and its split; the folds of one cross-validation share it
        self.notes: list[str] = []  # what the user should know about how the data was taken
        self.facts = DatasetFacts()  # what the weights must remember about it
        self.class_counts: list[int] | None = None  # of the training images, for classification
        self.scoring_batch_size, self.shuffle = self.spec.batch_size, True
        self._open()

    def _open(self) -> None:
        """Fill in the splits, their cases, the identity, the notes and the facts."""
        raise NotImplementedError

    @property
    def scored(self) -> dict[str, Split]:
        """The splits as they are scored: whole images, where training takes patches."""
        return {name: getattr(split, "whole", split) for name, split in self.splits.items()}

    @contextmanager
    def rotated_test_split(self) -> Iterator[None]:
        upright = self.splits["test"]
        self.splits["test"] = Rotated(upright, self.spec.seed)
        try:
            yield
        finally:
            self.splits["test"] = upright

    def root(self, directions: str) -> Path:
        if self.spec.root is None:
            raise InputError(f"data.root is not set. {directions}")
        if not Path(self.spec.root).is_dir():
            raise InputError(f"data.root is {self.spec.root}, which is not a folder. {directions}")
        return Path(self.spec.root)

    def split_arrays(
        self, train: int, test: int, content: Iterable[np.ndarray], category: Callable[[int], Hashable] = lambda _: None
    ) -> dict[str, list[int]]:
        """Split arrays of `train` and `test` samples, set the cases and the identity, and return each split's indices.

        Validation samples are taken from the training ones. `content` tells this dataset from any other.
        """
        spec = self.spec
        if spec.folds or spec.fold or spec.groups not in (None, "none"):
            raise InputError(
                f"data.kind={self.kind} has no folds or groups, which are for datasets that are read from files."
            )
        kept, held = hold_out([[index] for index in range(train)], "validation", spec.validation, spec.seed)
        indices = {"train": subsample(kept, spec, category), "test": list(range(test))}
        indices |= {"validation": held} if held else {}
        for split, chosen in indices.items():
            names = (f"{'test' if split == 'test' else 'train'}/{index}" for index in chosen)
            self.cases[split] = [CaseId(name, name) for name in names]
        digest = hashlib.blake2b(f"{self.kind} {train} {held}".encode(), digest_size=6)
        for array in content:
            digest.update(np.ascontiguousarray(array).data)
        self.identity = digest.hexdigest()
        return indices

    def train_dataloader(self) -> DataLoader:
        samples = SplitDataset(self._split("train"), self.augment, self.seed)
        sampler = self._sampler(samples, self.shuffle)
        if self.trainer:  # workers start drawing before Lightning has told the sampler where a resumed run is
            sampler.set_epoch(epochs_done(self.trainer))
        return self._loader(samples, self.spec.batch_size, sampler)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._scoring_loader("validation") if "validation" in self.splits else []

    def test_dataloader(self) -> DataLoader:
        return self._scoring_loader("test")

    def predict_dataloader(self) -> DataLoader:
        """The test images, in order."""
        return self._loader(SplitDataset(self._split("test")), self.scoring_batch_size, None)

    def _split(self, name: str) -> Split:
        if name not in self.splits:
            raise InputError(f"The data has no {name} split. It has: {', '.join(self.splits)}.")
        return self.splits[name]

    def _scoring_loader(self, split: str) -> DataLoader:
        samples = SplitDataset(self._split(split))
        return self._loader(samples, self.scoring_batch_size, self._sampler(samples, shuffle=False))

    def _sampler(self, samples: SplitDataset, shuffle: bool) -> EpochSampler:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return EpochSampler(samples, ranks, rank, shuffle, self.seed)

    def _loader(self, samples: SplitDataset, batch_size: int, sampler: EpochSampler | None) -> DataLoader:
        # With a generator of its own, the loader leaves the global one, and so dropout, alone.
        options: dict[str, Any] = {"num_workers": self.spec.workers, "generator": torch.Generator()}
        return DataLoader(samples, batch_size=batch_size, sampler=sampler, **options)
