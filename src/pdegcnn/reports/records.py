"""A finished run, as its folder stores it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from pdegcnn.config.spec import essentials
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError, summarize
from pdegcnn.scores.table import read_cases
from pdegcnn.training.folder import RunFolder

T = TypeVar("T")
HEADLINES = {"segmentation": "dice", "classification": "error"}
_FIELDS = {"name": str, "seed": int, "parameters": int, "epochs": int, "parameters_by_type": dict, "history": list}


@dataclass(eq=False)
class Record:
    """`record[key]` is from its result.json. Only that file has to be there."""

    folder: RunFolder
    content: dict[str, Any]
    settings: dict[str, Any]
    problems: list[str] = field(default_factory=list)  # with its other files, which are read when they are needed

    def __getitem__(self, key: str) -> Any:
        return self.content.get(key)

    @property
    def fold(self) -> int | None:
        return self.settings["data.fold"] if self.settings["data.folds"] else None

    @property
    def training_seconds(self) -> float:
        """Older records have only the time with the validations."""
        return self.content.get("training_seconds", self.content["seconds"])

    @property
    def steps(self) -> int | None:
        return self["steps"] or (self["history"][-1].get("step") if self["history"] else None)

    @cached_property
    def root(self) -> str | None:
        """Where its data was. The record itself has only that folder's name."""
        stored = self._beside(lambda: read_yaml(self.folder.config).get("data") if self.folder.ours else None)
        root = stored.get("root") if isinstance(stored, dict) else None
        return root if isinstance(root, str) else self.settings["data.root"]

    @cached_property
    def files(self) -> dict[str, dict[str, str]] | None:
        """Each split's images by name, with their digests."""
        stored = self._beside(lambda: DataRecord.read(self.folder.path))
        return stored.splits if stored else None

    @cached_property
    def _cases(self) -> list[dict[str, Any]]:
        return self._beside(lambda: read_cases(self.folder.cases) if self.folder.cases.is_file() else None) or []

    def _beside(self, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except (InputError, OSError) as error:
            self.problems.append(f"{summarize(error)} The report goes without that file.")
            return None

    def cases(self, split: str) -> list[dict[str, Any]]:
        return [case for case in self._cases if case["split"] == split]


def read_record(folder: RunFolder) -> Record:
    content = folder.read_result()
    try:
        for key, kind in _FIELDS.items():
            if not isinstance(content[key], kind):
                raise TypeError(f"{key} is not of type {kind.__name__}")
        for split in ("test", "validation"):
            if content[split]:
                content[split] = {name: float(value) for name, value in content[split].items()}
                content[split][HEADLINES[content["task"]]]
        content["hardware"]["gpu"], float(content["seconds"]), content["inference_seconds"]
        settings = essentials(content["config"])
        settings["budget"], settings["data.rotation"] = float(settings["budget"]), float(settings["data.rotation"])
        if settings["data.test_rotation"] is not None:
            settings["data.test_rotation"] = float(settings["data.test_rotation"])
        return Record(folder, content, settings)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder.result} is not a whole run record. {summarize(error)}") from None
