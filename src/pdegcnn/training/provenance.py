"""What a run began with besides its config: the user's code, its git commit, and the identity of its data."""

import re
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common.files import read_json, write_bytes, write_json
from pdegcnn.config.code import UserCode
from pdegcnn.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "provenance.json"
CODE_FOLDER = "code"


class Provenance(NamedTuple):
    code: dict[str, str]  # the digest of each of the user's source files, by name
    git: dict[str, Any] | None  # "commit", and whether the checkout was "dirty"
    data_identity: str | None

    @classmethod
    def read(cls, folder: Path) -> "Provenance | None":
        """Return what a run's folder has recorded, or None if it has no such file."""
        path = folder / FILE_NAME
        if not path.is_file():
            return None
        content = read_json(path, FORMAT_VERSION)
        if not isinstance(content.get("code"), dict):
            raise InputError(f"{path} is damaged: it does not list the run's code.")
        return cls(content["code"], content.get("git"), content.get("data_identity"))


def record_provenance(folder: Path, code: UserCode, data_identity: str | None) -> Provenance:
    """Write provenance.json, and a copy of the user's source files, into the folder of a run that begins."""
    shutil.rmtree(folder / CODE_FOLDER, ignore_errors=True)  # of an attempt that ended before its first checkpoint
    for name, content in code.files.items():
        write_bytes(folder / CODE_FOLDER / name, content)
    provenance = Provenance(code.digests, _git_commit(code.folder or Path.cwd()), data_identity)
    write_json(folder / FILE_NAME, {"format_version": FORMAT_VERSION, **provenance._asdict()})
    return provenance


def code_changes(old: Mapping[str, str], new: Mapping[str, str]) -> str:
    """Say in words which source files differ between two dicts of digests, or return "" if none does."""
    changes = [f"{name} was edited" for name in old if name in new and old[name] != new[name]]
    changes += [f"{name} is new" for name in new if name not in old]
    changes += [f"{name} is no longer used" for name in old if name not in new]
    return ", ".join(changes).replace("__main__.py", "the code in the notebook or script")


def _git_commit(folder: Path) -> dict[str, Any] | None:
    """Return the commit of the repository that holds `folder`, and whether tracked files differ from it."""
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "--untracked-files=no"]
    try:
        status = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):  # git is not installed, or the repository is too slow to ask
        return None
    commit = re.search(rb"(?m)^# branch\.oid ([0-9a-f]+)$", status)
    if commit is None:
        return None
    return {"commit": commit[1].decode(), "dirty": any(not line.startswith(b"#") for line in status.splitlines())}
