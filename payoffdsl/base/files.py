"""The one place that reads and writes users' files."""

from __future__ import annotations

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from payoffdsl.base.errors import Source, did_you_mean, error
from payoffdsl.base.limits import Limit

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " "))
_INVISIBLE = str.maketrans(dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_SYMBOLS = str.maketrans(
    {**dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"), "\u00d7": "*", "\u00f7": "/"}
)
_QUOTES = '"\u201c\u201d\u201e\u00ab\u00bb'
_APOSTROPHES = "'\u2018\u2019"
_PIECE = re.compile(
    rf'(?P<kept>#[^\n]*|"(?:[^"\\\n]|\\.)*")'
    rf"|[{_QUOTES}](?P<double>[^{_QUOTES}\n]*)[{_QUOTES}]"
    rf"|(?<!\w)[{_APOSTROPHES}](?P<single>[^{_APOSTROPHES}\n]*)[{_APOSTROPHES}]"
    rf"|[^#{_QUOTES}{_APOSTROPHES}]+"
)


def read_bytes(path: Path, limit: Limit) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit.most + 1)
    except FileNotFoundError:
        near = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        raise error(f"there is no file {path}", hint=did_you_mean(path.name, near)) from None
    except (OSError, ValueError) as cause:
        raise error(f"cannot read {path}: {getattr(cause, 'strerror', cause)}") from None
    if len(data) > limit.most:
        raise limit.exceeded(subject=str(path))
    return data


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16 or Windows-1252, whichever the bytes are."""
    marked = [codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)]
    if not marked and b"\0" in data[:200]:
        marked = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for codec in marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(codec)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise error(f"{name} is not a text file", hint="save it as plain text, in UTF-8")


def source_of(text: str, name: str, limit: Limit) -> Source:
    """Text with one kind of line end and of space, and no invisible characters."""
    if len(text) > limit.most:
        raise limit.exceeded(subject=name)
    text = re.sub("\r+\n|[\r\x0b\x0c\x85\u2028\u2029]", "\n", text)
    return Source(name, text.translate(_SPACES).translate(_INVISIBLE))


def read_source(path: Path, limit: Limit) -> Source:
    return source_of(decode(read_bytes(path, limit), str(path)), str(path), limit)


def plain_symbols(text: str) -> str:
    return text.translate(_SYMBOLS)


def straighten(text: str) -> str:
    """Undo a word processor's quotes, dashes and times signs. No character changes its place."""

    def plain(piece: re.Match[str]) -> str:
        if piece["double"] is not None:
            return f'"{piece["double"]}"'
        if piece["single"] is not None:
            return f"'{piece['single']}'"
        return piece["kept"] or plain_symbols(piece[0])

    return _PIECE.sub(plain, text)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` when the block ends well, so no file is half written."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as cause:
        raise error(f"cannot write {path}: {cause.strerror or cause}") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def bundled(folder: str) -> Path:
    """`grammars` or `products`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / folder if (package / folder).is_dir() else package.parent / folder
