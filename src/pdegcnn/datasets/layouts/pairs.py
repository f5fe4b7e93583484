"""Pairs a folder's images with their label files: by the config's keys, by their names, or by their content."""

import dataclasses
import glob
import os
from collections.abc import Callable
from pathlib import Path

from pdegcnn.datasets.cases import Case, Layout, group_by
from pdegcnn.datasets.files.finding import are_usual, images_among, list_images, nothing_in
from pdegcnn.datasets.files.listing import is_clutter, list_files, normalize_name, relative, stem
from pdegcnn.datasets.layouts.content import divide_by_content, look_like_masks, masks_among
from pdegcnn.datasets.layouts.lists import apply_lists, find_lists
from pdegcnn.datasets.layouts.matching import Groups, badness, match
from pdegcnn.datasets.layouts.multi_file import as_channels, as_classes, join_numbered, join_numbered_masks
from pdegcnn.datasets.layouts.roles import File, describe
from pdegcnn.datasets.layouts.splits import IGNORE, SplitNames
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.rules import Rules
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

_KEYS = {"image": "images", "label": "labels", "fov": "fov"}


def find_pairs(root: Path, spec: DataSpec, names: SplitNames, rules: Rules) -> Layout:
    """Returns the first attempt at pairing that has no problem, or else the one that pairs most files."""
    files = [file for file in join_numbered(_gather(root, spec, names)) if file.split != IGNORE]
    if not files:
        raise InputError(nothing_in(root, spec.dimensions))
    if rules.join_numbered_masks and spec.kind != "cases":
        files = join_numbered_masks(files, spec.dimensions)
    lists = [] if any(file.split for file in files) and not spec.lists else find_lists(root, spec, names)

    if spec.kind == "cases" and (spec.labels == "none" or not any(file.role in ("label", "mask") for file in files)):
        return _images_alone(files, lists, root, spec, names)

    def pair(groups: Groups) -> Layout:
        """Pairs files whose roles are settled, and applies any split lists."""
        images = groups["image"]
        if listed := apply_lists(lists, [file.path for file in images], root, spec, names):
            groups = {role: [dataclasses.replace(file, split=None) for file in own] for role, own in groups.items()}
            groups["image"] = [dataclasses.replace(file, split=listed.splits[file.path]) for file in images]
        elif groups["label"] and all(file.path.parent.name == "JPEGImages" for file in images):
            labelled = {file.name for file in groups["label"]}  # VOC has masks for only some of its images
            groups["image"] = [file for file in images if file.name in labelled or file.split == "test"]
        layout = match(groups, root)
        layout.complete = bool(listed) or any("img_dir" in file.path.parts for file in images)
        if listed:
            layout.notes.append(listed.note)
            layout.consulted.update(listed.files)
        return layout

    def pair_several(groups: Groups) -> Layout:
        """Pairs with a file for each channel or class, in the first way that pairs most files."""
        for images, channels, lacking in [(groups["image"], [], []), *as_channels(groups["image"], spec.dimensions)]:
            label_choices = [groups["label"]] if channels else []
            if spec.kind != "cases":
                label_choices += as_classes(groups["label"], spec.dimensions)
            for labels in label_choices:
                layout = pair(groups | {"image": images, "label": labels})
                if len(layout.problems) < sum(case.labelled for case in layout.cases):
                    layout.problems += lacking
                    if channels:
                        layout.notes.append(
                            f"Each image has a file for each channel: {list_in_words(channels, 8)} (data.images)."
                        )
                    return layout
        return pair(groups)

    # Previews, and scans beside files in the usual formats, count only if the dataset does not pair without them.
    proper = [file for file in files if file.role != "preview"]
    usual = set(are_usual([file.path for file in proper], spec.dimensions))
    choices = [proper] if proper else []
    if 0 < len(usual) < len(proper):
        choices.insert(0, [file for file in proper if file.path in usual])
    ways = [(way, chosen) for way in (pair, pair_several) for chosen in choices]
    if len(proper) < len(files):
        ways.append((pair, [dataclasses.replace(f, role=None) if f.role == "preview" else f for f in files]))
    attempts = []
    for way, chosen in ways:
        attempts.append(_assign_roles(chosen, spec, way))
        if not attempts[-1].problems:
            break
    return min(attempts, key=badness)


def _images_alone(files: list[File], lists: list[Path], root: Path, spec: DataSpec, names: SplitNames) -> Layout:
    """Returns a case without a label for each image."""
    images = [file for file in files if file.role == "image" or (file.role is None and not spec.images)]
    if not images:
        raise InputError(nothing_in(root, spec.dimensions))
    usual = set(are_usual([file.path for file in images], spec.dimensions))
    images = [file for file in images if file.path in usual] or images
    layout = Layout(root, needs_labels=False)
    listed = apply_lists(lists, [file.path for file in images], root, spec, names)
    if listed:
        layout.complete, layout.notes, layout.consulted = True, [listed.note], set(listed.files)
    for file in images:
        split = listed.splits[file.path] if listed else file.split or "train"
        if split != IGNORE:
            layout.add(split, Case(file.path, more=file.more))
    return layout


