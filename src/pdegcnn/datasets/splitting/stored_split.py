"""A run's split by file name, which holds wherever the data goes."""

from collections import defaultdict
from pathlib import Path

from pdegcnn.datasets.cases import SPLITS, Case, Layout
from pdegcnn.datasets.notes import WARNING, count

StoredSplit = dict[str, dict[str, str]]  # split → name → a digest of the pixels, since many sets have a 1.png


def recall(layout: Layout, memory: StoredSplit, digests: dict[Case, str]) -> bool:
    """Whether this is the run's own data, which is then split as it was. Other data only loses the training images."""
    by_name = {name: (split, digest) for split, files in memory.items() for name, digest in files.items()}
    by_digest: dict[str, dict[str, str]] = defaultdict(dict)
    for name, (split, digest) in by_name.items():
        by_digest[digest].setdefault(Path(name).stem, split)

    def by_content(case: Case) -> str | None:
        """Of images that are alike, such as blank tiles, the one with this name; else any that was trained on."""
        alike = by_digest.get(digests.get(case, ""), {})
        if names[case] in by_name and by_name[names[case]][1] == digests.get(case):
            return by_name[names[case]][0]
        return alike.get(Path(names[case]).stem) or min(alike.values(), key=SPLITS.index, default=None)

    names = {case: layout.id_of(case) for case in layout.cases}
    known = {case: found for case in names if (found := by_content(case))}
    namesakes = {case: by_name[name][0] for case, name in names.items() if name in by_name}
    copied = len(namesakes) == len(by_name) == len(names)  # perhaps resized or compressed anew
    own = copied or 2 * len(known) > min(len(names), len(by_name))
    if copied and 2 * len(known) <= len(names):
        layout.notes.append(
            f"{WARNING}these files have the names of the run's own, but other pixels. They are split as those were, "
            "in case they are copies. --split all scores them all."
        )
    known = (namesakes | known) if own else {case: "train" for case, split in known.items() if split == "train"}

    before, layout.splits, dropped = layout.splits, {}, 0
    for split, cases in before.items():
        for case in cases:
            if own and (case in known or split != "train"):
                layout.add(known.get(case, split), case)
            elif not own and case not in known:
                layout.add(split, case)
            else:
                dropped += 1
    if dropped:
        layout.notes.append(
            f"Left out: {count(dropped, 'image')} that the run {'did not have' if own else 'trained on'}."
        )
    return own
