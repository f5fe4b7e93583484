"""Decides a surveyed dataset's groups and splits, and warns of anything that leaks from training into the others."""

import hashlib
import re
from collections.abc import Iterator

import numpy as np

from pdegcnn.datasets.cases import Case, group_by
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.duplicates import are_consecutive, find_duplicates
from pdegcnn.datasets.splitting.groups import find_groups, merge_groups, natural_key, warn_of_divided_groups
from pdegcnn.datasets.splitting.holdout import draw_splits, drop_unlabelled, subsample
from pdegcnn.datasets.splitting.stored_split import apply_stored_split
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.datasets.survey.survey import Survey
from pdegcnn.errors import InputError

Pairs = list[tuple[Case, Case]]
_FEWEST_GROUPS = 3  # one for each split


def decide_splits(survey: Survey, spec: DataSpec, known: StoredPreprocessing) -> None:
    """Applies the stored split or draws a new one, and sets the survey's identity."""
    layout, notes = survey.layout, survey.notes
    groups, source = find_groups(layout, spec.groups)
    layout.groups = groups
    if any(survey.problems.values()):
        return
    if not survey.files:
        raise InputError(f"The images in {spec.root} (data.root) have no labels.")
    duplicates = _duplicates(survey)
    together = merge_groups(layout, groups, duplicates)
    # Duplicates that leave too few groups to split are warned of instead.
    enough = len({together.get(case, case) for case in survey.files}) >= max(_FEWEST_GROUPS, spec.folds or 0)
    layout.groups = together if enough else groups
    if not known.rules.split_by_groups and spec.groups is None and not spec.folds:
        layout.groups = {}
    elif known.memory is None:
        notes += _notes_on_groups(survey, groups, source, duplicates if enough else [], spec)

    if known.memory is not None:
        if drop_unlabelled(layout):
            notes.append("The test images have no labels, so they are left out.")
        digests = {case: file.digest for case, file in survey.files.items()}
        survey.own = apply_stored_split(layout, known.memory, digests)
        if not layout.splits:
            raise InputError(f"The run was trained on all the images in {spec.root}. --split all scores them even so.")
    # Blank tiles, which have no thumbnail, are equal without being the same image.
    pretrained_on = {
        c for c, f in survey.files.items() if f.digest in known.keep_in_training and f.thumbnail is not None
    }
    if not survey.own:
        draw_splits(layout, spec, survey.classes_shown if known.rules.balance_classes else {}, pretrained_on)
    survey.identity = _identity(survey)
    layout.groups = together if enough else groups
    if "train" in layout.splits and not survey.own:
        layout.splits["train"] = subsample(layout.splits["train"], spec, lambda case: case.category)
    notes += [*warn_of_divided_groups(layout, groups, source), *_leaked_duplicates(survey, duplicates)]
    scored = [case for split in ("validation", "test") for case in layout.splits.get(split, ())]
    if seen := [layout.id_of(case) for case in scored if case in pretrained_on]:
        notes.append(
            f"{WARNING}the dataset's own split holds out {list_in_words(seen)}, which the initial weights were "
            "trained on, so the scores are too high."
        )
    if known.rules.split_folders_held_out:
        notes += _unrecognised_splits(survey, known.rules.split_folders_held_out)


def _duplicates(survey: Survey) -> Pairs:
    """Returns pairs that link duplicate images. Blank tiles have no thumbnail, and do not count."""
    shown = [case for case, file in survey.files.items() if file.thumbnail is not None]
    same = group_by(shown, lambda case: survey.files[case].digest).values()
    firsts = [cases[0] for cases in same]
    alike = find_duplicates(_thumbnails(survey, firsts)) if firsts else []
    return [(cases[0], case) for cases in same for case in cases[1:]] + [(firsts[a], firsts[b]) for a, b in alike]


def _thumbnails(survey: Survey, cases: list[Case]) -> np.ndarray:
    thumbnails = (survey.files[case].thumbnail for case in cases)
    return np.array([small for small in thumbnails if small is not None])


def _notes_on_groups(
    survey: Survey, groups: dict[Case, str], source: str, duplicates: Pairs, spec: DataSpec
) -> Iterator[str]:
    """Yields notes on the groups and duplicates that were found, and warns of what seem to be consecutive slices."""
    layout = survey.layout
    names = sorted(set(groups.values()), key=natural_key)
    if len(names) < len(groups):
        yield (
            f"By {source}, {count(len(groups), 'image')} make {count(len(names), 'group')}, such as {names[0]}. No "
            "drawn split divides one (data.groups)."
        )
    elif spec.groups is None and not {"validation", "test"} <= layout.splits.keys():
        cases = sorted(survey.files, key=lambda case: natural_key(layout.id_of(case)))
        if spec.kind != "classes" and are_consecutive(_thumbnails(survey, cases)):
            run = max(2, len(cases) // 10)
            yield (
                f"{WARNING}each image resembles the next, as slices or frames do, so a random split scores too high. "
                f"data.groups={run} holds them out in runs of {run}, and data.groups=none one by one."
            )
    if apart := [pair for pair in duplicates if groups.get(pair[0], 0) != groups.get(pair[1], 1)]:
        pairs = list_in_words((" = ".join(map(layout.id_of, pair)) for pair in apart), 2)
        yield f"These are duplicates, perhaps rotated or compressed, and stay together in a drawn split: {pairs}."


def _leaked_duplicates(survey: Survey, duplicates: Pairs) -> Iterator[str]:
    """Yields a warning if duplicates of training images are in another split."""
    layout = survey.layout
    originals, trained = merge_groups(layout, {}, duplicates), set(layout.splits.get("train", ()))
    seen = {name: case for case, name in originals.items() if case in trained}
    if scored := [case for case, name in originals.items() if name in seen and case not in trained]:
        pairs = list_in_words(f"{layout.id_of(case)} (of {layout.id_of(seen[originals[case]])})" for case in scored)
        yield f"{WARNING}duplicates of training images, perhaps rotated or compressed, are scored: {pairs}."


def _identity(survey: Survey) -> str:
    """Returns a digest of the images, the labels and their splits or folds, which no file name affects."""
    layout = survey.layout
    rows = sorted(
        f"{survey.files[case].digest} {survey.files[case].label_digest} {case.category} {layout.folds.get(case, split)}"
        for split, cases in layout.splits.items()
        for case in cases
    )
    return hashlib.blake2b("\n".join(rows).encode(errors="replace"), digest_size=6).hexdigest()


def _unrecognised_splits(survey: Survey, held_out: str) -> list[str]:
    """Warns of each split whose folder does not match the pattern `held_out`, and so was trained on."""
    layout = survey.layout
    if "train" not in layout.splits or survey.own:
        return []
    return [
        f"{WARNING}this run did not recognise the dataset's {split} split. If it was trained on "
        "this dataset, it has seen those images, and their scores are too high."
        for split, cases in layout.splits.items()
        if split != "train" and split not in layout.drawn and not re.search(held_out, layout.id_of(cases[0]))
    ]
