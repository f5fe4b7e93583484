"""What may spoil a run on a set that is otherwise read well."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator

from pdegcnn.sets.notes import WARNING, some
from pdegcnn.sets.survey.survey import Survey

_UNEVEN = 3  # times as many images in the largest class as in the smallest


def warnings_on(survey: Survey) -> Iterator[str]:
    yield from _absent(survey) if survey.masks else (*_uneven(survey), *_namesakes(survey.classes))


def _absent(survey: Survey) -> Iterator[str]:
    shown = survey.holders(survey.layout.splits["train"])
    if absent := [name for number, name in enumerate(survey.classes) if number and number not in shown]:
        yield f"{WARNING}no training image shows the class {some(absent)}. Another data.seed draws another split."


def _uneven(survey: Survey) -> Iterator[str]:
    counts = Counter(case.category for case in survey.layout.splits["train"]).most_common()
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
