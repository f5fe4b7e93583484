"""What a run decided about its data, as its weights and its data.json store it."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from pdegcnn import upgrade
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.common.files import read_json, write_json
from pdegcnn.datasets.cases import SPLITS
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.datasets.preprocessing.reader import Reader
from pdegcnn.datasets.rules import Rules
from pdegcnn.datasets.splitting.stored_split import StoredSplit
from pdegcnn.errors import InputError

FORMAT_VERSION = 3
FILE_NAME = "data.json"


@dataclass
class StoredPreprocessing:
    """What an earlier run has settled for a survey. Whatever is left at its default is decided from the data."""

    reader: Reader | None = None
    labels: Labels | None = None
    memory: StoredSplit | None = None  # the run's split, to be applied in place of a new one
    keep_in_training: frozenset[str] = frozenset()  # digests of images that no drawn split may hold out
    inherited_rules: Rules = field(default_factory=Rules)  # for a new run that must split as its sweep's others did

    @property
    def rules(self) -> Rules:
        return self.reader.rules if self.reader else self.inherited_rules

    @classmethod
    def of(cls, facts: DatasetFacts, channels: int, memory: StoredSplit | None = None) -> "StoredPreprocessing":
        """Returns the preprocessing of trained weights, whose network takes that many channels."""
        try:
            labels = Labels.from_json(facts.labels, facts.classes) if facts.labels else None
            reader = Reader.from_facts(facts, channels)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError("The stored record of how the training data was read is damaged.") from None
        return cls(reader, labels, memory)

    @classmethod
    def of_run(cls, folder: Path, kind: str, channels: int) -> "StoredPreprocessing":
        """Returns what makes a run that has begun read and split its files again as it did. `kind` is its data.kind."""
        record = DataRecord.read(folder)
        if record is None:
            return cls.of(DatasetFacts.from_dict(upgrade.facts_of_unrecorded_run(kind, channels)), channels)
        return replace(cls.of(record.facts, channels), keep_in_training=frozenset(record.keep_in_training))


@dataclass
class DataRecord:
    """A run's data.json."""

    facts: DatasetFacts
    notes: list[str]
    splits: StoredSplit
    labels: dict[str, str] = field(default_factory=dict)  # case id → a digest of its label, if that was recorded
    keep_in_training: list[str] = field(default_factory=list)  # digests of the images that the initial weights saw

    @property
    def trained_on(self) -> frozenset[str]:
        """The digests of all images that this run's weights have seen, those before a fine-tuning included."""
        return frozenset([*self.splits.get("train", {}).values(), *self.keep_in_training])

    def changes(self, now: "DataRecord") -> str:
        """Says in words how the data in `now` differs from this record's, or returns "" if it does not."""
        old, new = self._cases(), now._cases()
        shared = [name for name in old if name in new]
        labelled = [name for name in shared if name in self.labels and name in now.labels]
        found = [
            ("image", "added", new.keys() - old.keys()),
            ("image", "removed", old.keys() - new.keys()),
            ("image", "changed", {name for name in shared if old[name][1] != new[name][1]}),
            ("label", "changed", {name for name in labelled if self.labels[name] != now.labels[name]}),
        ]
        if not any(names for _, _, names in found):  # any of those may move other cases, which is then no news
            found = [("image", "moved to another split", {name for name in shared if old[name][0] != new[name][0]})]
        return "; ".join(
            f"{count(len(names), noun)} {'was' if len(names) == 1 else 'were'} {verb} ({list_in_words(sorted(names))})"
            for noun, verb, names in found
            if names
        )

    def _cases(self) -> dict[str, tuple[str, str]]:
        return {name: (split, digest) for split, cases in self.splits.items() for name, digest in cases.items()}

    def write(self, folder: Path) -> None:
        write_json(folder / FILE_NAME, {"format_version": FORMAT_VERSION, **vars(self), "facts": self.facts.as_dict()})

    @classmethod
    def read(cls, folder: Path) -> "DataRecord | None":
        """Returns the record in a run's folder, or None if it has none."""
        path = folder / FILE_NAME
        if not path.is_file():
            return None
        content = upgrade.data_record(read_json(path, FORMAT_VERSION))
        types = {"facts": dict, "notes": list, "splits": dict, "labels": dict, "keep_in_training": list}
        if not all(isinstance(content.get(key), kind) for key, kind in types.items()) or not _is_valid(content):
            raise InputError(f"{path} is damaged: it does not say how the data was read and split.")
        return cls(**{key: content[key] for key in types} | {"facts": DatasetFacts.from_dict(content["facts"])})


def _is_valid(content: dict) -> bool:
    splits = content["splits"]
    if not all(split in SPLITS and isinstance(cases, dict) for split, cases in splits.items()):
        return False
    digests = [digest for cases in splits.values() for digest in cases.values()]
    return all(isinstance(digest, str) for digest in [*digests, *content["keep_in_training"]])
