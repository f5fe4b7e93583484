"""Loads plugins: installed packages, and the files, folders and modules that the user names."""

import functools
import importlib.metadata
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from pdegcnn.common import user_modules
from pdegcnn.common.parts import PLUGIN_FILES
from pdegcnn.common.registry import Entry, Registry, all_or_nothing
from pdegcnn.errors import InputError, suggest, summarize

ENTRY_POINTS = ("pdegcnn.plugins", "pdegcnn.layers")  # a module in either group may register anything
_MODULE_NAME = re.compile(r"\w+(\.\w+)*(?<!\.py)")
_REGISTERS = re.compile(rb"\bregister_(layer|architecture|task|score)\b")

LOADED: list[ModuleType] = []  # the modules that the latest `load_files` imported


@functools.cache
def installed_plugins() -> list[importlib.metadata.EntryPoint]:
    entries = [entry for group in ENTRY_POINTS for entry in importlib.metadata.entry_points(group=group)]
    return sorted(entries, key=lambda entry: entry.value)


@functools.cache
def load_installed() -> dict[str, str]:
    """Import every installed plugin, and return why each broken one failed."""
    broken = {}
    for entry in installed_plugins():
        try:
            with all_or_nothing():
                if user_modules.is_users(entry.module):  # an editable install
                    user_modules.import_current(entry.module)
                entry.load()
        except (Exception, SystemExit) as error:
            broken[entry.name] = f"The plugin '{entry.name}' ({entry.value}) is disabled. {summarize(error)}"
            warnings.warn(broken[entry.name], RuntimeWarning, stacklevel=1)
    return broken


def reload_installed() -> None:
    """Import the installed plugins. Those that are editable installs are imported again if they were edited."""
    if any(user_modules.is_users(entry.module) for entry in installed_plugins()):
        load_installed.cache_clear()
    load_installed()


def find_plugin(registry: Registry[Entry], name: str) -> Entry:
    """Look a name up, among the installed plugins too."""
    broken = load_installed()
    if name not in registry:
        advice = "If it is a plugin's, install that or name its file with plugins=[file.py]."
        raise InputError(
            " ".join([f"There is no {registry.kind} '{name}'.", suggest(name, registry), advice, *broken.values()])
        )
    return registry[name]


def load_files(plugins: Iterable[str | Path]) -> None:
    """Import plugins: Python files, packages' folders or modules' names.

    A plugin runs once in a process, and again after an edit. From now on, a part's MODULE.NAME may refer to these
    plugins by their last names, and no longer to those of an earlier call.
    """
    paths = {str(plugin): plugin_path(plugin) for plugin in plugins}
    folders = [_import_folder(path) for path in paths.values() if path]
    user_modules.remove_folders(keep=folders)
    for folder in folders:
        user_modules.add_folder(folder)
    PLUGIN_FILES.clear()
    LOADED.clear()
    for plugin, path in paths.items():
        if path is None and not is_module(plugin):
            raise InputError(f"The plugin {plugin} is not a Python file, a package's folder or a module that exists.")
        name = _module_name(path) if path else plugin
        LOADED.extend(import_plugin(each, plugin) for each in (name, *_registering_submodules(name)))
        PLUGIN_FILES[path.stem if path else name.rpartition(".")[2]] = sys.modules[name]

    sources = {name: source for each in LOADED for name, source in user_modules.with_imports(each.__name__).items()}
    for name in sources.keys() & sys.modules.keys():
        vars(sys.modules[name])["__plugin_file__"] = str(sources[name].path)
    _check_neighbours(sources, folders)


def import_plugin(module: str, plugin: str) -> ModuleType:
    """Import a module as its files are now. A failure is reported as that of `plugin`, with its line."""
    try:
        with all_or_nothing():
            return user_modules.import_current(module)
    except (Exception, SystemExit) as error:
        names = {str(source.path): source.name for source in user_modules.with_imports(module).values()}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in names]
        where = f" at line {frames[-1].lineno}" if frames else ""
        if frames and not plugin.endswith(names[frames[-1].filename]):
            where += f" of {names[frames[-1].filename]}"
        raise InputError(f"The plugin {plugin} failed{where}. {summarize(error)}") from error


