"""Settles a set's labels: by the config's keys, else as the weights remember them, else by a guess."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from pdegcnn.data.labels.census import Census, totals
from pdegcnn.data.labels.guess import guess_labels
from pdegcnn.data.labels.instances import MOST_CLASSES
from pdegcnn.data.labels.scheme import VOID, Labels, parse_classes
from pdegcnn.data.labels.strays import find_strays
from pdegcnn.data.labels.values import COLOUR, NO_DATA, gap, parse, spell
from pdegcnn.data.notes import WARNING, count, some
from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError


def decide_labels(
    masks: list[Census], spec: DataSpec, known: Labels | None, indices: dict[int, int], notes: list[str]
) -> Labels:
    pixels = totals(masks)
    colour_of = {index: code for code, index in indices.items()}

    def resolve(codes: list[int]) -> list[int]:
        """In masks with a palette, a number names the colour at that index."""
        return [colour_of[code] if code in colour_of and code not in pixels else code for code in codes]

    void = None if spec.void is None else resolve([parse(value, "data.void") for value in listed(spec.void)])
    if spec.label_values is not None:
        classes, rest = parse_classes(listed(spec.label_values), "data.label_values")
        labels = Labels([resolve(codes) for codes in classes], void or [], rest)
        _check_given(labels, masks, void is None)
    elif known and _fits(remembered := dataclasses.replace(known, void=known.void if void is None else void), masks):
        labels = remembered
    else:
        if known and len(known.classes) > 2:
            raise InputError(
                f"The masks hold {some(map(spell, sorted(pixels)), 8)}, but the weights were trained on "
                f"{some(known.as_json()['values'], 8)}. Give the values of {some(known.names, 8)}, in that order, "
                "as data.label_values."
            )
        labels = guess_labels(masks, void, indices, notes)
        if known:
            notes.append("The masks hold other values than those in training did, so they are judged anew.")
    labels.indices = labels.indices or {code: indices[code] for code in labels.table if code in indices}
    labels.names = _names(labels, spec)
    _report(labels, masks, spec, notes)
    return labels


def class_pixels(labels: Labels, masks: list[Census]) -> Counter[int]:
    """class → pixels, void among them"""
    pixels, found = totals(masks), Counter[int]()
    for number, amount in zip(labels.classify(np.array(list(pixels))).tolist(), pixels.values(), strict=True):
        found[number] += amount
    return found


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _unexplained(labels: Labels, masks: list[Census]) -> list[int]:
    """Values that have no class, and are neither strays nor another program's shade of a paint."""
    if labels.rest is not None:
        return []
    paints = [code for code in labels.table if code != NO_DATA]
    visible = len(paints) < 64 and all(gap(a, b) > 32 for a in paints for b in paints if a != b)
    unknown = totals(masks).keys() - labels.table.keys() - find_strays(masks) - {NO_DATA}
    # A 1 beside 0 is a class number, however like black it looks.
    numbers = {code for mask in masks if 0 in mask.areas for code in mask.areas if code < 64}
    shades = {code for code in unknown - numbers if visible and any(gap(code, paint) <= 8 for paint in paints)}
    return sorted(unknown - shades)


def _fits(labels: Labels, masks: list[Census]) -> bool:
    found = class_pixels(labels, masks).keys() - {VOID}
    return not _unexplained(labels, masks) and (len(found) > 1 or (len(labels.classes) > 2 and bool(found)))


def _check_given(labels: Labels, masks: list[Census], guess_void: bool) -> None:
    named = [code for codes in (*labels.classes, labels.void) for code in codes]
    if not 2 <= len(labels.classes) <= MOST_CLASSES:
        raise InputError(f"data.label_values needs 2 to {MOST_CLASSES} entries, the background first, as in [0,255].")
    if doubled := [spell(code) for code, times in Counter(named).items() if times > 1]:
        raise InputError(f"data.label_values and data.void name {some(doubled)} more than once.")
    unknown = _unexplained(labels, masks)
    if guess_void and max(named, default=0) < 255:
        labels.void = [code for code in unknown if code < 0 or code in (255, 65535)]
    if unknown := [code for code in unknown if code not in labels.void]:
        holders = some(mask.name for mask in masks if not mask.areas.keys().isdisjoint(unknown))
        raise InputError(
            f"data.label_values does not say what {some(map(spell, unknown), 8)} in {holders} means. Add it there, "
            "with + to join a class as in [0,1+2], or name it in data.void."
        )


def _names(labels: Labels, spec: DataSpec) -> list[str]:
    number = len(labels.classes)
    if spec.class_names is not None:
        names = list(map(str, listed(spec.class_names)))
        if len(set(names)) != len(names) or len(names) != number:
            values = some(labels.as_json()["values"], 8)
            raise InputError(f"data.class_names needs {number} different names, for {values}, not {some(names, 8)}.")
        return names
    if labels.names or number == 2:
        return labels.names or ["background", "foreground"]
    known = {"255": "white"} if max(labels.table) >= COLOUR else {}
    known |= {spell(code): str(index) for code, index in labels.indices.items()}
    return ["background", *(known.get(spelt, spelt) for spelt in map(labels.spelt, range(1, number)))]


def _report(labels: Labels, masks: list[Census], spec: DataSpec, notes: list[str]) -> None:
    pixels, shares, table = totals(masks), class_pixels(labels, masks), labels.table
    labelled = shares.total() - shares[VOID]
    if shares[0] == labelled:
        raise InputError(
            f"The masks have no foreground: all {len(masks):,} hold only {some(map(spell, sorted(pixels)), 8)}, which "
            "is background or void (data.label_values, data.void)."
        )
    if labels.rest is None and (strays := pixels.keys() - table.keys() - {NO_DATA}):
        holders = some(mask.name for mask in masks if not strays.isdisjoint(mask.areas))
        notes.append(
            f"The nearest class takes {count(sum(map(pixels.__getitem__, strays)), 'stray pixel')} "
            f"({some(map(spell, sorted(strays)))}) in {holders}. data.label_values or data.void can name them."
        )
    if shares[VOID] and spec.void is None:
        notes.append(
            f"{some(spell(code) for code in pixels if code == NO_DATA or table.get(code) == VOID)} is taken for void, "
            f"and left out of loss and scores: {shares[VOID] / shares.total():.1%} of the pixels (data.void)."
        )
    largest = max(range(len(labels.classes)), key=shares.__getitem__)
    if largest and 2 * shares[largest] > labelled and spec.label_values is None:
        order = [largest, *(number for number in range(len(labels.classes)) if number != largest)]
        notes.append(
            f"{WARNING}the foreground {labels.spelt(largest)} covers {shares[largest] / labelled:.0%} of the images. "
            f"If it is the background, set data.label_values=[{','.join(map(labels.spelt, order))}]."
        )
