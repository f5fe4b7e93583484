"""Chooses the isotropic voxel size that volumes are resampled to, since the networks take voxels to be isotropic."""

import numpy as np

from pdegcnn.datasets.files.grid import Grid, check_volume, format_size
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.errors import InputError

_CLOSE_ENOUGH = 0.02  # resampling blurs, so a smaller difference is left alone
_SUSPECT_RATIO = 4  # the ratio to the dataset's voxel size beyond which a header's unit is doubted


def _mean_side(spacing: tuple[float, ...] | np.ndarray) -> float:
    """Returns the isotropic voxel size that keeps the number of voxels."""
    return float(np.prod(spacing) ** (1 / 3))


def isotropic_shape(grid: Grid, side: float | None) -> tuple[int, ...]:
    """Returns a volume's shape with isotropic voxels of that side, or by default of its own mean side."""
    if grid.spacing is None:
        return grid.shape
    factors = np.divide(grid.spacing, side or _mean_side(grid.spacing))
    factors[abs(factors - 1) < _CLOSE_ENOUGH] = 1
    return tuple(max(2, round(extent * factor)) for extent, factor in zip(grid.shape, factors.tolist(), strict=True))


def check_resampled(grid: Grid, side: float | None, name: object) -> None:
    """Raises if a volume would be too large after resampling."""
    try:
        check_volume(isotropic_shape(grid, side))
    except InputError as error:
        raise InputError(f"{name}, in isotropic voxels of {side or 0:.4g} mm (data.spacing), {error}") from None


def decide_spacing(grids: dict[str, Grid], side: float | None) -> float | None:
    """Returns the voxel size in millimetres: the given one, or else that of the dataset's median voxel."""
    spacings = [grid.spacing for grid in grids.values() if grid.spacing]
    return side or (float(f"{_mean_side(np.median(spacings, axis=0)):.4g}") if spacings else None)


def report_spacing(grids: dict[str, Grid], side: float | None, notes: list[str]) -> None:
    """Notes the resampling, and warns of volumes whose voxel size is missing or far from the others'."""
    spacings = {name: grid.spacing for name, grid in grids.items() if grid.spacing}
    if not spacings or not side:
        return
    if changed := sum(isotropic_shape(grid, side) != grid.shape for grid in grids.values()):
        notes.append(
            f"Resampled to isotropic voxels of {side:.4g} mm: {count(changed, 'volume')}, with a median voxel of "
            f"{format_size(tuple(np.median(list(spacings.values()), axis=0).tolist()))} mm (data.spacing)."
        )
    if odd := [
        name
        for name, own in spacings.items()
        if not min(own) / _SUSPECT_RATIO < side < _mean_side(own) * _SUSPECT_RATIO
    ]:
        notes.append(
            f"{WARNING}the voxels of {list_in_words(odd)} are far from {side:.4g} mm. Is a header's unit wrong?"
        )
    if silent := [name for name in grids if name not in spacings]:
        notes.append(
            f"{WARNING}there is no voxel size in {list_in_words(silent)}, so isotropic voxels of {side:.4g} mm "
            "are assumed."
        )