def plugin_path(plugin: str | Path, folder: Path = Path()) -> Path | None:
    """Return the file or package below `folder` that a path or a module's name stands for, if there is one."""
    candidates = [folder / Path(plugin).expanduser()]
    if is_module_name(plugin):
        path = folder.joinpath(*str(plugin).split("."))
        candidates += [path, path.with_suffix(".py")]
    for path in candidates:
        if os.path.isfile(path if path.suffix == ".py" else path / "__init__.py"):  # noqa: PTH113 (never raises)
            return path.resolve()
    return None


def is_module_name(plugin: str | Path) -> bool:
    return isinstance(plugin, str) and _MODULE_NAME.fullmatch(plugin) is not None


def is_module(name: str | Path) -> bool:
    """Return whether a name is that of a module, and not for example of a class. Nothing is imported."""
    return is_module_name(name) and bool(plugin_path(name) or user_modules.find_source(str(name)))


def is_defined_by_plugin(name: str) -> bool:
    """Return whether one of the loaded plugins itself defines MODULE.NAME. No other code is imported."""
    module_name, _, member = name.rpartition(".")
    first, dot, rest = module_name.partition(".")
    if first in PLUGIN_FILES:
        module_name = PLUGIN_FILES[first].__name__ + dot + rest
    if not any(f"{module_name}.".startswith(f"{module.__name__}.") for module in LOADED):
        return False
    module = sys.modules.get(module_name)
    if module is None:  # of a package that was named as a whole, so importing it is allowed
        module = import_plugin(module_name, name) if user_modules.find_source(module_name) else None
    if module is None:
        return False
    return f"{getattr(vars(module).get(member), '__module__', '')}.".startswith(f"{module_name}.")


def registered_by(plugins: Iterable[str | Path], registry: Registry[Entry]) -> list[str]:
    """Load plugins, and return the names that they and the modules that they import have put into `registry`."""
    load_files(plugins)
    modules = {name for plugin in LOADED for name in user_modules.with_imports(plugin.__name__)}
    return [name for name in registry if registry.module(name) in modules]


def registers(source: user_modules.Source) -> bool:
    return _REGISTERS.search(source.content) is not None


def _import_folder(path: Path) -> Path:
    """Return the folder that holds a plugin's top-level package, or else the plugin itself."""
    folder = path.parent
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        folder = folder.parent
    return folder


def _module_name(path: Path) -> str:
    """Return the name that `import` gives the plugin, or an alias if that name is taken or could not work."""
    folder = _import_folder(path)
    if path.name == "__init__.py" and path.parent != folder:
        path = path.parent
    top, *inner = path.relative_to(folder).parts
    names = [name.removesuffix(".py") for name in (top, *inner)]
    if any("." in name for name in names):
        return user_modules.alias(path)
    is_lone_file = path.is_file() and not inner
    if is_lone_file and any(name.startswith(".") for name in user_modules.import_statements(path.read_bytes())):
        return f"{user_modules.alias(folder)}.{names[0]}"  # relative imports need a package
    found, alias = user_modules.locate(names[0]), user_modules.alias(folder / top)
    # A plugin keeps its alias even if its name becomes free, or it would run a second time.
    if alias in sys.modules or found is None or found.resolve() != folder / top:
        names[0] = alias
    return ".".join(names)


def _registering_submodules(package: str) -> list[str]:
    """Return the modules in a package that register something. Its scripts and tests are not run."""
    source = user_modules.find_source(package)
    if source is None or source.path.name != "__init__.py":
        return []
    folder, found = source.path.parent, []
    for path in sorted(folder.rglob("*.py")):
        names = path.relative_to(folder).with_suffix("").parts
        in_package = all((folder / parent / "__init__.py").is_file() for parent in path.relative_to(folder).parents)
        is_script = any(re.fullmatch(r"tests?|test_.*|conftest|__main__|.*\W.*", name) for name in names)
        if in_package and not is_script and _REGISTERS.search(path.read_bytes()):
            found.append(".".join([package, *names]).removesuffix(".__init__"))
    return [name for name in found if name != package]


def _check_neighbours(sources: dict[str, user_modules.Source], folders: list[Path]) -> None:
    """Refuse plugins from two folders if one would be given the other's module in place of its own neighbour."""
    for source in sources.values():
        for name in user_modules.import_statements(source.content):
            top = name.partition(".")[0]
            own = plugin_path(top, _import_folder(source.path)) if top else None
            found = user_modules.locate(top) if own else None
            if found and found.resolve() != own and found.parent in folders:
                raise InputError(
                    f"{source.path} imports {top}, which is {found} and not its neighbour {own}. "
                    "Rename one of the two, or import it relatively."
                )
