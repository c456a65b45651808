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
_CODE_PAGE_SAMPLE = 100_000  # bytes: enough to meet some accents, without scanning a long file
_UTF16_SAMPLE = 200  # bytes: in UTF-16, every other byte of plain text is zero
_EASTERN_RUN = 4  # bytes past ASCII in a row, which make two Chinese or Korean characters
_LAST_HANGUL_LEAD = 0xC8  # the first byte of the last row of Hangul in the Korean code page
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
    """The code pages to try, the likelier first, if the text looks Chinese or Korean.

    Western text has its accents one at a time. Korean keeps to the first rows of its code page.
    """
    runs = re.findall(rb"[\x80-\xff]+", data[:_CODE_PAGE_SAMPLE])
    in_long_runs = sum(len(run) for run in runs if len(run) >= _EASTERN_RUN)
    if in_long_runs <= sum(map(len, runs)) / 2:
        return []
    is_korean = all(lead <= _LAST_HANGUL_LEAD for run in runs for lead in run[::2])
    return ["cp949", "gb18030"] if is_korean else ["gb18030", "cp949"]


def _likely_codecs(data: bytes) -> list[str]:
    for mark, codec in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [codec]
    sample = data[:_UTF16_SAMPLE]
    if b"\0" in sample:
        is_low_byte_first = sample[1::2].count(0) > sample[::2].count(0)
        return ["utf-16-le" if is_low_byte_first else "utf-16-be"]
    return ["utf-8", *_eastern_code_pages(data), "cp1252"]


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16, or a Western, Chinese or Korean code page, whichever the bytes are."""
    for codec in _likely_codecs(data):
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
    """Undo a word processor's quotes, dashes and times signs. Each character keeps its index."""

    def plain(piece: re.Match[str]) -> str:
        if piece["double"] is not None:
            return f'"{piece["double"]}"'
        if piece["single"] is not None:
            return f"'{piece['single']}'"
        return piece["kept"] or plain_symbols(piece[0])

    return _PIECE.sub(plain, text)
