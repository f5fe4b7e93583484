import numpy as np
from scipy import ndimage

from pdegcnn.data import lines


def test_the_label_is_whole_curves_and_the_image_is_their_dashes_among_strays():
    image, label, *_ = lines.draw_lines(np.random.default_rng(0))
    assert image.shape == (128, 128, 1)
    pieces, count = ndimage.label(label, np.ones((3, 3)))
    border = np.concatenate((pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]))
    assert 1 <= count <= 3
    assert set(border) == set(range(count + 1))
    drawn = image[..., 0] / 255
    assert 0.25 < drawn[label].mean() < 0.5  # half of the length, at 0.7 of the width
    assert 0.7 < drawn[~label].sum() / (110 * 6.5 * 1.75) < 1


def test_curves_cross_the_image_and_bend_gently():
    random = np.random.default_rng(1)
    for curve in (lines._curve(random) for _ in range(20)):
        steps, ends = np.diff(curve), curve[[0, -1]] - (64 + 64j)
        assert (abs(np.angle(steps[1:] / steps[:-1])) / abs(steps[1:])).max() <= 0.025
        assert (np.maximum(abs(ends.real), abs(ends.imag)) > 64).all()
