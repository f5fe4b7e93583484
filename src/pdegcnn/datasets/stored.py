"""What a run decided about its data, as its weights and its folder store it."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pdegcnn.common.facts import Facts
from pdegcnn.common.files import read_json, write_json
from pdegcnn.datasets.cases import SPLITS
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.preprocessing.reader import Reader
from pdegcnn.datasets.splitting.stored_split import StoredSplit
from pdegcnn.errors import InputError

FORMAT_VERSION = 2
FILE_NAME = "data.json"


@dataclass
class StoredPreprocessing:
    """For data that is to be read as a run's own was."""

    reader: Reader | None = None
    labels: Labels | None = None
    memory: StoredSplit | None = None
    released: bool = False  # whether the run is of the first release, which judged each mask alone

    @property
    def edition(self) -> int:
        return self.reader.edition if self.reader else Reader.edition

    @classmethod
    def of(cls, facts: Facts, channels: int, memory: StoredSplit | None = None) -> "StoredPreprocessing":
        try:
            labels = Labels.from_json(facts.labels, facts.classes or []) if facts.labels else None
            reader = Reader.from_facts(facts, channels)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError("The stored record of how the training data was read is damaged.") from None
        return cls(reader, labels, memory, not facts.reading and facts.data == "masks")


class DataRecord(NamedTuple):
    """A run's data.json."""

    facts: Facts
    notes: list[str]
    splits: StoredSplit

    def write(self, folder: Path) -> None:
        write_json(
            folder / FILE_NAME, {"format_version": FORMAT_VERSION, **self._asdict(), "facts": self.facts.as_dict()}
        )

    @classmethod
    def read(cls, folder: Path) -> "DataRecord | None":
        if not (path := folder / FILE_NAME).is_file():
            return None
        content = read_json(path, FORMAT_VERSION)
        facts, notes, splits = map(content.get, cls._fields)
        if not (isinstance(facts, dict) and isinstance(notes, list) and isinstance(splits, dict)) or not all(
            split in SPLITS and isinstance(files, dict) and all(isinstance(digest, str) for digest in files.values())
            for split, files in splits.items()
        ):
            raise InputError(f"{path} is damaged: it does not say how the data was read and split.")
        return cls(Facts.from_dict(facts), notes, splits)
