"""Decides which mask values are which class: by the config's keys, else as the weights store it, else by a guess."""

import dataclasses
from collections import Counter
from typing import Any

from pdegcnn.datasets.labels.class_balance import class_pixels, report
from pdegcnn.datasets.labels.guess import guess_labels
from pdegcnn.datasets.labels.instances import MOST_CLASSES
from pdegcnn.datasets.labels.label_map import VOID, Labels, parse_classes
from pdegcnn.datasets.labels.mask_statistics import MaskStatistics, totals
from pdegcnn.datasets.labels.stray_values import find_strays
from pdegcnn.datasets.labels.values import COLOUR, NO_DATA, colour_distance, format_value, parse
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError


def decide_labels(
    masks: list[MaskStatistics], spec: DataSpec, known: Labels | None, indices: dict[int, int], notes: list[str]
) -> Labels:
    """Returns the label map. `known` is that of trained weights, and `indices` a shared palette's, by code."""
    pixels = totals(masks)
    colour_of = {index: code for code, index in indices.items()}

    def resolve(codes: list[int]) -> list[int]:
        """Replaces each palette index by the colour that it has in the masks."""
        return [colour_of[code] if code in colour_of and code not in pixels else code for code in codes]

    void = None if spec.void is None else resolve([parse(value, "data.void") for value in listed(spec.void)])
    strays = find_strays(masks, settled=known is not None)
    stored = _with_void(known, void, masks, strays) if known else None
    if spec.label_values is not None:
        classes, rest = parse_classes(listed(spec.label_values), "data.label_values")
        labels = Labels([resolve(codes) for codes in classes], void or [], rest)
        _check_given(labels, masks, strays, void is None)
    elif stored and _fits(stored, masks, strays):
        labels = stored
    else:
        if known and len(known.classes) > 2:
            raise InputError(
                f"The masks hold {list_in_words(map(format_value, sorted(pixels)), 8)}, but the weights were "
                f"trained on {list_in_words(known.as_json()['values'], 8)}. Give the values of "
                f"{list_in_words(known.names, 8)}, in that order, as data.label_values."
            )
        labels = guess_labels(masks, void, indices, notes)
        if known:
            notes.append("The masks hold other values than those in training did, so they are judged anew.")
    labels.indices = labels.indices or {code: indices[code] for code in labels.table if code in indices}
    if known and len(known.classes) == len(labels.classes) and spec.label_values is not None:
        labels.names = known.names
    labels.names = _names(labels, spec)
    report(labels, masks, spec, notes)
    return labels


def listed(value: Any) -> list[Any]:
    """Returns a key's value as a list, which is empty for "none"."""
    if isinstance(value, list | tuple):
        return list(value)
    return [] if value == "none" else [value]


def _unknown_values(labels: Labels, masks: list[MaskStatistics], strays: set[int]) -> list[int]:
    """Returns the values that have no class, and are neither strays nor slightly altered class colours."""
    if labels.rest is not None:
        return []
    clean_values = [code for code in labels.table if code != NO_DATA]
    visible = len(clean_values) < 64 and all(
        colour_distance(a, b) > 32 for a in clean_values for b in clean_values if a != b
    )
    unknown = totals(masks).keys() - labels.table.keys() - strays - {NO_DATA}
    # A 1 beside 0 is a class number, however like black it looks.
    numbers = {code for mask in masks if 0 in mask.areas for code in mask.areas if code < 64}
    shades = {
        code
        for code in unknown - numbers
        if visible and any(colour_distance(code, clean_value) <= 8 for clean_value in clean_values)
    }
    return sorted(unknown - shades)


def _with_void(known: Labels, void: list[int] | None, masks: list[MaskStatistics], strays: set[int]) -> Labels:
    """Returns the stored label map with void added, which new masks may have though those in training had none.

    With two classes nothing is added, since a 255 may as well be the foreground.
    """
    if void is None:
        void = known.void + (_likely_void(known, masks, strays) if len(known.classes) > 2 else [])
    return dataclasses.replace(known, void=void)


def _likely_void(labels: Labels, masks: list[MaskStatistics], strays: set[int]) -> list[int]:
    """Returns the unexplained values that usually mark void beside class numbers."""
    numbers = all(code < 255 for codes in labels.classes for code in codes)
    return [code for code in _unknown_values(labels, masks, strays) if numbers and (code < 0 or code in (255, 65535))]


def _fits(labels: Labels, masks: list[MaskStatistics], strays: set[int]) -> bool:
    """Returns whether a stored label map explains these masks."""
    found = class_pixels(labels, masks).keys() - {VOID}
    return not _unknown_values(labels, masks, strays) and (len(found) > 1 or (len(labels.classes) > 2 and bool(found)))


def _check_given(labels: Labels, masks: list[MaskStatistics], strays: set[int], guess_void: bool) -> None:
    """Raises unless data.label_values explains every value, and adds the usual void values if `guess_void`."""
    named = [code for codes in (*labels.classes, labels.void) for code in codes]
    if not 2 <= len(labels.classes) <= MOST_CLASSES:
        raise InputError(f"data.label_values needs 2 to {MOST_CLASSES} entries, the background first, as in [0,255].")
    if doubled := [format_value(code) for code, times in Counter(named).items() if times > 1]:
        raise InputError(f"data.label_values and data.void name {list_in_words(doubled)} more than once.")
    if guess_void:
        labels.void = _likely_void(labels, masks, strays)
    if unknown := _unknown_values(labels, masks, strays):
        holders = list_in_words(mask.name for mask in masks if not mask.areas.keys().isdisjoint(unknown))
        raise InputError(
            f"data.label_values does not say what {list_in_words(map(format_value, unknown), 8)} in {holders} "
            "means. Add it there, with + to join a class as in [0,1+2], or name it in data.void."
        )


def _names(labels: Labels, spec: DataSpec) -> list[str]:
    """Returns the class names: data.class_names, else the known ones, else the classes' values."""
    number = len(labels.classes)
    if spec.class_names is not None:
        names = list(map(str, listed(spec.class_names)))
        if len(set(names)) != len(names) or len(names) != number:
            values = list_in_words(labels.as_json()["values"], 8)
            raise InputError(
                f"data.class_names needs {number} different names, for {values}, not {list_in_words(names, 8)}."
            )
        return names
    if labels.names or number == 2:
        return labels.names or ["background", "foreground"]
    known = {"255": "white"} if max(labels.table) >= COLOUR else {}
    known |= {format_value(code): str(index) for code, index in labels.indices.items()}
    return ["background", *(known.get(text, text) for text in map(labels.format_values, range(1, number)))]
