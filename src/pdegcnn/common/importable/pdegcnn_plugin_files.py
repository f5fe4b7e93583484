"""Importing `pdegcnn_plugin_files.HEX` imports the Python file or folder whose path HEX spells.

That is the module name of a plugin whose own name is taken or is not valid. A spawned DataLoader worker imports
classes by their modules' names, with its parent's sys.path, so `user_modules.alias` puts this folder on that path.
"""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path

__path__: list[str] = []


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, encoded = name.rpartition(".")
        if package != __name__:
            return None
        path = Path(os.fsdecode(bytes.fromhex(encoded)))
        source = path / "__init__.py" if path.is_dir() else path
        if source.is_file():
            return importlib.util.spec_from_file_location(name, source)
        namespace = ModuleSpec(name, None, is_package=True)
        namespace.submodule_search_locations = [str(path)]
        return namespace


sys.meta_path.append(_Finder())
