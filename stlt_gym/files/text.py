"""Bytes to text, however the file was saved."""

import codecs
import warnings
from collections.abc import Mapping
from pathlib import Path

from ..errors import StltError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD = 400  # bytes that are enough to tell what kind of file it is
# Spaces that look ordinary, and marks that cannot be seen.
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x200B: None, 0xFEFF: None, 0x1A: None}


class InputNotice(UserWarning):
    """A file was read under a stated assumption."""


def notify(text: str) -> None:
    warnings.warn(text, InputNotice, stacklevel=3)


def read_text(
    path: Path, limit: int, error: type[StltError], binaries: Mapping[bytes, str] | None = None
) -> str:
    """The file's text, with Unix line ends. Problems are raised as `error`.

    `binaries` says what a file is, and what to do with it, by its first bytes.
    """
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit
            data = file.read(_HEAD if too_large else limit + 1)
    except OSError as problem:
        raise error(f"{path}: cannot be read ({problem.strerror}). Check the path.") from None
    for magic, advice in (binaries or {}).items():
        if data.startswith(magic):
            raise error(f"{path}: this is not a text file, but {advice}.")
    if too_large or len(data) > limit:
        raise error(f"{path}: the file is over the limit of {limit:,} bytes. Shorten or split it.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as problem:
        place = f"{path}, line {data.count(10, 0, problem.start) + 1}"
        if encoding != "utf-8":
            raise error(f"{place}: damaged {encoding.upper()} text. Save it as UTF-8.") from None
        # Code pages differ only outside ASCII, where numbers and operators never are.
        notify(f"{place}: not UTF-8, so read as Windows-1252. If names look wrong, save as UTF-8.")
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise error(f"{path}: this is not a text file. Save or export it as UTF-8 text.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) * 2 > len(zeros):
            return encoding
    return "utf-8"
