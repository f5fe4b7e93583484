"""Joins the files of cases that have several: one for each channel, class or object."""

import dataclasses
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path

from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.files.listing import normalize_name, shared_start, stem
from pdegcnn.datasets.layouts.content import are_disjoint, is_grey_image, is_mask
from pdegcnn.datasets.layouts.roles import File
from pdegcnn.datasets.layouts.splits import words

Cases = list[dict[str, File]]  # each case's files, by what tells them apart
_MOST_CHANNELS, _MOST_CLASSES = 32, 254
_NUMBERED_MASK = re.compile(r"(.*(?<![a-z])(?:mask|label|gt|seg|segmentation))[-_ ]*\(?\d{1,2}\)?")
# These count slices, objects or observers, and name neither a channel nor a class.
_COUNTING = re.compile(
    r"(z|slice|frame|img|image|masks?|labels?|gt|seg|obj|object|instance|v)?[\W_]*\d*|.*(rater|observer|annotator|expert|reader|grader).*"
)


def join_numbered(files: list[File]) -> list[File]:
    """Joins nnU-Net's imagesTr/a_0000.png and a_0001.png into one image with the name a."""
    labels = {stem(file.path) for file in files if file.role == "label"}

    def case_of(file: File) -> tuple[Path, str] | None:
        found = re.fullmatch("images(Tr|Ts|Va|Val)", file.path.parent.name) and re.fullmatch(
            r"(.+)_\d{4}", stem(file.path)
        )
        return (file.path.parent, found[1]) if found and found[0] not in labels else None

    cases = group_by(files, case_of)
    others = cases.pop(None, [])
    if not all(stem(first.path).endswith("_0000") for first, *_ in cases.values()):
        return files
    return others + [
        dataclasses.replace(first, name=first.name[:-5], words=first.words[:-1], more=tuple(f.path for f in more))
        for first, *more in cases.values()
    ]


def join_numbered_masks(files: list[File], dimensions: int) -> list[File]:
    """Makes a_mask_1.png a further mask of a_mask.png, unless such masks repeat the first, as a second rater's do."""
    masks = {
        (file.path.parent, normalize_name(stem(file.path))): file for file in files if file.role in ("label", "mask")
    }
    further: dict[File, list[Path]] = {}
    for file in files:
        numbered = _NUMBERED_MASK.fullmatch(normalize_name(stem(file.path)))
        if numbered and (file.path.parent, numbered[1]) in masks:
            further.setdefault(masks[file.path.parent, numbered[1]], []).append(file.path)
    if not further or not all(are_disjoint(f.path, paths[0], dimensions) for f, paths in list(further.items())[:5]):
        return files
    joined = {path for paths in further.values() for path in paths}
    return [
        dataclasses.replace(file, more=tuple(further[file])) if file in further else file
        for file in files
        if file.path not in joined
    ]


def as_channels(files: list[File], dimensions: int) -> Iterator[tuple[list[File], list[str], list[str]]]:
    """Yields (images, channel names, problems) for each way in which most cases have the same few grey files."""
    for cases, counts in _groupings(files, _MOST_CHANNELS):
        names = sorted(counts)
        whole = [case for case in cases if len(case) == len(names)]
        if 2 * len(whole) > len(cases) and all(is_grey_image(file.path, dimensions) for file in whole[0].values()):
            lacking = [
                f"{case[min(case)].path} has no {min(counts.keys() - case.keys())} beside it"
                for case in cases
                if len(case) < len(names)
            ]
            joined = [_one(case, more=tuple(case[name].path for name in sorted(case)[1:])) for case in cases]
            yield joined, names, lacking


def as_classes(files: list[File], dimensions: int) -> Iterator[list[File]]:
    """Yields the labels for each way in which cases have a mask for each class. A case may lack some classes."""
    for cases, counts in _groupings(files, _MOST_CLASSES):
        if counts.total() >= 2 * len(counts) and all(is_mask(file.path, dimensions) for file in cases[0].values()):
            yield [_one(case, parts=tuple((name, case[name].path) for name in sorted(case))) for case in cases]


