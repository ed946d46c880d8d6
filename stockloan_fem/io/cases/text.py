"""Read a text file however it was saved."""

import codecs
import os
from pathlib import Path

from stockloan_fem.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def encoding_of(start: bytes) -> str:
    """Guess a file's encoding. Keys and numbers are ASCII, so a wrong code page can spoil only comments."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if max(start[:400:2].count(0), start[1:400:2].count(0)) > len(start[:400]) / 8:
        return "utf-16-be" if start[:400:2].count(0) > start[1:400:2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_bytes(path: str | os.PathLike[str], limit: int, cure: str) -> bytes:
    """A file's content. `cure` ends the message for a file of more than `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}): check the path") from error
    if len(data) > limit:
        raise InputError(f"is over the limit of {limit / 2**20:g} MiB: {cure}")
    return data


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """A file's text, with every kind of line end turned into a newline."""
    data = read_bytes(path, limit, "check that it is the right file")
    text = data.decode(encoding_of(data), errors="replace")
    if "\0" in text:
        raise InputError("is not a text file: save it as plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
