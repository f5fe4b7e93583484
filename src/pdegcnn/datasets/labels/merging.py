"""Reads a case's label as one mask, from a file for each class or object, from named segments, or from one file."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.grid import Grid, disagreement
from pdegcnn.datasets.files.itk import segments_in
from pdegcnn.datasets.files.listing import normalize_name
from pdegcnn.datasets.files.nifti import reorient_like
from pdegcnn.datasets.files.raster import Raster, unstacked
from pdegcnn.datasets.labels.masks import Mask, as_mask, distinct, inside
from pdegcnn.datasets.labels.values import unpack
from pdegcnn.errors import InputError

_VOID = 255


@dataclass
class MaskReader:
    """In each method, `image` is the grid of the case's image if that is a volume."""

    dimensions: int = 2
    as_shown: bool = False  # whether ImageJ's inverting LUT is applied
    ignore_geometry: bool = False  # whether a mask takes its image's geometry, whatever its own file says
    codes: dict[str, int] = field(default_factory=dict)  # of the classes that masks name, background first
    class_lists: dict[Path, list[str]] = field(default_factory=dict)  # mask → the names of its values 0, 1, …

    def raster(self, path: Path, image: Grid | None) -> Raster:
        """Decodes a label file, with its values as they are stored."""
        raster = decode(path, self.dimensions)
        if self.ignore_geometry and raster.grid and image:
            voxels = reorient_like(unstacked(raster.pixels, raster.grid), raster.grid, image)
            grid = image._replace(shape=voxels.shape[:3])
            return replace(raster, pixels=voxels.reshape(-1, *voxels.shape[2:]), grid=grid)
        if raster.grid and image and raster.grid.shape != image.shape and segments_in(path):
            return _padded(raster, image)
        return replace(raster, plane=None) if self.ignore_geometry else raster

    def file(self, path: Path, image: Grid | None) -> Mask:
        """Reads one file as a mask."""
        return as_mask(self.raster(path, image), path, self.as_shown)

    def label(self, case: Case, image: Grid | None) -> Mask:
        """Reads all of a case's label files as one mask."""
        assert case.label is not None
        if case.parts:
            return self._join_classes(case, image)
        mask = self.file(case.label, image)
        for path in case.more_labels:
            other = self.file(path, image)
            _check_same_grid(other, path, mask, case.label)
            mask = _union(mask, other)
        if class_list := self.class_lists.get(case.label):
            values, inverse, _ = distinct(mask.codes if mask.indices is None else mask.indices)
            table = {_VOID: _VOID} | {value: self.codes[name] for value, name in enumerate(class_list)}
            if unnamed := set(values.tolist()) - table.keys():
                raise InputError(
                    f"{case.label} holds {min(unnamed)}, but the names beside it end at {len(class_list) - 1}."
                )
            mask.codes, mask.indices = np.array([table[value] for value in values.tolist()])[inverse], None
        return mask

    def _join_classes(self, case: Case, image: Grid | None) -> Mask:
        """Paints the mask of each class. Where they overlap the smaller wins, since a part lies within its whole."""
        first = None
        for name, path, mask in self._class_masks(case, image):
            if first is None:
                first = mask
                codes = np.full(mask.codes.shape, next(iter(self.codes.values())))
                sizes = np.full(mask.codes.shape, np.inf)  # of the class that each pixel has so far
            _check_same_grid(mask, path, first, case.masks[0])
            values, covered = distinct(mask.codes)[0], inside(mask)
            soft = mask.lossy or (values[-1] > 127 and 2 * (mask.codes == values[-1]).sum() > covered.sum())
            if len(values) > 2 and not soft:
                raise InputError(f"{path} is taken for the class {name}, but holds {len(values)} values (data.labels).")
            code, size = self.codes[name], int(covered.sum())
            if code in first.drawn:  # from the file of another of its objects
                first.drawn[code] += int((codes[covered] != code).sum())
            else:
                first.drawn[code] = size
            covered &= sizes > size
            codes[covered], sizes[covered] = code, size
        assert first is not None
        return replace(first, codes=codes, indices=None, lossy=False)

    def _class_masks(self, case: Case, image: Grid | None) -> Iterator[tuple[str, Path, Mask]]:
        """Yields the name, file and mask of each part: its segments of that name if it has any, or else all of it."""
        raster, decoded = None, None
        for name, path in case.parts:
            if raster is None or path != decoded:
                raster, decoded = self.raster(path, image), path
            segments = [
                segment for segment in segments_in(path) if normalize_name(segment.name) == normalize_name(name)
            ]
            if not segments:
                yield name, path, as_mask(raster, path, self.as_shown)
                continue
            if max(segment.layer for segment in segments) >= raster.pixels.shape[2]:
                raise InputError(f"{path} is damaged: it lacks the layer of its segment {name}.")
            covered = np.any([raster.pixels[..., segment.layer] == segment.value for segment in segments], axis=0)
            yield name, path, as_mask(replace(raster, pixels=covered[..., None].astype(np.uint8)), path)


def _check_same_grid(mask: Mask, path: Path, first: Mask, first_path: Path) -> None:
    apart = mask.grid and first.grid and (mask.grid.shape != first.grid.shape or disagreement(mask.grid, first.grid))
    if apart or mask.codes.shape != first.codes.shape:
        raise InputError(f"{path} and {first_path} are masks of one image, but lie on different grids.")


def _union(one: Mask, other: Mask) -> Mask:
    """Returns a mask with the objects of both. The background is the commonest value on which they agree."""
    agreed = one.codes[one.codes == other.codes]
    values, pixels = np.unique(agreed, return_counts=True)
    background = unpack(values[pixels.argmax()] if agreed.size else 0)

    def contrast(mask: Mask) -> np.ndarray:
        values, inverse, _ = distinct(mask.codes)
        return abs(unpack(values) - background).max(1)[inverse]

    taken = contrast(other) > contrast(one)
    indices = None if one.indices is None or other.indices is None else np.where(taken, other.indices, one.indices)
    return replace(one, codes=np.where(taken, other.codes, one.codes), indices=indices, lossy=one.lossy or other.lossy)


def _padded(raster: Raster, image: Grid) -> Raster:
    """Returns a cropped segmentation on its image's grid, or as it is if it is no box of that grid's voxels."""
    grid = raster.grid
    if grid is None or image.affine is None:
        return raster
    start = np.linalg.solve(image.affine[:, :3], grid.affine[:, 3] - image.affine[:, 3]).round().astype(int)
    after = np.subtract(image.shape, grid.shape) - start
    box = image._replace(shape=grid.shape, affine=np.c_[image.affine[:, :3], image.affine @ [*start, 1]])
    if min(*start, *after) < 0 or disagreement(grid, box):
        return raster
    voxels = np.pad(unstacked(raster.pixels, grid), [*zip(start, after, strict=True), (0, 0)])
    return Raster.of_volume(voxels, image)
