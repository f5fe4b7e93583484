"""Where the files that ship with the package are, and where it keeps its cache."""

import os
import shlex
import sys
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the checkout's folders under _shipped/.
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parents[1]

CONFIGS = _ROOT / "configs"
EXPERIMENTS = _ROOT / "experiments"
SOURCES = _ROOT / "src"
WEIGHTS = _PACKAGE / "weights"


def shipped_names(folder: Path, suffix: str) -> list[str]:
    """Return the names, such as drive/cde6, of the files below `folder`."""
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob(f"*{suffix}"))


def cache_folder() -> Path:
    if chosen := os.environ.get("PDEGCNN_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pdegcnn"


def install_command(*requirements: str) -> str:
    """Return the command that adds packages to this Python environment."""
    return shlex.join([sys.executable, "-m", "pip", "install", *requirements])
