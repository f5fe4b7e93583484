"""Tells masks that number their objects from masks that number classes."""

from collections import Counter

from pdegcnn.datasets.labels.mask_statistics import Census

MOST_CLASSES = 255  # which a palette holds beside void


def are_instances(masks: list[Census], foreground: set[int]) -> bool | None:
    """None if they may be: each value is one piece, as both an object and an organ are, and nothing else tells."""
    if len(foreground) >= MOST_CLASSES:
        return True
    held = [(mask, codes) for mask in masks if (codes := foreground.intersection(mask.areas))]
    sizes = [len(codes) for _, codes in held]
    pieces = sum(mask.whole * len(codes) for mask, codes in held)
    if len(foreground) < 2 or pieces < 0.85 * sum(sizes):
        return False
    files = Counter(code for _, codes in held for code in codes)
    if max(sizes) > 32 or (len(held) > 1 and len(files) > 5 and sum(files.values()) < 1.2 * len(files)):
        return True  # too many for classes, or numbered through the whole set
    # Each mask counts from the start, as far as it has objects.
    order = {code: place for place, code in enumerate(sorted(files, key=lambda code: (-files[code], code)))}
    if sum(max(map(order.__getitem__, codes)) == len(codes) - 1 for _, codes in held) < 0.9 * len(held):
        return None if max(sizes) > 4 else False
    numbered = all(mask.numbered for mask, _ in held)
    if (len(set(sizes)) > 2 and max(sizes) > 3) or (numbered and (max(sizes) > 4 or len(set(sizes)) > 2)):
        return True
    return None
