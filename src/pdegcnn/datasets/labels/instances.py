"""Tells instance masks, which number their objects, from masks whose values are classes."""

import itertools
from collections import Counter

import numpy as np

from pdegcnn.datasets.labels.mask_statistics import MaskStatistics

MOST_CLASSES = 255  # which a palette holds beside void
_COMPARED = 16  # masks in which the positions of the values are compared


def are_instances(masks: list[MaskStatistics], foreground: set[int]) -> bool | None:
    """Returns None if that is unclear: each value is one connected component, as both an object and an organ are."""
    if len(foreground) >= MOST_CLASSES:
        return True
    nonempty = [mask for mask in masks if not foreground.isdisjoint(mask.areas)]
    values = [foreground.intersection(mask.areas) for mask in nonempty]
    sizes = list(map(len, values))
    connected = sum(mask.connected * size for mask, size in zip(nonempty, sizes, strict=True))
    if len(foreground) < 2 or connected < 0.85 * sum(sizes):
        return False
    if _keep_their_positions(nonempty[:_COMPARED], foreground):
        return None  # organs do, and so do tracked cells
    files = Counter(code for codes in values for code in codes)
    numbered_through_dataset = len(nonempty) > 1 and len(files) > 5 and files.total() < 1.2 * len(files)
    if max(sizes) > 32 or numbered_through_dataset:
        return True
    # An instance mask counts from the first value, as far as it has objects.
    rank = {code: index for index, code in enumerate(sorted(files, key=lambda code: (-files[code], code)))}
    without_gaps = sum(max(rank[code] for code in codes) == len(codes) - 1 for codes in values)
    if without_gaps < 0.9 * len(values):
        return None if max(sizes) > 4 else False
    counts_vary = len(set(sizes)) > 2
    in_reading_order = all(mask.in_reading_order for mask in nonempty)
    if (counts_vary and max(sizes) > 3) or (in_reading_order and (counts_vary or max(sizes) > 4)):
        return True
    return None


def _keep_their_positions(masks: list[MaskStatistics], foreground: set[int]) -> bool:
    """Returns whether the values are arranged alike from mask to mask, whatever the field of view.

    Objects that are numbered in reading order keep their order along the first axis, which then says nothing.
    """
    correlations = []
    for one, other in itertools.pairwise(masks):
        shared = sorted(foreground.intersection(one.areas, other.areas))
        boxes = [[mask.areas[code].box for code in shared] for mask in (one, other)]
        if len(shared) > 4 and all(box for found in boxes for box in found):
            centres = np.mean(boxes, axis=-1)  # [2, values, axes]
            centres -= centres.mean(1, keepdims=True)
            spread = np.sqrt(centres.std(1).prod(0))
            axes = spread > 0.2 * spread.max()  # vertebrae lie on a line, across which there is only noise
            if one.in_reading_order and other.in_reading_order:
                axes[0] = False
            correlations.append(min(centres.prod(0).mean(0)[axes] / spread[axes] ** 2, default=0))
    return bool(correlations) and bool(np.median(correlations) > 0.8)
