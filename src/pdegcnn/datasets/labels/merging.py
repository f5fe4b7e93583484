"""A case's label as one mask, though it be a file for each class, be numbered its own way, or lack a geometry."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.grid import Grid, disagreement
from pdegcnn.datasets.files.nifti import laid_over
from pdegcnn.datasets.files.raster import Raster, unstacked
from pdegcnn.datasets.labels.masks import Mask, distinct, inside, read_mask
from pdegcnn.errors import InputError

_VOID = 255


@dataclass
class MaskReader:
    dimensions: int = 2
    as_shown: bool = False  # whether ImageJ's inverting LUT counts
    overlay: bool = False  # whether a mask takes its image's geometry, whatever its own file says
    codes: dict[str, int] = field(default_factory=dict)  # of the classes that masks name, background first
    legends: dict[Path, list[str]] = field(default_factory=dict)

    def file(self, path: Path, image: Grid | None) -> Mask:
        mask = read_mask(path, self.dimensions, self.as_shown)
        if self.overlay and mask.grid and image:
            codes = laid_over(unstacked(mask.codes, mask.grid), mask.grid, image)
            mask.codes, mask.grid = codes.reshape(-1, codes.shape[2]), image._replace(shape=codes.shape)
        return replace(mask, plane=None) if self.overlay else mask

    def raster(self, path: Path, image: Grid | None) -> Raster:
        """Decodes a target that is no mask, and leaves its values as they are stored."""
        raster = decode(path, self.dimensions)
        if self.overlay and raster.grid and image:
            channels = np.moveaxis(unstacked(raster.pixels, raster.grid), -1, 0)
            voxels = np.stack([laid_over(channel, raster.grid, image) for channel in channels], -1)
            return Raster.of_volume(voxels, image._replace(shape=voxels.shape[:3]))
        return replace(raster, plane=None) if self.overlay else raster

    def label(self, case: Case, image: Grid | None) -> Mask:
        assert case.label is not None
        if case.parts:
            return self._joined(case, image)
        mask = self.file(case.label, image)
        if legend := self.legends.get(case.label):
            values, places, _ = distinct(mask.codes if mask.indices is None else mask.indices)
            table = {_VOID: _VOID} | {value: self.codes[name] for value, name in enumerate(legend)}
            if unnamed := set(values.tolist()) - table.keys():
                raise InputError(
                    f"{case.label} holds {min(unnamed)}, but the names beside it end at {len(legend) - 1}."
                )
            mask.codes, mask.indices = np.array([table[value] for value in values.tolist()])[places], None
        return mask

    def _joined(self, case: Case, image: Grid | None) -> Mask:
        """Where classes overlap the smaller counts, since a part lies within its whole."""
        first = self.file(case.masks[0], image)
        codes, sizes = np.full(first.codes.shape, next(iter(self.codes.values()))), np.full(first.codes.shape, np.inf)
        for place, (name, path) in enumerate(case.parts):
            mask = self.file(path, image) if place else first
            grids = (
                mask.grid
                and first.grid
                and (mask.grid.shape != first.grid.shape or disagreement(mask.grid, first.grid))
            )
            if mask.codes.shape != codes.shape or grids:
                raise InputError(f"{path} and {case.label} are classes of one image, but lie on different grids.")
            values, covered = distinct(mask.codes)[0], inside(mask)
            soft = mask.lossy or (values[-1] > 127 and 2 * (mask.codes == values[-1]).sum() > covered.sum())
            if len(values) > 2 and not soft:
                raise InputError(f"{path} is taken for the class {name}, but holds {len(values)} values (data.labels).")
            code, size = self.codes[name], int(covered.sum())
            known = code in first.drawn  # from the file of another of its objects
            first.drawn[code] = first.drawn[code] + int((codes[covered] != code).sum()) if known else size
            covered &= sizes > size
            codes[covered], sizes[covered] = code, size
        return replace(first, codes=codes, indices=None, lossy=False)
