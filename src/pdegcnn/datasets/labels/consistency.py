"""Refuses a dataset whose masks were saved by different conventions."""

import statistics

from pdegcnn.datasets.labels.mask_statistics import MaskStatistics
from pdegcnn.datasets.labels.values import format_value
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError

_WHITES = (255, 65535)
_SMALL = 64  # values below this are class numbers, and not shades that are meant to be seen


def check_agreement(
    masks: list[MaskStatistics], background: int, foreground: set[int], aliases: dict[int, int]
) -> None:
    """Raises if some masks use other values than the rest, such as 0/1 beside 0/255, or are inverted."""
    used = [{aliases.get(code, code) for code in mask.areas} & (foreground | {background}) for mask in masks]
    small = {code for code in foreground if code < _SMALL}
    pairs = all(len(codes) <= 2 for codes in used)
    for group in (small, *({white} & foreground for white in _WHITES if pairs)):
        others = foreground - group
        if group and others and not any(codes & group and codes & others for codes in used):
            _refuse_mixed(
                masks, [bool(codes & group) for codes in used], [bool(codes & others) for codes in used], used
            )

    # 0 and 1 in some masks, 1 and 2 in others.
    top = max(foreground)
    if small == foreground and not any({background, top} <= codes for codes in used):
        shifted = [len(codes) > 1 and background not in codes for codes in used]
        if any(shifted):
            _refuse_mixed(masks, [background in codes for codes in used], shifted, used)

    if len(foreground) == 1:
        _check_polarity([mask for mask, codes in zip(masks, used, strict=True) if len(codes) == 2], background, top)


def is_void(masks: list[MaskStatistics], code: int, foreground: set[int]) -> bool:
    """Returns whether a 255 among class numbers marks void, and is not how some masks store their foreground."""
    marked = [mask for mask in masks if code in mask.areas]
    if any(foreground.intersection(mask.areas) for mask in marked) or all(len(mask.areas) == 1 for mask in marked):
        return True

    def shape(codes: set[int]) -> list[tuple[float, float]]:
        """Returns, for each area of those values, its share of its mask and its mean run length."""
        areas = [(mask, area) for mask in masks for code, area in mask.areas.items() if code in codes]
        return [(area.pixels / mask.size, area.pixels / area.runs) for mask, area in areas]

    ours, theirs = ([*map(statistics.median, zip(*shape(codes), strict=True))] for codes in ({code}, foreground))
    alike = all(1 / 3 < a / b < 3 for a, b in zip(ours, theirs, strict=True))
    return not alike and 2 * len(marked) < len(masks)


def _check_polarity(masks: list[MaskStatistics], background: int, foreground: int) -> None:
    """Raises if some binary masks are as nearly full as the others are nearly empty, with none between."""
    shares = [(mask, mask.areas[foreground].pixels / mask.size) for mask in masks if foreground in mask.areas]
    low = [(mask.name, share) for mask, share in shares if share < 0.3]
    high = [(mask.name, 1 - share) for mask, share in shares if share > 0.7]
    if low and high and len(low) + len(high) == len(shares) > 2:
        empty, full = (statistics.median(share for _, share in group) for group in (low, high))
        if 1 / 4 < empty / full < 4:
            raise InputError(
                f"The masks disagree: {format_value(foreground)} covers {empty:.0%} of "
                f"{list_in_words(name for name, _ in low)}, but {1 - full:.0%} of "
                f"{list_in_words(name for name, _ in high)}, as if those "
                f"were inverted. Save them all alike. If they are right, set "
                f"data.label_values=[{format_value(background)},{format_value(foreground)}]."
            )


def _refuse_mixed(masks: list[MaskStatistics], first: list[bool], second: list[bool], used: list[set[int]]) -> None:
    """Raises with the values of the two kinds of mask, which `first` and `second` flag."""

    def side(chosen: list[bool]) -> str:
        indices = [index for index, wanted in enumerate(chosen) if wanted]
        codes = sorted(set().union(*(used[index] for index in indices)))
        return (
            f"{list_in_words(map(format_value, codes), 5)} in {list_in_words(masks[index].name for index in indices)}"
        )

    background, *others = map(format_value, sorted(set().union(*used)))
    void = " If 255 marks pixels to leave out, set data.void=255." if "255" in others else ""
    raise InputError(
        f"The masks disagree: there are {side(first)}, but {side(second)}. Save them all alike, or say what the values "
        f"mean: data.label_values=[{background},rest] is one foreground, and [{','.join([background, *others])}] a "
        f"class each.{void}"
    )