def refuse_parallel_folders(layout: Layout) -> None:
    """Raises if most images have a namesake in another folder of their split, as noisy/a.png has in clean/a.png."""
    for cases in layout.splits.values():
        by_name = group_by([case.image for case in cases], lambda path: normalize_name(stem(path)))
        namesakes = [paths for paths in by_name.values() if paths[0].parent != paths[-1].parent]
        if 2 * sum(map(len, namesakes)) > len(cases):
            one, other = (relative(path.parent, layout.root) for path in (namesakes[0][0], namesakes[0][-1]))
            raise InputError(
                f"{one}/ and {other}/ in {layout.root} hold files of the same names. Say which are the inputs with "
                "data.images, and which the targets with data.labels. data.labels=none takes them all for images."
            )


def _gather(root: Path, spec: DataSpec, names: SplitNames) -> list[File]:
    """Lists the files with their roles. If a key names the files of a role, no other file gets that role."""
    patterns = {role: getattr(spec, key) for role, key in _KEYS.items() if getattr(spec, key)}
    if spec.kind == "cases" and spec.labels == "none":
        del patterns["label"]
    given = {
        path: role for role, name in patterns.items() for path in _matches(root, name, _KEYS[role], spec.dimensions)
    }
    rest = [] if {"image", "label"} <= patterns.keys() else list_images(root, spec.dimensions)
    files = describe(sorted({*rest, *given}), root, names)
    taken = {"second", *patterns}
    if "label" in patterns or (spec.fov and any(file.role == "label" for file in files)):
        taken.add("mask")
    if any(file.path.parent.name == "SegmentationClass" for file in files):  # VOC's
        files = [file for file in files if file.path.parent.name != "SegmentationObject" or file.path in given]
    return [
        dataclasses.replace(file, role=given.get(file.path, file.role))
        for file in files
        if file.path in given or file.role not in taken
    ]


def _matches(root: Path, pattern: str, key: str, dimensions: int) -> list[Path]:
    """Returns the images in the folders or files that `pattern` names, from the root or from any folder below."""
    if key == "fov" and pattern == "none":
        return []
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path would rewrite the pattern)
    for tried in (glob.escape(pattern), pattern, f"**/{pattern}"):
        found = [Path(os.path.normpath(root / name)) for name in glob.glob(tried, root_dir=root, recursive=True)]  # noqa: PTH207 (Path.glob takes no absolute pattern)
        files = [
            path for path in found if path.is_file() and not is_clutter(path.name) and "__MACOSX" not in path.parts
        ]
        if files := images_among(
            [*files, *(path for folder in found for path in list_files(folder, None))], dimensions
        ):
            return files
    raise InputError(f"data.{key} is {pattern}, which names no images in {root}.")


def _assign_roles(files: list[File], spec: DataSpec, pair: Callable[[Groups], Layout]) -> Layout:
    """Tries ways to decide which files are images and which are labels, and returns the one that pairs best."""
    attempts: list[Layout] = []

    def having(*roles: str | None) -> list[File]:
        return [file for file in files if file.role in roles]

    def attempt(images: list[File], labels: list[File], fov: list[File]) -> Layout:
        attempts.append(pair({"image": images, "label": labels, "fov": fov}))
        return attempts[-1]

    # Beside files that are called labels, those that are called masks are fields of view.
    named = bool(having("label"))
    labels, fov = (having("label"), having("fov", "mask")) if named else (having("mask"), having("fov"))
    if not attempt(having("image") if spec.images else having("image", None), labels, fov).problems:
        if labels or not spec.images:
            return attempts[0]
        attempts.clear()

    # Leave out files without a role, such as previews, beside a folder that is named for the images.
    splits = {file.split for file in having("image")}
    extra = [file for file in having(None) if file.split in splits or not file.split]
    if labels and splits and extra:
        images = having("image") + [file for file in having(None) if file.split and file.split not in splits]
        root = attempt(images, labels, fov).root
        extra_pairs = not named and not pair({"image": images, "label": extra, "fov": []}).problems
        if extra_pairs and look_like_masks([file.path for file in extra], spec.dimensions):
            raise InputError(
                f"Both {relative(labels[0].path, root)} and {relative(extra[0].path, root)} look like "
                "labels. Name their folder with data.labels, and that of any field-of-view masks with data.fov."
            )

    # Leave out further masks, which only their content identifies.
    others = masks_among(having(None), spec.dimensions) if labels and attempts[-1].problems and not spec.images else ()
    if others and attempt([file for file in having("image", None) if file.path not in others], labels, fov).problems:
        attempts.pop()

    if spec.images and not labels:
        attempt(having("image"), having(None), fov)
    elif spec.kind != "cases" and not spec.labels and not spec.images and all(layout.problems for layout in attempts):
        for images, labels in divide_by_content(having("image", "label", "mask", None), spec.dimensions):
            layout = attempt(images, labels, having("fov"))
            layout.notes.append(
                f"By their content, files like {relative(images[0].path, layout.root)} are the images and those like "
                f"{relative(labels[0].path, layout.root)} the labels (data.images, data.labels)."
            )
            if not layout.problems:
                break
    best = min(attempts, key=badness)
    if best.problems and not best.cases and not having("label", "mask"):
        best.wrong_targets = True
        best.problems = [
            f"{files[0].path} has no label, nor has any other image. For one folder a class, use {spec.family}/cde4, "
            "or data.kind=classes"
        ]
    return best
