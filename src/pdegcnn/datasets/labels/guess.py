"""Guesses what the values of a dataset's masks mean."""

from pdegcnn.datasets.labels.consistency import check_agreement, is_void
from pdegcnn.datasets.labels.instances import are_instances
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.labels.mask_statistics import MaskStatistics, totals
from pdegcnn.datasets.labels.stray_values import find_aliases, find_strays
from pdegcnn.datasets.labels.values import COLOUR, colour_distance, format_value, parse
from pdegcnn.datasets.notes import WARNING, list_in_words
from pdegcnn.errors import InputError

_VOC_VOID = parse("224/224/192", "")


def guess_labels(
    masks: list[MaskStatistics], void: list[int] | None, indices: dict[int, int], notes: list[str]
) -> Labels:
    """Returns a label map. `void` is data.void, and `indices` has each colour's index in a shared palette."""
    pixels = totals(masks)
    left_out = find_strays(masks).union(void or ())
    codes = [code for code, _ in pixels.most_common() if code not in left_out]
    aliases = find_aliases(masks, codes)
    codes = [code for code in codes if code not in aliases]
    if void is None:
        void = _guess_void(masks, codes, indices)
        codes = [code for code in codes if code not in void]
    if len(codes) < 2:
        held = f"only the value {format_value(codes[0])}" if codes else "nothing but void"
        raise InputError(f"The masks have no foreground: all {len(masks):,} hold {held}. Export them again.")

    background = _background(codes, indices)
    foreground = sorted(set(codes) - {background}, key=lambda code: (indices.get(code, 0), _order(code)))
    classes = [[code, *(alias for alias in aliases if aliases[alias] == code)] for code in (background, *foreground)]
    shown = ",".join(map(format_value, [background, *foreground[:8]]))
    listed = f"data.label_values=[{shown},…]" if len(foreground) > 8 else f"data.label_values=[{shown}]"
    merged = f"data.label_values=[{format_value(background)},rest]"
    instances = are_instances(masks, set(foreground))
    if instances:
        notes.append(
            f"The masks number their objects, with {len(foreground):,} values, so every object is foreground. "
            f"If the values are classes, list them: {listed}."
        )
        return Labels([classes[0], []], void, rest=1)
    check_agreement(masks, background, set(foreground), aliases)
    if len(foreground) > 1:
        start, doubt = "", ""
        if instances is None:
            start, doubt = WARNING, "Each is one piece in its mask, so they may only number objects. "
        notes.append(
            f"{start}{list_in_words(map(format_value, foreground), 8)} are taken for {len(foreground)} classes on a "
            f"background of {format_value(background)}. {doubt}{merged} makes them one, and {listed} confirms them."
        )
    elif background != 0:
        notes.append(
            f"{format_value(background)} is taken for the background and {format_value(foreground[0])} for the "
            f"foreground ({listed})."
        )
    return Labels(classes, void)


def _guess_void(masks: list[MaskStatistics], codes: list[int], indices: dict[int, int]) -> list[int]:
    """Returns the negative values, and the type's last value if the class numbers stop far short of it."""
    void = [code for code in totals(masks) if code < 0]
    codes = [code for code in codes if code >= 0]
    if len(codes) == 1 and void and max(void) == -1:  # −1 and 1, or −1 and 0, are two classes
        void.remove(-1)
    for code in {255, 65535, _VOC_VOID, *(code for code in indices if indices[code] == 255)} & totals(masks).keys():
        others = [other for other in codes if other != code]
        if len(others) < 2:
            continue
        in_palette = code == _VOC_VOID or (indices.get(code) == 255 and 254 not in indices.values())
        last = code in (255, 65535) and max(others) < min(code - 1, 32 + 2 * len(others))
        if in_palette or (last and is_void(masks, code, set(others) - {min(others)})):
            void.append(code)
    return sorted(void)


def _background(codes: list[int], indices: dict[int, int]) -> int:
    """Returns the lowest number. Among colours it is black, else the palette's first, else the commonest."""
    if max(codes) < COLOUR:
        return min(codes)
    black = [code for code in codes if colour_distance(code, 0) <= 8]
    first = [code for code in codes if indices.get(code) == 0 and len(codes) > 2]
    return min(black) if black else (first or codes)[0]


def _order(code: int) -> tuple[bool, int]:
    """Returns a sort key by which colours run from red to blue, and numbers follow in rising order."""
    return code < COLOUR, -code if code >= COLOUR else code
