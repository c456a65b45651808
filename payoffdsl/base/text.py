"""Text as people save it: any encoding, any line ends, and a word processor's marks."""

from __future__ import annotations

import codecs
import re

from payoffdsl.base.errors import Source, error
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


def _eastern_code_pages(data: bytes) -> list[str]:
    """Western text has its accents one at a time. Korean keeps to the first rows of its page."""
    runs = re.findall(rb"[\x80-\xff]+", data[:100_000])
    if sum(len(run) for run in runs if len(run) >= 4) * 2 <= sum(map(len, runs)):
        return []
    is_korean = all(lead <= 0xC8 for run in runs for lead in run[::2])
    return ["cp949", "gb18030"] if is_korean else ["gb18030", "cp949"]


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16, or a Western, Chinese or Korean code page, whichever the bytes are."""
    marked = [codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)]
    if not marked and b"\0" in data[:200]:
        marked = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for codec in marked[:1] or ["utf-8", *_eastern_code_pages(data), "cp1252"]:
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
    is_plain = text.isascii() and "\x1a" not in text
    return Source(name, text if is_plain else text.translate(_SPACES).translate(_INVISIBLE))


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
