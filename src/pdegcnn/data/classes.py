"""Images sorted into one folder a class."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from pdegcnn.data.base import Data
from pdegcnn.data.cache import Cache
from pdegcnn.data.images import list_images, read_resized
from pdegcnn.data.loaders import Batch
from pdegcnn.data.pairing import split_named
from pdegcnn.errors import InputError, refuse_all


def find_classes(root: Path) -> dict[str, dict[str, list[Path]]]:
    """split → class → files, from [split/]class/file below `root`. Folders that all files share are passed over."""
    files = {path: path.relative_to(root).parts[:-1] for path in list_images(root)}
    if not files:
        raise InputError(f"There are no images in {root} (data.root).")
    while len({parts[:1] for parts in files.values()}) == 1 and all(len(parts) > 1 for parts in files.values()):
        if split_named(next(iter(files.values()))[0]):
            break
        files = {path: parts[1:] for path, parts in files.items()}
    found: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    refuse_all("These images are in no class's folder", [str(path) for path, parts in files.items() if not parts])
    for path, parts in files.items():
        split = split_named(parts[0]) if len(parts) > 1 else None
        found[split or "train"][unicodedata.normalize("NFC", parts[1 if split else 0])].append(path)
    return {split: dict(classes) for split, classes in found.items()}


def class_names(found: dict[str, dict[str, list[Path]]]) -> list[str]:
    return sorted({name for classes in found.values() for name in classes})


@dataclass
class _Labelled:
    cache: Cache[tuple[Tensor]]
    items: list[tuple[Path, int]]

    def __len__(self) -> int:
        return len(self.items)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        paths, labels = zip(*(self.items[index] for index in indices), strict=True)
        return {"image": torch.stack([self.cache[path][0] for path in paths]), "target": torch.tensor(labels)}


class ClassFolders(Data):
    """Every image is resized to data.image_size. Held-out splits take their share of each class."""

    kind = "classes"

    def _open(self) -> None:
        spec, channels = self.spec, self.channels
        found = find_classes(self.root("Give a folder that has one folder a class with data.root=FOLDER."))
        for split, fraction in (("test", spec.test), ("validation", spec.validation)):
            if split not in found and "train" in found:
                parts = {name: self.hold_out(paths, split, fraction) for name, paths in found["train"].items()}
                found["train"], found[split] = ({name: part[i] for name, part in parts.items()} for i in range(2))

        names = class_names(found)
        cache = Cache(partial(read_resized, channels=channels, size=spec.image_size), spec.cache_mb)
        problems = []
        for split, classes in found.items():
            items = [(path, names.index(name)) for name, paths in classes.items() for path in paths]
            for path, _ in items:
                try:
                    cache[path]
                except InputError as error:
                    problems.append(str(error))
            if items:
                self.splits[split] = _Labelled(cache, items)
        refuse_all("These files cannot be used", problems)
        self.class_counts = [len(found.get("train", {}).get(name, ())) for name in names]
        self.facts = {"classes": names, "image_size": spec.image_size}
