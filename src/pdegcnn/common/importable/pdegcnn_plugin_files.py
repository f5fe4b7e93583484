"""Importing `pdegcnn_plugin_files.HEX` runs the Python file whose path HEX spells.

A loader's worker that is spawned gets functions and classes by their modules' names, and its parent's sys.path. So
`parts.module_name` puts this folder on that path. Plugins stay outside `pdegcnn.`, by which we know our own modules.
"""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec

__path__: list[str] = []


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, spelt = name.partition(".")
        if package != __name__ or not spelt:
            return None
        return importlib.util.spec_from_file_location(name, os.fsdecode(bytes.fromhex(spelt)))


sys.meta_path.append(_Finder())
