"""A finished run, as its folder stores it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from pdegcnn.config.spec import result_settings
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError, summarize
from pdegcnn.reports.keys import expand_parts
from pdegcnn.scores.table import read_cases
from pdegcnn.training.folder import RunFolder

T = TypeVar("T")
SPLITS = ("test", "validation")  # a report prefers the first that was scored
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("name", "task", "headline"), str),
    **dict.fromkeys(("seed", "parameters", "epochs"), int),
    **dict.fromkeys(("parameters_by_type", "hardware", "higher_is_better", "config"), dict),
    **dict.fromkeys(("test", "validation", "code", "cases", "units"), dict | None),
    **dict.fromkeys(("history", "unused_keys"), list),
    "training_seconds": int | float,
    "inference_seconds": int | float | None,
}


@dataclass(eq=False)
class Record:
    """A run's files. `record[key]` reads its result.json, which is the only file that has to exist."""

    folder: RunFolder
    content: dict[str, Any]
    settings: dict[str, Any]  # the flat keys that decide its result, with each part as one value
    config: dict[str, Any]  # the same, with a key for each argument of a part, and without the unused keys
    unused: frozenset[str]
    problems: list[str] = field(default_factory=list)  # with the files other than result.json
    cases_damaged: bool = False
    has_other_folds: bool = False  # whether runs on its data differ in data.fold, which a data.module may take alone
    _cases: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, key: str) -> Any:
        return self.content.get(key)

    @property
    def fold(self) -> int | None:
        return self.settings["data.fold"] if self.settings["data.folds"] or self.has_other_folds else None

    @property
    def splits(self) -> list[str]:
        """The splits on which the run has its headline metric."""
        return [split for split in SPLITS if self["headline"] in (self[split] or ())]

    @cached_property
    def data_paths(self) -> tuple[str | None, Any]:
        """`data.root` and `data.module` with their full paths, which config.yaml has and result.json does not."""
        stored = self._read_optional(
            lambda: read_yaml(self.folder.config).get("data") if self.folder.has_stored_config else None
        )
        data = stored if isinstance(stored, dict) else {}
        root = data["root"] if isinstance(data.get("root"), str) else self.settings["data.root"]
        return root, data.get("module") or self.settings["data.module"]

    @cached_property
    def files(self) -> dict[str, dict[str, str]] | None:
        """Each split's images by name, with their digests, if the run has a data.json."""
        stored = self._read_optional(lambda: DataRecord.read(self.folder.path))
        return stored.splits if stored else None

    def cases(self, split: str) -> list[dict[str, Any]]:
        """Return a split's lines of cases.csv, or none if that file is missing or damaged."""
        cases = [case for case in self._cases if case["split"] == split]
        if split == "validation" and self.settings["data.module"] and self.fold is not None:
            # A data.module's cases are named by their position, at which each fold has another case.
            return [case | {key: f"fold {self.fold}/{case[key]}" for key in ("case", "group")} for case in cases]
        return cases

    def load_cases(self) -> None:
        """Read cases.csv, unless the run's other files show that it is damaged."""
        try:
            if damage := self.folder.damage:
                self.discard_cases(damage)
            elif self.folder.cases.is_file():
                self._cases = read_cases(self.folder.cases)
        except OSError as error:
            self.discard_cases(f"{summarize(error)}.")

    def discard_cases(self, reason: str) -> None:
        self._cases, self.cases_damaged = [], True
        self.problems.append(f"{reason} That run's means are taken from its result.json, and its row has no interval.")

    def _read_optional(self, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except (InputError, OSError) as error:
            self.problems.append(f"{summarize(error)} The report was made without that file.")
            return None


def read_record(folder: RunFolder) -> Record:
    """Read a run's result.json and cases.csv. Raises InputError if the first lacks what a report needs."""
    content = folder.read_result()
    try:
        for key, kind in _FIELDS.items():
            if not isinstance(content[key], kind):
                raise TypeError(f"{key} has the wrong type")
        for split in SPLITS:
            if content[split]:
                content[split] = {name: float(value) for name, value in content[split].items()}
        if "gpu" not in content["hardware"]:
            raise KeyError("hardware.gpu")
        settings = result_settings(content["config"])
        settings["budget"], settings["data.rotation"] = float(settings["budget"]), float(settings["data.rotation"])
        if settings["data.test_rotation"] is not None:
            settings["data.test_rotation"] = float(settings["data.test_rotation"])
        record = Record(folder, content, settings, expand_parts(settings), frozenset(map(str, content["unused_keys"])))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder.result} is not a whole run record. {summarize(error)}") from None
    record.load_cases()
    return record
