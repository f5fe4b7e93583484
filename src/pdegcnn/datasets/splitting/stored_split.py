"""Applies a run's stored split, which knows images by name and digest, and so holds wherever the data moves."""

from collections import defaultdict
from pathlib import Path

from pdegcnn.datasets.cases import SPLITS, Case, Layout
from pdegcnn.datasets.notes import WARNING, count

StoredSplit = dict[str, dict[str, str]]  # split → name → a digest of the pixels, since many datasets have a 1.png


def apply_stored_split(layout: Layout, stored: StoredSplit, digests: dict[Case, str]) -> bool:
    """Returns whether this is the run's own data, which is then split as it was.

    Other data keeps its splits, and only loses the images that the run trained on.
    """
    by_name = {name: (split, digest) for split, files in stored.items() for name, digest in files.items()}
    by_digest: dict[str, dict[str, str]] = defaultdict(dict)
    for name, (split, digest) in by_name.items():
        by_digest[digest].setdefault(Path(name).stem, split)
    names = {case: layout.id_of(case) for case in layout.cases}

    def stored_split(case: Case) -> str | None:
        """Looks a case up by its pixels. Among equal images its name decides, and else training comes first."""
        name, digest = names[case], digests.get(case, "")
        if name in by_name and by_name[name][1] == digest:
            return by_name[name][0]
        equal = by_digest.get(digest, {})
        return equal.get(Path(name).stem) or min(equal.values(), key=SPLITS.index, default=None)

    same_pixels = {case: split for case, split in zip(names, map(stored_split, names), strict=True) if split}
    same_name = {case: by_name[name][0] for case, name in names.items() if name in by_name}
    copied = len(same_name) == len(by_name) == len(names)  # perhaps resized or compressed again
    own = copied or 2 * len(same_pixels) > min(len(names), len(by_name))
    if copied and 2 * len(same_pixels) <= len(names):
        layout.notes.append(
            f"{WARNING}these files have the names of the run's own, but other pixels. They are split as those were, "
            "in case they are copies. --split all scores them all."
        )
    given, layout.splits, known = layout.splits, {}, same_name | same_pixels
    for split, cases in given.items():
        for case in cases:
            if own and (case in known or split != "train"):
                layout.add(known.get(case, split), case)
            elif not own and same_pixels.get(case) != "train":
                layout.add(split, case)
    if dropped := len(names) - len(layout.cases):
        reason = "did not have" if own else "trained on"
        layout.notes.append(f"Left out: {count(dropped, 'image')} that the run {reason}.")
    return own
