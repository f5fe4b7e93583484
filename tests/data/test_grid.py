import numpy as np
import pytest

from pdegcnn.data.patches import Patches, Sample
from pdegcnn.errors import InputError


def grid(pool=2, seed=0, overlap=2):
    """Two images of 20×14 whose pixels say where they are. The second has foreground only in its last pixel."""
    places = np.moveaxis(np.indices((20, 14)), 0, -1)
    images = [np.dstack([np.full((20, 14), number), places]).astype(np.uint8) for number in (0, 1)]
    labels = [np.ones((20, 14), bool), (places == (19, 13)).all(-1)]
    return Patches(list(map(Sample, images, labels)), 8, 1440, seed, pool).on_grid(overlap)


def corners(patches, epoch):
    first = patches.batch(range(len(patches)), epoch)["image"][:, :, 0, 0]
    return list(map(tuple, (first * 255).round().int().tolist()))


@pytest.mark.parametrize("pool", [1, 2])
def test_an_epoch_is_each_patch_of_the_grid_that_has_foreground(pool):
    expected = [(0, row, column) for row in (0, 6, 12) for column in (0, 6)] + [(1, 12, 6)]
    patches = grid(pool)
    first, second = corners(patches, 0), corners(patches, 1)
    assert sorted(first) == sorted(second) == expected
    assert first != second == corners(grid(pool), 1) != corners(grid(pool, seed=1), 1)


def test_the_last_row_and_column_end_at_the_edge():
    assert {corner[1:] for corner in corners(grid(overlap=0), 0)} == {(r, c) for r in (0, 8, 12) for c in (0, 6)}


def test_an_overlap_of_a_whole_patch_is_refused():
    with pytest.raises(InputError, match="data.patch_overlap is 8"):
        grid(overlap=8)
