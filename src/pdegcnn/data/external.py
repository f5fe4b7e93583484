"""Somebody else's LightningDataModule, and what a run must know about it."""

from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import LightningDataModule
from torch import Tensor

from pdegcnn.common.facts import Facts
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError, summarize
from pdegcnn.models.spec import ModelSpec

_LOADERS = {"train": "train_dataloader", "validation": "val_dataloader", "test": "test_dataloader"}


def as_batch(batch: Any) -> Batch:
    """From a dict with `image` and `target`, or from (image, target)."""
    if isinstance(batch, dict) and {"image", "target"} <= batch.keys():
        return batch
    if isinstance(batch, list | tuple) and len(batch) == 2 and all(isinstance(item, Tensor) for item in batch):
        return {"image": batch[0], "target": batch[1]}
    found = f"the keys {list(batch)}" if isinstance(batch, dict) else f"this {type(batch).__name__}"
    raise InputError(f"A batch must be the tensors (image, target), or a dict with 'image' and 'target', not {found}.")


class ExternalData:
    """Runs the module's hooks once, to see which splits it has, and keeps the first batch of each."""

    def __init__(self, module: LightningDataModule, model: ModelSpec) -> None:
        self.splits: dict[str, Batch] = {}
        self.notes: list[str] = []
        self.batches: int | None = None  # in a training epoch, if its loader says
        try:
            module.prepare_data()
            for split, hook in _LOADERS.items():
                if getattr(type(module), hook) is not getattr(LightningDataModule, hook):
                    if split != "validation":
                        module.setup("fit" if split == "train" else "test")
                    self._look(split, getattr(module, hook)())
        except Exception as error:  # somebody else's code may raise anything
            raise InputError(f"data.module: {type(module).__name__} fails. {summarize(error)}") from error
        self.facts = Facts(data="module")
        if not model.dense and "train" in self.splits:
            self.facts.classes = [str(number) for number in range(model.classes)]
            self.facts.image_size = self.splits["train"]["image"].shape[-1]
        if isinstance(names := getattr(module, "classes", None), list | tuple):
            self.facts.classes = list(map(str, names))
        self.class_counts: list[int] | None = getattr(module, "class_counts", None)

    def _look(self, split: str, loader: Any) -> None:
        loaders = loader if isinstance(loader, list | tuple) else [] if loader is None else [loader]
        if len(loaders) > 1:
            raise InputError(f"It has {len(loaders)} {split} loaders, and a run takes one.")
        if loaders and (first := next(iter(loaders[0]), None)) is not None:
            self.splits[split] = as_batch(first)
            if split == "train":
                self.batches = sized_len(loaders[0])
