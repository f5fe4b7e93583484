"""Measures how much of each class is lost in resampling, and chooses a voxel size that keeps thin structures."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy
import torch

from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.grid import MAX_VOXELS, Grid
from pdegcnn.datasets.notes import WARNING
from pdegcnn.datasets.preprocessing.spacing import isotropic_shape, report_spacing
from pdegcnn.datasets.survey.scan import progress
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize, transform_labels

_TRIED = 6  # volumes on which grids are compared, besides one for each class that those lack
_STEP = 1.3  # the ratio between the voxel sizes that are tried
_ENOUGH_NEAR, _ENOUGH_VOLUME = 0.995, 0.9  # of each class, for a grid to be chosen
_WARN_BELOW = 0.8  # a class of which less is left gets a warning


class VoxelCounts(NamedTuple):
    """Voxels of each class index, counted on the label's original grid."""

    drawn: Counter[int]  # before resampling
    left: Counter[int]  # after it
    near: Counter[int]  # those drawn that lie within a voxel of one that is left

    def kept(self, number: int) -> float:
        """Returns the share of a class that resampling keeps in place."""
        return min(self.left[number], self.near[number]) / self.drawn[number]


def resampled(label: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Resamples class indices [D, H, W] as training does."""
    tensor = torch.from_numpy(np.ascontiguousarray(label))[None, None]
    return transform_labels(tensor, lambda shares: resize(shares, *size))[0, 0].numpy()


def check_resampled_labels(survey: Survey, adjust_spacing: bool) -> None:
    """Fills in `survey.kept`, and warns of classes that are lost. `choose_grid` allows finer voxels."""
    assert survey.masks is not None
    grids = {case: file.header.grid for case, file in survey.files.items() if file.header.grid}
    grids = {case: grid for case, grid in grids.items() if survey.reader.resamples(grid)}
    if adjust_spacing and survey.reader.spacing and grids:
        usual, survey.reader.spacing = survey.reader.spacing, _choose_voxel_size(survey, grids, survey.reader.spacing)
        report_spacing({survey.layout.id_of(c): grid for c, grid in grids.items()}, survey.reader.spacing, survey.notes)
        if survey.reader.spacing < usual:
            survey.notes.append(
                f"Isotropic voxels of {usual:.4g} mm would keep the number of voxels, but lose thin structures."
            )
    tally, covered = VoxelCounts(Counter(), Counter(), Counter()), Counter[int]()
    for case in progress(list(survey.masks.counts), "Counting the labels"):
        stats, found = survey.masks.counts[case], survey.pixels_of(case)
        for code, pixels in stats.drawn.items():
            visible = stats.areas[code].pixels if code in stats.areas else 0
            covered[survey.masks.labels.table.get(code, 0)] += pixels - visible
        if survey.isotropic_size(case) == survey.files[case].header.size:
            for counter in tally:
                counter.update(found)
        else:
            survey.resampled[case] = _count(survey.label(case), survey.isotropic_size(case), tally)
    tally.drawn.update(covered)
    survey.kept = {number: tally.kept(number) for number, pixels in tally.drawn.items() if number > 0 and pixels}
    _report_losses(
        survey, {number for number in survey.kept if covered[number] > (1 - _WARN_BELOW) * tally.drawn[number]}
    )


def _count(label: np.ndarray, size: tuple[int, ...], tally: VoxelCounts) -> Counter[int]:
    """Adds a label to `tally`, and returns each class's voxels after resampling to `size`."""
    isotropic = resampled(label, size)
    values, voxels = np.unique(isotropic, return_counts=True)
    found = Counter(dict(zip(values.tolist(), voxels.tolist(), strict=True)))
    back = isotropic[
        np.ix_(*((2 * np.arange(old) + 1) * new // (2 * old) for old, new in zip(label.shape, size, strict=True)))
    ]
    for number, box in enumerate(scipy.ndimage.find_objects(label.clip(0)), 1):
        if box:
            drawn = label[box] == number
            tally.drawn[number] += int(drawn.sum())
            tally.left[number] += round(found[number] * label.size / isotropic.size)
            tally.near[number] += int((drawn & scipy.ndimage.maximum_filter(back[box] == number, 3)).sum())
    return found


def _choose_voxel_size(survey: Survey, grids: dict[Case, Grid], usual: float) -> float:
    """Returns the largest voxel size that keeps every class, or else the one that keeps most.

    The sizes that are tried run from `usual` down to the finest side of any voxel.
    """
    cases = [case for case, grid in grids.items() if isotropic_shape(grid, usual) != grid.shape]
    finest = min(min(grid.spacing) for grid in grids.values() if grid.spacing)
    steps = int(np.ceil(np.log(usual / finest) / np.log(_STEP)))
    sides = [usual, *(float(f"{side:.4g}") for side in np.geomspace(usual, finest, max(0, steps) + 1)[1:])]
    sides = [
        side
        for side in sides
        if all(np.prod(isotropic_shape(g, side), dtype=float) <= MAX_VOXELS for g in grids.values())
    ]
    if not cases or len(sides) < 2:
        return usual
    tried = {*cases[:: -(-len(cases) // _TRIED)]}
    for indices in survey.cases_by_class(cases).values():
        if tried.isdisjoint(cases[index] for index in indices):
            tried.add(cases[indices[0]])
    kept = {}
    for side in sides:
        tally = VoxelCounts(Counter(), Counter(), Counter())
        for case in tried:
            _count(survey.label(case), isotropic_shape(grids[case], side), tally)
        shares = [(tally.near[number] / drawn, tally.left[number] / drawn) for number, drawn in tally.drawn.items()]
        if all(near >= _ENOUGH_NEAR and left >= _ENOUGH_VOLUME for near, left in shares):
            return side
        kept[side] = round(min(map(min, shares)), 2)
    return max(kept, key=kept.__getitem__)


def _report_losses(survey: Survey, covered: set[int]) -> None:
    """Warns of a class that shrinks, and raises if one vanishes. `covered` has those that other masks overlap."""
    for number, share in sorted(survey.kept.items()):
        if share >= _WARN_BELOW:
            continue
        cause = (
            "where a smaller class's mask covers it. If those are several observers' masks, choose one with data.labels"
            if number in covered
            else f"in isotropic voxels of {survey.reader.spacing or 0:.4g} mm. A smaller data.spacing keeps more"
        )
        name = survey.classes[number]
        if share < 0.01:
            raise InputError(f"The class {name} vanishes {cause}.")
        survey.notes.append(f"{WARNING}the class {name} loses {1 - share:.0%} of itself {cause}.")
