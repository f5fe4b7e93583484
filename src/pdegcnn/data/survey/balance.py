"""Notes on classes that training sees little or nothing of."""

from collections import Counter

from pdegcnn.data.layouts.entries import Entry
from pdegcnn.data.notes import WARNING, some

_UNEVEN = 3  # times as many images in the largest class as in the smallest


def note_uneven(entries: list[Entry], notes: list[str]) -> None:
    counts = Counter(entry.category for entry in entries).most_common()
    (largest, most), (smallest, fewest) = counts[0], counts[-1]
    if most >= _UNEVEN * fewest:
        notes.append(
            f"The classes are uneven, from {fewest:,} training images of {smallest} to {most:,} of {largest}. Judge by "
            "balanced_accuracy and auc. loss=balanced weighs the classes equally."
        )


def note_absent(names: list[str], holders: dict[int, list[int]], notes: list[str]) -> None:
    if absent := [name for number, name in enumerate(names) if number and number not in holders]:
        notes.append(
            f"{WARNING}no training image shows the class {some(absent)}. Another data.seed draws another split."
        )