def _groupings(files: list[File], most: int) -> Iterator[tuple[Cases, Counter[str]]]:
    """Yields the files by case and part name, and how often each name occurs, for each way of splitting file names."""
    shortened = [_without(file, _last_word(file)[1]) for file in files]  # as in haemorrhages/a_HE.png
    ways = [(way, files) for way in (_after_the_number, _last_word, _whole_name, _by_folder)]
    for way, named in (*ways, (_by_folder, shortened)):
        cases: dict[Hashable, dict[str, File]] = {}
        for file in named:
            key, name = way(file)
            cases.setdefault(key, {})[name] = file
        counts = Counter(name for case in cases.values() for name in case)
        if 1 < len(counts) <= most and len(cases) < counts.total() == len(files):
            start = shared_start([tuple(re.findall(r"[^\W_]*[\W_]+", name)) for name in counts])  # as in mask_liver
            short = {name: name.removeprefix("".join(start)) for name in counts}
            if not any(map(_COUNTING.fullmatch, short.values())):
                cut = [{short[name]: _without(file, name) for name, file in case.items()} for case in cases.values()]
                yield cut, Counter({short[name]: number for name, number in counts.items()})


def _after_the_number(file: File) -> tuple[Hashable, str]:
    """Splits case01_flair into the case and "flair"."""
    found = re.fullmatch(r"(.*?\d+(?:[-_. ]\d+)*)[-_. ](\D.*)", file.name)
    return ((file.path.parent, found[1]), found[2]) if found else (file.path, "")


def _last_word(file: File) -> tuple[Hashable, str]:
    """Splits anna_flair into the case and "flair"."""
    *start, last = re.split(r"[-_. ]", file.name)
    return (file.path.parent, *start), last


def _whole_name(file: File) -> tuple[Hashable, str]:
    """Splits anna/flair into the case and "flair"."""
    return file.path.parent, file.name.replace(normalize_name(file.path.parent.name), "").strip("-_. ")


def _by_folder(file: File) -> tuple[Hashable, str]:
    """Splits flair/anna into the case and "flair"."""
    return (file.path.parent.parent, file.name), normalize_name(file.path.parent.name)


def _without(file: File, name: str) -> File:
    """Strips the words that tell a file from its case's others, so that it pairs by the rest."""
    part, own = words(name), file.words
    at = max((at for at in range(len(own)) if own[at : at + len(part)] == part), default=len(own))
    rest = file.name.removesuffix(name).rstrip("-_. ")
    folders = tuple(folder for folder in file.folders if folder != name)
    return dataclasses.replace(file, name=rest, folders=folders, words=own[:at] + own[at + len(part) :])


def _one(case: dict[str, File], **others: tuple) -> File:
    return dataclasses.replace(case[min(case)], **others)  # type: ignore[arg-type]


def channel_names(images: Iterable[Sequence[Path]]) -> list[str]:
    """Returns the name endings, or else folders, that tell each image's files apart, or [] if those vary."""

    def names(paths: Sequence[Path]) -> tuple[str, ...]:
        start = "".join(
            shared_start([tuple(re.findall(r"[^\W_]*[\W_]+", normalize_name(stem(path)))) for path in paths])
        )
        ends = tuple(normalize_name(stem(path)).removeprefix(start) for path in paths)
        return ends if len(set(ends)) == len(ends) else tuple(f"{normalize_name(path.parent.name)}/" for path in paths)

    found = set(map(names, images))
    return list(found.pop()) if len(found) == 1 else []


def by_channel(paths: Iterable[Path], names: Sequence[str]) -> dict[Path, list[Path]]:
    """Returns each image's files by its name, in the order of `names`, or else of nnU-Net's numbers."""

    def place(path: Path) -> tuple[Path, int]:
        own, ending = stem(path), path.name.removeprefix(stem(path))
        for name in sorted(names, key=len, reverse=True):
            if name == f"{normalize_name(path.parent.name)}/":
                return path.parent.with_name(path.name), names.index(name)
            if found := re.fullmatch(rf"(?:(.*?)[\W_]+)?{re.escape(name)}", own, re.I):
                return path.with_name((found[1] or path.absolute().parent.name) + ending), names.index(name)
        found = re.fullmatch(r"(.+)_(\d{4})", own)
        return (path.with_name(found[1] + ending), int(found[2])) if found else (path, 0)

    return {name: sorted(files, key=place) for name, files in group_by(paths, lambda path: place(path)[0]).items()}
