"""A LightningDataModule of the user's, and what a run must know about it."""

from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningDataModule
from torch import Tensor

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError, summarize

_LOADERS = {"train": "train_dataloader", "validation": "val_dataloader", "test": "test_dataloader"}


def as_batch(batch: Any) -> Batch:
    """Return a dict with `image` and `target`, given one or the pair (image, target)."""
    if isinstance(batch, dict) and {"image", "target"} <= batch.keys():
        return batch
    if isinstance(batch, list | tuple) and len(batch) == 2 and all(isinstance(item, Tensor) for item in batch):
        return {"image": batch[0], "target": batch[1]}
    found = f"the keys {list(batch)}" if isinstance(batch, dict) else f"this {type(batch).__name__}"
    raise InputError(f"A batch must be the tensors (image, target), or a dict with 'image' and 'target', not {found}.")


class ExternalData:
    """Runs the module's hooks once, to see which splits it has, and keeps the first batch of each."""

    def __init__(self, module: LightningDataModule, dense: bool) -> None:
        self.splits: dict[str, Batch] = {}
        self.notes: list[str] = []
        self.batches: int | None = None  # in a training epoch, if its loader says
        try:
            module.prepare_data()
            for split, hook in _LOADERS.items():
                if getattr(type(module), hook) is not getattr(LightningDataModule, hook):
                    if split != "validation":
                        module.setup("fit" if split == "train" else "test")
                    self._peek(split, getattr(module, hook)())
        except Exception as error:  # the user's code may raise anything
            raise InputError(f"data.module: {type(module).__name__} fails. {summarize(error)}") from error
        self.facts = DatasetFacts(data="module")
        if "train" in self.splits:
            image, target = self.splits["train"]["image"], self.splits["train"]["target"]
            self.facts.image_size = None if dense else image.shape[-1]
            self.facts.target_channels = target.shape[1] if target.dim() == (image.dim() if dense else 2) else 1
        names = getattr(module, "classes", None)
        if isinstance(names, list | tuple):
            self.facts.classes = list(map(str, names))
        self.class_counts: list[int] | None = getattr(module, "class_counts", None)

    def _peek(self, split: str, loader: Any) -> None:
        loaders = loader if isinstance(loader, list | tuple) else [] if loader is None else [loader]
        if len(loaders) > 1:
            raise InputError(f"It has {len(loaders)} {split} loaders, and a run takes one.")
        first = next(iter(loaders[0]), None) if loaders else None
        if first is not None:
            self.splits[split] = as_batch(first)
            if split == "train":
                self.batches = sized_len(loaders[0])
