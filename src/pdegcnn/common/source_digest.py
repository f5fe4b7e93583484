"""Digests of Python code that ignore comments, docstrings and formatting, and are the same in every Python version."""

import ast
import dis
import functools
import inspect
import sys
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

from pdegcnn.common.schema import digest

_IGNORED_FIELDS = ("ctx", "kind", "type_comment", "type_ignores")
_PLAIN = (bool, int, float, complex, str, bytes, type(None))


@functools.lru_cache(1024)
def source_digest(content: bytes) -> str:
    """Return a digest of a Python file's syntax tree."""
    try:
        return digest(_plain_tree(ast.parse(content)))
    except (SyntaxError, ValueError):
        return digest(content.hex())


def _plain_tree(node: Any) -> Any:
    """Return a syntax tree as lists and dicts. Empty fields are left out, since new Python versions add such."""
    if isinstance(node, list):
        return [_plain_tree(item) for item in node if not _does_nothing(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # some versions put empty strings between an f-string's fields
        return {"f": _plain_tree([part for part in node.values if getattr(part, "value", None) != ""])}
    if isinstance(node, ast.AST):
        fields = {name: _plain_tree(value) for name, value in ast.iter_fields(node) if name not in _IGNORED_FIELDS}
        return [type(node).__name__, {name: value for name, value in fields.items() if value not in (None, [])}]
    return node


def _does_nothing(node: Any) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


class InteractiveCode:
    """The source of classes and functions from a notebook or a script, with the globals that they refer to.

    The rest of the script does not count, so that a seed which is added to its sweep does not make another network.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()  # the imported modules that they use
        self._blocks: dict[str, str] = {}
        self._seen: set[int] = set()

    @property
    def text(self) -> str:
        return "\n\n".join(self._blocks[name] for name in sorted(self._blocks))

    def add(self, name: str, value: Any) -> None:
        """Add a value under its name, and whatever that refers to."""
        expression = self._expression(value)
        if expression != name:
            self._blocks[f"{name} ="] = f"{name} = {expression}\n"

    def _expression(self, value: Any) -> str:
        """Return Python source that stands for a value. The definitions that it names are added."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return value.__name__
        if isinstance(value, functools.partial):
            return f"partial(*{self._expression([value.func, *value.args])}, **{self._expression(value.keywords)})"
        if isinstance(value, staticmethod | classmethod | property):
            return self._expression(value.fget if isinstance(value, property) else value.__func__)
        if inspect.isclass(value) or isinstance(value, FunctionType):
            return self._definition(value)
        if id(value) in self._seen:
            return "..."
        self._seen.add(id(value))
        try:
            return self._container(value)
        finally:
            self._seen.remove(id(value))

    def _container(self, value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{self._expression(k)}: {self._expression(v)}" for k, v in value.items()) + "}"
        if isinstance(value, set | frozenset):
            return f"set([{', '.join(sorted(map(self._expression, value)))}])"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self._expression, value))}]"
        kind = self._definition(type(value))
        if hasattr(value, "tolist"):  # an array or a tensor
            return f"{kind}({digest(repr(value.tolist()))!r})"
        if _is_interactive(type(value)) or kind.endswith("Namespace"):  # such as a dataclass of settings
            return f"{kind}(**{self._expression(getattr(value, '__dict__', {}))})"
        return f"{kind}({getattr(value, '__name__', '')!r})"

    def _definition(self, definition: Any) -> str:
        definition = inspect.unwrap(definition)
        name = getattr(definition, "__qualname__", type(definition).__name__)
        if not _is_interactive(definition):
            module = getattr(definition, "__module__", None) or "builtins"
            self.modules.add(module)
            return f"{module}.{_identifier(name)}"
        if definition.__name__ == "<lambda>":
            name += digest(_bytecode(definition.__code__), 6)
        name = _identifier(name)
        if name not in self._blocks:
            self._blocks[name] = ""  # so that a recursive definition ends
            describe = self._class if inspect.isclass(definition) else self._function
            self._blocks[name] = describe(name, definition)
        return name

    def _class(self, name: str, definition: type) -> str:
        """Describe a class by its members, since Python cannot find the source of one that a notebook defined."""
        lines = [f"class {name}({', '.join(map(self._definition, definition.__bases__))}):", '    """Its members."""']
        for member, value in vars(definition).items():
            if _is_written_method(value) or not member.startswith(("__", "_abc_")):
                lines.append(f"    {member} = {self._expression(value)}")
        return "\n".join(lines) + "\n"

    def _function(self, name: str, function: FunctionType) -> str:
        for used in sorted(set(_global_names(function.__code__)) & function.__globals__.keys()):
            self.add(used, function.__globals__[used])
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        bound = {variable: cell.cell_contents for variable, cell in cells if variable != "__class__"}
        bound |= {"defaults": function.__defaults__, "keyword defaults": function.__kwdefaults__}
        bound = {key: value for key, value in bound.items() if value is not None}
        ending = f"{name}_values = {self._expression(bound)}\n" if bound else ""
        return f"# {function.__qualname__}\n{_function_source(function)}{ending}"


@functools.lru_cache(1024)  # the script's file may be edited while it runs
def _function_source(function: FunctionType) -> str:
    """Return a function's source, or else a line with a digest of its bytecode."""
    with suppress(OSError, SyntaxError):  # it was typed at a prompt that keeps no source
        if function.__name__ != "<lambda>":  # whose source would be a part of a line
            source = textwrap.dedent(inspect.getsource(function))
            ast.parse(source)
            return source
    return f"{_identifier(function.__qualname__)} = bytecode({digest(_bytecode(function.__code__))!r})\n"


def _is_interactive(definition: Any) -> bool:
    """Return whether a class or function comes from a notebook or a script, and not from a module's file."""
    name = getattr(definition, "__module__", None)
    if not (inspect.isclass(definition) or isinstance(definition, FunctionType)):
        return False
    return name == "__main__" or getattr(sys.modules.get(name or ""), "__spec__", None) is None


def _is_written_method(member: Any) -> bool:
    """Return whether a class's member is a function, and not one that `dataclass` generated."""
    code = inspect.unwrap(member).__code__ if isinstance(member, FunctionType) else None
    return code is not None and "__create_fn__" not in code.co_qualname and "dataclasses" not in code.co_filename


def _identifier(name: str) -> str:
    return "".join(character if character.isalnum() else "_" for character in name)


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _bytecode(code: CodeType) -> list[Any]:
    constants = [_bytecode(each) if isinstance(each, CodeType) else repr(each) for each in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]
