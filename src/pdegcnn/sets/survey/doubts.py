"""What may spoil a run on a set that is otherwise read well."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator

from pdegcnn.sets.files.listing import relative
from pdegcnn.sets.notes import WARNING, some
from pdegcnn.sets.survey.survey import Survey

_UNEVEN = 3  # times as many images in the largest class as in the smallest
_RELEASED_SPLITS = re.compile(r"(^|/)(val|valid|validation|test|testing)([\W_]+(images?|imgs?))?/", re.I)


def warnings_on(survey: Survey) -> Iterator[str]:
    yield from _absent(survey) if survey.masks else (*_uneven(survey), *_namesakes(survey.classes))
    yield from _copies(survey)


def _absent(survey: Survey) -> Iterator[str]:
    shown = survey.holders(survey.layout.splits["train"])
    if absent := [name for number, name in enumerate(survey.classes) if number and number not in shown]:
        yield f"{WARNING}no training image shows the class {some(absent)}. Another data.seed draws another split."


def _uneven(survey: Survey) -> Iterator[str]:
    counts = Counter(entry.category for entry in survey.layout.splits["train"]).most_common()
    (largest, most), (smallest, fewest) = counts[0], counts[-1]
    if most >= _UNEVEN * fewest:
        yield (
            f"The classes are uneven, from {fewest:,} training images of {smallest} to {most:,} of {largest}. Judge by "
            "balanced_accuracy and auc. loss=balanced weighs the classes equally."
        )


def _namesakes(names: list[str]) -> Iterator[str]:
    spellings = defaultdict(list)
    for name in names:
        spellings[unicodedata.normalize("NFKC", name).casefold().strip(" .")].append(repr(name))
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        yield f"{WARNING}these are taken for different classes: {'; '.join(alike)}. If not, spell them alike."


def _copies(survey: Survey) -> Iterator[str]:
    """Blank tiles are alike by nature."""
    trained = set(survey.layout.splits["train"])
    varied = {
        entry: file.digest for entry, file in survey.files.items() if file.header.extent.low < file.header.extent.high
    }
    seen = {varied[entry] for entry in trained & varied.keys()}
    if copies := [entry.image for entry, digest in varied.items() if digest in seen and entry not in trained]:
        names = some(relative(path, survey.layout.root) for path in copies)
        yield f"{WARNING}the same pixels as a training image are scored in {names}."


def once_pooled(survey: Survey) -> list[str]:
    """The first release knew a split only by a few names of folders, and otherwise trained on its images too."""
    layout = survey.layout
    if "train" not in layout.splits or survey.own:
        return []
    return [
        f"{WARNING}this run is from a release that did not recognise the set's {split} split. If it was trained on "
        "this set, it has seen those images, and their scores are too high."
        for split, entries in layout.splits.items()
        if split != "train" and split not in layout.drawn
        if not _RELEASED_SPLITS.search(relative(entries[0].image, layout.root))
    ]
