"""Folders of images and masks, DRIVE among them."""

import statistics
from functools import partial
from pathlib import Path

from pdegcnn.data.base import Data
from pdegcnn.data.cache import Cache, Cached, size_of
from pdegcnn.data.images import read_image, to_tensor
from pdegcnn.data.masks import read_mask
from pdegcnn.data.pairing import Pair, find_pairs, split_named
from pdegcnn.data.patches import Patches, Sample, WholeImages
from pdegcnn.errors import InputError, refuse_all
from pdegcnn.models.scale import field_of_view_diameter

_FALLBACK_VALIDATION = 0.2
_LARGEST_POOL = 32


def read_pair(pair: Pair, channels: int) -> Sample:
    assert pair.label is not None
    image = read_image(pair.image, channels)
    masks = {path: read_mask(path) for path in (pair.label, pair.fov) if path}
    for path, mask in masks.items():
        if mask.shape != image.shape[:2]:
            sizes = [f"{array.shape[1]}×{array.shape[0]}" for array in (mask, image)]
            raise InputError(f"{path} is {sizes[0]}, but {pair.image} is {sizes[1]}.")
    return Sample(image, *masks.values())


class MaskFolder(Data):
    """Images, labels and optional field-of-view masks, paired by name. docs/data.md shows the layouts."""

    kind = "masks"

    def _open(self) -> None:
        spec, channels = self.spec, self.channels
        self.scoring_batch_size, self.shuffle = 1, False
        pairs = self._divide(find_pairs(self._folder()))
        cache = Cache(partial(read_pair, channels=channels), spec.cache_mb)

        sides, sizes, diameters, problems = [], [], [], []
        for split, pair in [(name, pair) for name, chosen in pairs.items() for pair in chosen]:
            try:
                sample = cache[pair]
            except InputError as error:
                problems.append(str(error))
                continue
            if split == "train":
                sides.append(min(sample.label.shape))
                sizes.append(size_of(sample))
                diameters.append(field_of_view_diameter(to_tensor(sample.image)))
        refuse_all("These files cannot be used", problems)

        self.splits = {split: WholeImages(Cached(cache, chosen)) for split, chosen in pairs.items()}
        if "train" not in pairs:
            return
        size = min(spec.patch_size, *sides)
        if size < spec.patch_size:
            self.notes.append(f"Patches are {size}×{size}, the most that the smallest training image allows.")
        pool = len(sizes) if sum(sizes) <= cache.capacity else min(max(1, cache.capacity // max(sizes)), _LARGEST_POOL)
        samples = Cached(cache, pairs["train"])
        self.splits["train"] = Patches(
            samples, size, spec.patches_per_epoch, self.seed, pool, spec.patch_overhang, self.augment.context
        )
        if measured := [diameter for diameter in diameters if diameter]:
            self.facts["field_of_view"] = statistics.median(measured)

    def _folder(self) -> Path:
        return self.root("Give a folder of images and masks with data.root=FOLDER.")

    def _divide(self, pairs: dict[str, list[Pair]]) -> dict[str, list[Pair]]:
        validation = self.spec.validation
        if "test" in pairs and pairs["test"][0].label is None:
            del pairs["test"]
            validation = validation or _FALLBACK_VALIDATION
            self.notes.append("The test images have no labels, so the scores are on the validation split.")
        elif "test" not in pairs and "train" in pairs:
            pairs["train"], pairs["test"] = self.hold_out(pairs["train"], "test", self.spec.test)
        if "validation" not in pairs and "train" in pairs:
            pairs["train"], pairs["validation"] = self.hold_out(pairs["train"], "validation", validation)
        if not pairs:
            raise InputError(f"The images in {self.spec.root} (data.root) have no labels.")
        return {split: chosen for split, chosen in pairs.items() if chosen}


class Drive(MaskFolder):
    """The DRIVE retinal vessel set (Staal et al. 2004), scored against its first observer."""

    kind = "drive"
    _DIRECTIONS = (
        "DRIVE is free for research after registration at https://drive.grand-challenge.org. Unpack it so that "
        "FOLDER/training/images exists, and pass data.root=FOLDER. `pdegcnn demo` needs no data."
    )

    def _open(self) -> None:
        super()._open()
        self.facts["rescale"] = True

    def _folder(self) -> Path:
        root = self.root(self._DIRECTIONS)
        for depth in range(3):
            found = {path.parent.parent for path in root.glob("*/" * (depth + 1) + "1st_manual")}
            found = {folder for folder in found if "__MACOSX" not in folder.parts}
            if len(found) > 1:
                raise InputError(f"data.root holds several copies of DRIVE: {', '.join(map(str, sorted(found)))}.")
            if found and any(split_named(path.name) == "train" for path in next(iter(found)).iterdir()):
                return found.pop()
        raise InputError(f"There is no DRIVE in {root}. {self._DIRECTIONS} For other images, use folder/cde6.")
