import importlib.util
import keyword
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.common.files import write_text
from pdegcnn.common.resources import CONFIGS
from pdegcnn.errors import InputError

_TEMPLATE = CONFIGS.parent / "template"
_PLACEHOLDER = "mylab"  # the template's name for the package and its layer
_IGNORED = "__pycache__/\n.pytest_cache/\n.venv/\n/runs/\n/wandb/\n"


def new(folder: Annotated[Path, typer.Argument(help="A new or empty folder. Its name becomes the package's.")]) -> None:
    """Start a repository of your own, with a layer, its test, a config and two experiments.

    Example: pdegcnn new mylab
    """
    folder = folder.expanduser()
    if folder.exists() and (not folder.is_dir() or any(path.name != ".git" for path in folder.iterdir())):
        raise InputError(f"{folder} already holds files. Choose a new or an empty folder.")
    name = _package_name(folder)
    for source in sorted(_TEMPLATE.rglob("[!.]*")):
        relative = source.relative_to(_TEMPLATE)
        if source.is_file() and not any(part.startswith((".", "__pycache__")) for part in relative.parts):
            content = source.read_text(encoding="utf-8").replace(_PLACEHOLDER, name)
            write_text(folder / relative.as_posix().replace(_PLACEHOLDER, name), content)
    write_text(folder / ".gitignore", _IGNORED)
    print(f"Your layer is in {folder / name / 'layers.py'}. Next:\n")
    print(f"  cd {shlex.quote(str(folder))}\n  pdegcnn sweep comparison out=runs/comparison")


def _package_name(folder: Path) -> str:
    from pdegcnn.layers.registry import LAYERS

    name = re.sub(r"[-. ]+", "_", folder.resolve().name).lower()
    if not re.fullmatch(r"[a-z]([a-z0-9_]*[a-z0-9])?", name) or keyword.iskeyword(name):
        raise InputError(f"'{name}' cannot name a Python package. Start with a letter, as in my_lab.")
    module = None if name in sys.stdlib_module_names else importlib.util.find_spec(name)
    is_module = name in sys.stdlib_module_names or (module is not None and module.origin is not None)
    if is_module or name in (*LAYERS, "tests", "configs", "experiments", "runs"):
        raise InputError(f"'{name}' already names a module, a layer or a folder of the project. Choose another name.")
    return name
