"""A run's folder: how it is found, which files it has, and whether they are whole."""

import itertools
import json
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn import upgrade
from pdegcnn.common.files import read_json, write_json
from pdegcnn.common.schema import digest, show
from pdegcnn.config.files import is_stored_config, write_config
from pdegcnn.config.spec import Config, differences, folder_name
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError
from pdegcnn.models import weights
from pdegcnn.scores import table
from pdegcnn.training.provenance import Provenance

RESULT_VERSION = 4
_RUNS = Path("runs")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def of(
        cls, config: Config, parent: Path | None = None, *details: str, code: Mapping[str, str] | None = None
    ) -> "RunFolder":
        """Return `config.out`, or else the folder in `parent` that has this run or is to have it.

        A run is found by the fingerprint that ends its folder's name, and by the digests of the user's `code`.
        """
        if config.out and not parent:
            return cls(Path(config.out))
        code = dict(code or {})
        begun = [folder for folder in cls.with_config(config, parent) if folder.begun]
        same_code = [folder for folder in begun if folder.code == code]
        unknown_code = [folder for folder in begun if folder.code is None]
        if same_code or unknown_code:
            return (same_code or unknown_code)[0]
        # A name can be taken by other code if a file was edited while a sweep's job was waiting to start.
        tags = itertools.chain([digest(code, 6) if code else None], (digest([code, n], 6) for n in itertools.count()))
        folders = (cls((parent or _RUNS.resolve()) / folder_name(config, *details, code=tag)) for tag in tags)
        return next(folder for folder in folders if not folder.begun)

    @classmethod
    def with_config(cls, config: Config, parent: Path | None) -> list["RunFolder"]:
        """Return the folders in `parent` that are named after this config's fingerprint, whatever their code."""
        parent = parent or _RUNS.resolve()
        marks = dict.fromkeys(config.fingerprints())
        return [cls(path) for mark in marks for path in sorted(parent.glob(f"*_{mark}")) if path.is_dir()]

    @classmethod
    def candidates(cls, config: Config, parent: Path | None) -> list["RunFolder"]:
        """Return the folders that may have this run, before the data has completed its config and fingerprint."""
        if config.out and not parent:
            return [cls(Path(config.out))]
        same_seed = sorted((parent or _RUNS.resolve()).glob(f"*_seed={config.seed}_*"))
        return [*map(cls, same_seed), *cls.with_config(config, parent)]

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def cases(self) -> Path:
        return self.path / table.FILE_NAME

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def weights(self) -> Path:
        return self.path / weights.FILE_NAME

    @property
    def result(self) -> Path:
        """The file that a run writes last."""
        return self.path / "result.json"

    @property
    def has_stored_config(self) -> bool:
        """Whether a run wrote this folder's config.yaml."""
        return is_stored_config(self.config)

    @property
    def begun(self) -> bool:
        """Whether the folder holds any training, which must not be lost."""
        return self.checkpoint.exists() or self.weights.exists() or self.result.exists()

    @property
    def finished(self) -> bool:
        """Whether the run has ended, and its result.json and cases.csv are whole."""
        return self.result.exists() and self.damage is None

    @property
    def code(self) -> dict[str, str] | None:
        """The digests of the user's code that the run began with, or None if they were not recorded."""
        if provenance := Provenance.read(self.path):
            return provenance.code
        result = self.intact_result()
        return result["code"] if result else None

    @property
    def damage(self) -> str | None:
        """A sentence that names result.json or cases.csv if it is damaged, and otherwise None."""
        if not self.result.exists():
            return None
        result = self.intact_result()
        if result is None:
            return f"{self.result} is damaged: it was cut short, or is not a run's result."
        if not self.cases.exists():
            return f"{self.cases} is missing." if any((result["cases"] or {}).values()) else None
        try:
            rows = table.read_cases(self.cases)
        except InputError as error:
            return str(error)
        if not self.cases.read_bytes().endswith((b"\n", b"\r")):
            return f"{self.cases} is damaged: its last line was cut short."
        found = Counter(row["split"] for row in rows)
        for split, expected in self._case_counts(result).items():
            if found[split] < expected:
                return f"{self.cases} is damaged: it has {found[split]:,} of its {expected:,} {split} cases."
        return None

    def _case_counts(self, result: dict[str, Any]) -> dict[str, int]:
        """Return how many cases of each split were scored, or a lower bound if the result does not say."""
        if result["cases"] is not None:
            return result["cases"]
        counts = {split: 1 for split in ("validation", "test") if result[split]}
        is_limited = {"limit_val_batches", "limit_test_batches"} & result["config"].get("trainer", {}).keys()
        with suppress(InputError):  # a damaged data.json is reported when the data is opened
            record = DataRecord.read(self.path)
            if record and not is_limited:
                counts = {split: len(record.splits.get(split, ())) for split in counts}
        return counts

    def read_result(self) -> dict[str, Any]:
        return upgrade.result(read_json(self.result, RESULT_VERSION))

    def intact_result(self) -> dict[str, Any] | None:
        """Return result.json, or None if it is absent or damaged. One from a later release is refused."""
        try:
            content = json.loads(self.result.read_bytes())
        except (FileNotFoundError, ValueError, RecursionError):
            return None
        if not isinstance(content, dict) or "format_version" not in content:
            return None
        result = self.read_result()
        return result if {"config", "history", "validation", "test", "cases", "code"} <= result.keys() else None

    def check_fits(self, config: Config) -> None:
        """Refuse a folder that holds a run with another config, or files that are not a run's."""
        if not self.has_stored_config:
            if self.path.is_dir() and any(not path.name.startswith(".") for path in self.path.iterdir()):
                raise InputError(f"{self.path} has files in it and is not a run's folder. Choose another out=.")
        elif self.begun:
            changed = differences(read_yaml(self.config), config.as_dict())
            if changed:
                listed = "; ".join(
                    f"{key} was {show(old)} and is now {show(new)}" for key, (old, new) in changed.items()
                )
                raise InputError(f"{self.path} holds a run with another config: {listed}. Choose another out=.")

    def write_config(self, config: Config) -> None:
        """Write config.yaml, and delete the temporary files of a process that was killed."""
        for leftover in (*self.path.glob(".*.partial"), *self.checkpoint.parent.glob(".*.partial")):
            leftover.unlink()
        write_config(self.config, config)

    def relabel(self, label: str | None) -> None:
        """Give a finished run the `label` that it is now asked for with, so that a figure needs no retraining."""
        content = read_json(self.result, RESULT_VERSION)
        if label is not None and content["config"].get("label") != label:
            content["config"]["label"] = label
            write_json(self.result, content)
