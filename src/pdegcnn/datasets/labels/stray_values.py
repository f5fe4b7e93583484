"""Finds mask values that are no class of their own: a few stray pixels, or a class colour that a program altered."""

from collections import Counter, defaultdict

from pdegcnn.datasets.labels.mask_statistics import MaskStatistics, totals
from pdegcnn.datasets.labels.values import COLOUR, NO_DATA, colour_distance

_FEW = 32  # pixels in a whole dataset, or else
_RARE = 0.002  # a share of the largest class
_SHADES = 0.01  # the same, for shades between the only two colours
_SPECK = 4  # pixels, which two masks may share by chance
_NEAR, _FAR = 8, 64


def find_strays(masks: list[MaskStatistics], settled: bool = False) -> set[int]:
    """Returns the codes of stray pixels. Once the classes are `settled`, even rare codes that recur are strays."""
    pixels = totals(masks)
    if len(pixels) < 3:
        return set()
    files = Counter(code for mask in masks for code in mask.areas)
    solid = {code for mask in masks for code, area in mask.areas.items() if area.solid}
    (background, _), (main, largest) = pixels.most_common(2)
    few = min(max(_FEW, _RARE * largest), 0.05 * largest)

    visible = colour_distance(background, main) > 2 * _FAR
    two_toned = pixels.most_common(3)[2][1] <= _SHADES * largest

    loose = Counter[int]()
    for mask in masks:
        loose.update({code: area.loose for code, area in mask.areas.items()})

    def is_stray(code: int, number: int) -> bool:
        """Decides on one code. One that recurs is a class however rare, unless it is only a soft edge."""
        near = visible and min(colour_distance(code, background), colour_distance(code, main)) <= _NEAR
        shade = (
            visible
            and max(code, main) < COLOUR
            and colour_distance(background, code) + colour_distance(code, main) == colour_distance(background, main)
        )
        fringe = (near or shade or (visible and main >= COLOUR)) and 2 * loose[code] >= number
        if files[code] > 1 and (files[code] > 2 or number > _SPECK) and not fringe and not settled:
            return False
        if near and number <= few:
            return True
        if shade and two_toned:  # as a soft brush leaves
            return number <= few or code not in solid
        next_in_line = 0 < code < _FAR and pixels[code - 1] > few and files[code] > 1
        return number <= few and code not in solid and not next_in_line

    return {
        code for code, number in pixels.items() if code not in (background, main, NO_DATA) and is_stray(code, number)
    }


def find_aliases(masks: list[MaskStatistics], codes: list[int]) -> dict[int, int]:
    """Maps codes to the commoner ones that they stand for, such as a GIF's 252/254/252 to white.

    `codes` are sorted by frequency.
    """
    if len(codes) > 256:
        return {}
    wanted = set(codes)
    seen_with: dict[int, set[int]] = defaultdict(set)
    for held in {frozenset(wanted.intersection(mask.areas)) for mask in masks}:
        for code in held:
            seen_with[code] |= held - {code}
    # Class numbers lie as close as aliases do, but they share their masks with other small numbers.
    isolated = [code for code in codes if all(colour_distance(code, other) > _FAR for other in seen_with[code])]
    aliases = {65535: 255} if {255, 65535} <= set(isolated) and 255 not in seen_with[65535] else {}
    for index, code in enumerate(isolated):
        for first in isolated[:index]:
            is_colour = max(code, first) >= COLOUR or min(code, first) == 0 or max(code, first) == 255
            is_near = is_colour and colour_distance(code, first) <= _NEAR
            if is_near and first not in aliases and (seen_with[first] or seen_with[code]):
                aliases[code] = first
                break
    return aliases
