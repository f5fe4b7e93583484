"""Counts how much of the masks each class covers, and notes what the user should know about that."""

from collections import Counter

import numpy as np

from pdegcnn.datasets.labels.label_map import VOID, Labels
from pdegcnn.datasets.labels.mask_statistics import MaskStatistics, totals
from pdegcnn.datasets.labels.values import NO_DATA, format_value
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError


def class_pixels(labels: Labels, masks: list[MaskStatistics]) -> Counter[int]:
    """Returns the number of pixels of each class index, and of VOID."""
    pixels, found = totals(masks), Counter[int]()
    for number, amount in zip(labels.classify(np.array(list(pixels))).tolist(), pixels.values(), strict=True):
        found[number] += amount
    return found


def report(labels: Labels, masks: list[MaskStatistics], spec: DataSpec, notes: list[str]) -> None:
    """Raises if there is no foreground, and notes stray pixels, void, and a foreground that may be the background."""
    pixels, shares, table = totals(masks), class_pixels(labels, masks), labels.table
    labelled = shares.total() - shares[VOID]
    if shares[0] == labelled:
        values = list_in_words(map(format_value, sorted(pixels)), 8)
        raise InputError(
            f"The masks have no foreground: all {len(masks):,} hold only {values}, "
            "which is background or void (data.label_values, data.void)."
        )
    strays = pixels.keys() - table.keys() - {NO_DATA}
    if strays and labels.rest is None:
        values = list_in_words(map(format_value, sorted(strays)))
        files = list_in_words(mask.name for mask in masks if not strays.isdisjoint(mask.areas))
        notes.append(
            f"The nearest class takes {count(sum(map(pixels.__getitem__, strays)), 'stray pixel')} "
            f"({values}) in {files}. data.label_values or data.void can name them."
        )
    if shares[VOID] and spec.void is None:
        values = list_in_words(format_value(code) for code in pixels if code == NO_DATA or table.get(code) == VOID)
        notes.append(
            f"{values} is taken for void, and left out of loss and scores: "
            f"{shares[VOID]:,} of {shares.total():,} pixels (data.void)."
        )
    largest = max(range(len(labels.classes)), key=shares.__getitem__)
    if inverted := [mask.name for mask in masks if mask.inverted]:
        notes.append(
            f"ImageJ shows {list_in_words(inverted)} through an inverting LUT. The values that are stored count."
        )
    if largest and 2 * shares[largest] > labelled and (spec.label_values is None or inverted):
        order = [largest, *(number for number in range(len(labels.classes)) if number != largest)]
        notes.append(
            f"{WARNING}the foreground {labels.format_values(largest)} covers {shares[largest] / labelled:.0%} of the "
            f"images. If it is the background, set data.label_values=[{','.join(map(labels.format_values, order))}]."
        )
