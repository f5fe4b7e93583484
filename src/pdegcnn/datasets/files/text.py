"""Decodes text files in the encodings that editors and spreadsheets use."""

import codecs
from pathlib import Path

from pdegcnn.errors import InputError, summarize

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WINDOWS = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_CODE_PAGES = (*_WINDOWS, "mac_roman", "cp850", "cp437", "cp852", "cp866", "cp932", "gb18030", "cp949", "cp950")


def decodings(path: Path, encoding: str | None = None) -> dict[str, str]:
    """Returns the text by encoding. A file that is not Unicode has several candidates, the commonest first."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(summarize(error)) from None
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save its sheet as CSV.")
    if declared := encoding or _marked(content):
        try:
            return {declared: content.decode(declared).lstrip("\ufeff")}
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{path} cannot be read as {declared} (data.encoding): {error}") from None
    texts: dict[str, str] = {}
    for name in ("utf-8", *_CODE_PAGES):
        try:
            texts[name] = content.decode(name)
        except UnicodeError:
            continue
        if name == "utf-8":
            break
    return texts


def _marked(content: bytes) -> str | None:
    """Returns the Unicode encoding that a byte order mark, or a great many zero bytes, indicates."""
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    if content.count(0) > len(content) / 8:  # UTF-16 without its mark
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return None
