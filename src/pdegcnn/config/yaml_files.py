"""Reads YAML in any common encoding, with limits on its size so that no file can exhaust the memory."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from pdegcnn.errors import InputError, summarize

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 256 * 1024, 16, 10_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBERS = {
    "int": r"[-+]?[0-9][0-9_]*",
    "float": r"[-+]?(\.(inf|Inf|INF)|([0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)([eE][-+]?[0-9]+)?)|\.(nan|NaN|NAN)",
}


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2: 1e-3 is one, 010 is ten, and 1:30 and 2026-01-01 are text. Keys may not repeat."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [entry for entry in entries if entry[0].endswith(("bool", "null", "merge"))]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                problem = f"the key '{key.value}' is given twice" if isinstance(key.value, str) else "a key is not text"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            if key.value.count(".") >= MAX_DEPTH:
                problem = f"a dotted key is nested deeper than the limit of {MAX_DEPTH} levels"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


class _Dumper(yaml.SafeDumper):
    """Also quotes the text that _Loader would read as a number."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _kind, _pattern in _NUMBERS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(
            f"tag:yaml.org,2002:{_kind}", re.compile(f"(?:{_pattern})$"), list("-+.0123456789")
        )
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(summarize(error)) from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 1024} KiB for a config.")
    values = parse_yaml(_decode(content, path), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys and values, such as 'seed: 1'.")
    return values


def parse_yaml(text: str, source: str) -> Any:
    try:
        _check_limits(text, source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{source}{line}: {error.problem}.{hint}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source} is not valid YAML. {summarize(error)}") from None


def dump_yaml(values: dict[str, Any]) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _decode(content: bytes, path: Path) -> str:
    unmarked = "utf-8-sig"
    if b"\0" in content[:2]:  # UTF-16 without a byte order mark
        unmarked = "utf-16-le" if content[1:2] == b"\0" else "utf-16-be"
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), unmarked)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8.") from None
    text = re.sub(r"\r\n?", "\n", text)
    # No-break spaces come with text that was copied from a web page.
    text = re.sub(r"(?m)(^[ \xa0]+|[:,-]\xa0+|\xa0+:)", lambda found: found[0].replace("\xa0", " "), text)
    return re.sub(r"[ \t]+(?=\n|\Z)", "", text.lstrip("\ufeff").rstrip("\x1a"))  # YAML refuses a trailing tab


def _check_limits(text: str, source: str) -> None:
    """Measure the document with its aliases expanded, without expanding them."""
    anchors: dict[str | None, tuple[int, int]] = {}  # how many values each holds, and how deep
    open_nodes: list[list[Any]] = []  # anchor, the count before it, and its depth so far
    count = 0
    for event in yaml.parse(text, _Loader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            anchors.pop(event.anchor, None)
            open_nodes.append([event.anchor, count, 0])
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = open_nodes.pop()
            depth = inner + 1
            anchors[anchor] = count - before, depth
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == node[0] for node in open_nodes):
                raise InputError(f"{source}: the alias *{event.anchor} contains itself.")
            size, depth = anchors.get(event.anchor, (1, 0))
            count += size
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
        if open_nodes:
            open_nodes[-1][2] = max(open_nodes[-1][2], depth)
        if len(open_nodes) + depth > MAX_DEPTH:
            raise InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")
        if count > MAX_VALUES:
            raise InputError(f"{source} has more than the limit of {MAX_VALUES:,} keys and values, aliases expanded.")
