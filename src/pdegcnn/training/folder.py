"""A run's folder: its files, and who may write them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn import upgrade
from pdegcnn.common.files import read_json, write_text
from pdegcnn.common.schema import show
from pdegcnn.config.spec import Config, differences, folder_name
from pdegcnn.config.yaml_files import dump_yaml, read_yaml
from pdegcnn.errors import InputError
from pdegcnn.models import weights
from pdegcnn.scores import table

RESULT_VERSION = 4
_RUNS = Path("runs")
_HEADER = "# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.\n"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def of(cls, config: Config, parent: Path | None = None, *details: str) -> "RunFolder":
        """By default the name follows from the config, so the same command finds its run again.

        The fingerprint finds it whatever else was in the name.
        """
        if config.out and not parent:
            return cls(Path(config.out))
        parent = parent or _RUNS.resolve()
        existing = (path for mark in config.fingerprints() for path in sorted(parent.glob(f"*_{mark}")))
        return cls(next(filter(Path.is_dir, existing), parent / folder_name(config, *details)))

    @classmethod
    def candidates(cls, config: Config, parent: Path | None) -> list["RunFolder"]:
        """Where the run may be, as long as the data has not completed its config."""
        if config.out and not parent:
            return [cls(Path(config.out))]
        return [*map(cls, sorted((parent or _RUNS.resolve()).glob(f"*_seed={config.seed}_*"))), cls.of(config, parent)]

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
        """Written last: a run is finished when this exists."""
        return self.path / "result.json"

    @property
    def begun(self) -> bool:
        return self.checkpoint.exists() or self.result.exists()

    @property
    def ours(self) -> bool:
        return self.config.is_file() and self.config.read_bytes().startswith(_HEADER.encode())

    def read_result(self) -> dict[str, Any]:
        return upgrade.result(read_json(self.result, RESULT_VERSION))

    def check_fits(self, config: Config) -> None:
        """Refuse a folder that holds another run's work, or files that are not a run's."""
        if not self.ours:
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
        for leftover in (*self.path.glob(".*.partial"), *self.checkpoint.parent.glob(".*.partial")):
            leftover.unlink()
        write_config(self.config, config)


def write_config(path: Path, config: Config) -> None:
    """Without `out`, so that the folder can be moved."""
    write_text(path, _HEADER + dump_yaml(config.as_dict() | {"out": None}))
