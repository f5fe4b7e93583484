"""Recognises the name of a split, however it is spelt."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from pdegcnn.datasets.cases import SPLITS, Layout
from pdegcnn.datasets.files.listing import normalize_name, relative, stem
from pdegcnn.errors import InputError

IGNORE = "ignore"
_SPELLINGS = {
    "train": "trainval|training|train|trn|entrenamiento|entrainement|entraînement|treino",
    "validation": "validation|validating|validate|valid|val|dev|evaluation|eval|validacion|validación|validierung",
    "test": "testing|tests|teste|test|tst|holdout|heldout|prueba",
}
_SHORT = {"tr": "train", "ts": "test"}  # as in imagesTr
_FILLERS = "(?:data)?sets?|data|splits?|images?|imgs?|pics?|masks?|labels?|annot|annotations?|gt|files?|folder|dir|x|y"
_ANY = "|".join(_SPELLINGS.values())
_GLUED = re.compile(f"({_ANY})({_FILLERS})|({_FILLERS})({_ANY})")


@lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    """Splits a name into lower-case words and numbers: trainImages_01 gives ("train", "images", "1")."""
    text = re.sub(r"(?i)(hold|held)[-_ ]?out", r"\1out", unicodedata.normalize("NFKC", name))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    found: list[str] = []
    for word in re.findall(r"\d+|[^\W\d_]+", text.casefold()):
        if glued := _GLUED.fullmatch(word):
            found += filter(None, glued.groups())
        else:
            found.append((word.lstrip("0") or "0") if word.isdigit() else word)
    return tuple(found)


@lru_cache(4096)
def split_of_word(word: str) -> str | None:
    return next((split for split, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word)), None)


def is_plain(name: str) -> bool:
    """Returns whether a name says nothing but a split, as test_images does and test_tube does not."""
    return all(split_of_word(w) or w in _SHORT or w.isdigit() or re.fullmatch(_FILLERS, w) for w in words(name))


class SplitNames:
    """Called with a name, returns the split that it stands for, or None.

    `given` is data.splits. It maps a name to a split, to "ignore" to leave its files out, or to "none" if it is no
    split.
    """

    def __init__(self, given: Any = None) -> None:
        choices = (*SPLITS, IGNORE, "none")
        if not isinstance(given or {}, Mapping) or any(value not in choices for value in (given or {}).values()):
            raise InputError(f"data.splits maps names to {', '.join(choices)}, as in data.splits.batch2=test.")
        self.given = {normalize_name(str(name)): split for name, split in (given or {}).items()}
        self._unused = set(self.given)
        self._parallel: dict[str, str] = {}

    def compare(self, folders: Iterable[str]) -> None:
        """Learns folders that differ only in train and test, even within a word, as cellstest does."""
        names = set(map(normalize_name, folders))
        for name in [name for name in names if "train" in name]:
            for word in ("test", "testing", "val", "valid", "validation"):
                other = re.sub("train(ing)?", word, name)
                if other in names:
                    self._parallel |= {name: "train", other: "test" if "test" in word else "validation"}

    def __call__(self, name: str) -> str | None:
        if self.settled(name):
            return None if self.given[normalize_name(name)] == "none" else self.given[normalize_name(name)]
        parts = [word for word in words(name) if self.given.get(word) != "none"]
        self._unused -= {word for word in words(name) if word not in parts}
        found = set(filter(None, map(split_of_word, parts)))
        if len(parts) == 2 and re.fullmatch(_FILLERS, parts[0]) and parts[1] in _SHORT:
            found.add(_SHORT[parts[1]])
        if found == {"train", "validation"}:
            return "train"
        if found == {"validation", "test"}:
            return "test"
        if not found and len(parts) == len(words(name)):
            return self._parallel.get(normalize_name(name))
        return found.pop() if len(found) == 1 else None

    def settled(self, name: str) -> bool:
        """Returns whether data.splits has the name."""
        self._unused.discard(normalize_name(name))
        return normalize_name(name) in self.given

    def of_folders(self, folders: Sequence[str]) -> str | None:
        """Returns a path's split: by data.splits, else by a plain name, else by any; innermost first."""
        named = [(self.settled(name), is_plain(name), depth, self(name)) for depth, name in enumerate(folders)]
        return max((rank for rank in named if rank[3]), default=[None])[-1]

    def check_used(self) -> None:
        """Raises if data.splits has a name that was never met."""
        if self._unused:
            raise InputError(
                f"data.splits names {', '.join(sorted(self._unused))}, but nothing in the data is called so."
            )


def split_by_file_name(layout: Layout, names: SplitNames) -> None:
    """Splits a dataset that has no other split by file names such as train_1.png and test_1.png."""
    if list(layout.splits) != ["train"]:
        return
    named = [(names(stem(case.image)), case) for case in layout.splits["train"]]
    held = [case for split, case in named if split not in (None, "train")]
    told = any(split == "train" for split, _ in named) or 1 < len(held) < len(named)
    if held and (told or any(names.settled(stem(case.image)) for case in held)):
        layout.splits = {}
        for split, case in named:
            if split != IGNORE:
                layout.add(split or "train", case)
        word = next(filter(split_of_word, words(stem(held[0].image))), "test")
        layout.notes.append(
            f"The split is taken from file names, such as {relative(held[0].image, layout.root)}. "
            f"data.splits.{word}=none turns that off."
        )
