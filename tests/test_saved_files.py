"""The same inputs, as people really save them."""

import datetime
import re

import openpyxl
import pytest
from support import CASES, errors_of, market, product, text_of

import payoffdsl
from payoffdsl.base import spellings

FOLDER = CASES / "terms" / "seasoned"
NAMES = ("product.payoff", "market.toml", "fixings.csv")
KEYWORDS = (
    r"\b(terms|let|state|on|if|else|pay|stop|every|after|until|at|as|min|spot|vol|rates|date)\b"
)


def from_word(text):
    text = re.sub(r'"([^"]*)"', r"“\1”", text).replace(">=", "≥").replace(" * ", " × ")
    return (
        text.replace(" = ", "\u00a0=\u00a0")
        .replace("1 + missed", "1 − −missed")
        .replace("\n\n", "\n\u00a0\n")
    )


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: ("# Société Générale’s\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace("    ", "\t").encode(),
    "capitals": lambda text: re.sub(KEYWORDS, lambda word: word[0].upper(), text).encode(),
    "Word": lambda text: from_word(text).encode(),
}


def figures(folder):
    inputs = payoffdsl.load_product(folder / NAMES[0]), payoffdsl.load_market(folder / NAMES[1])
    found = payoffdsl.price(*inputs, paths=64)
    return found.price, found.greeks["delta.A"], found.status.states


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_input_gives_the_same_result(saving, tmp_path):
    for name in NAMES:
        (tmp_path / name).write_bytes(SAVINGS[saving]((FOLDER / name).read_text()))
    assert figures(tmp_path) == figures(FOLDER)


NOTE = "on [2026-01-13, 2026-02-03]:\n    pay A\n    pay B"
CLOSES = [1234.5, 50, 1300, 49.125]


def closes(path):
    return [payment.amount for payment in payoffdsl.replay(product(NOTE, "A, B"), path).payments]


@pytest.mark.parametrize(
    "text",
    [
        "date,A,B\n2026-01-13,1234.5,50\n2026-02-03,1300,49.125",
        "Closing levels\nExported,2026-03-01\n\nB,Date,a,Comment\n"
        "49.125,2026-02-03,1300,\n,,,\n50,2026-01-13,1234.5,fine\n\nSource: exchange",
        "Datum;A;B\n13.01.2026;1.234,5;50\n03.02.2026;1 300;49,125",
        'date,A,B\n1/13/2026,"1,234.50",50\n2/3/2026,"1,300.00",49.125',
        "date\tA\tB\n13-Jan-26\t1'234.5\t50\nTue, February 3rd, 2026\t1300\t49.125",
        "sep=;\n;A;B\n20260113;1234.5;50\n2026-01-14 00:00:00;#N/A;\n46056;1300;49.125",
        "date,underlying,close\n2026/02/03,B,49.125\n2026/01/13,A,1234.5\n2026/01/13,B,50\n2026/02/03,A,1300",
        "Ticker;Day;Volume;Price\nA;13/01/2026;7;1234,5\nB;13/01/2026;7;50\nA;03/02/2026;7;1300\nB;03/02/2026;7;49,125",
    ],
)
def test_layouts_of_fixings(text, tmp_path):
    (tmp_path / "f.csv").write_text(text, encoding="utf-8")
    assert closes(tmp_path / "f.csv") == CLOSES


def test_fixings_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    rows = [
        ["Fixings"],
        [],
        [None, "Date", "A", "B"],
        [None, datetime.datetime(2026, 2, 3), 1300, 49.125],
    ]
    for row in [*rows, [None, "13 Jan 2026", 1234.5, "50"]]:
        book.active.append(row)
    book.save(tmp_path / "f.xlsx")
    assert closes(tmp_path / "f.xlsx") == CLOSES


@pytest.mark.parametrize(
    ("rows", "line", "words"),
    [
        ("03/04/2026,1,1\n05/04/2026,1,1", 2, "03 April 2026 or 04 March 2026"),
        ("13/01/2026,1,1\n01/14/2026,1,1", 3, "swaps day and month"),
        ('2026-01-13,"1,234",50', 2, "ambiguous"),
        ("2026-01-13,1234,5,50", 2, "4 cells"),
        ("2026-01-13,12,50\n2026-01-14,1O0,50", 3, "not a number"),
        ("2026-01-13,12,50\n2026-01-13,13,50", 3, "different close"),
        ("2026-01-13,12,50\n2026-02-31,13,50", 3, "not a date"),
        ("2026-01-13,0,50", 2, "not positive"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_never_guessed(rows, line, words, tmp_path):
    (tmp_path / "f.csv").write_text("date,A,B\n" + rows)
    (found,) = errors_of(closes, tmp_path / "f.csv")
    assert words in found.message
    assert found.span.line == line


def test_two_digit_years_are_read_as_spreadsheets_read_them():
    days = spellings.read_dates(["15-Jan-45", "15-Jan-68", "15-Jan-69"], lambda _: None)
    assert [day.year for day in days] == [2045, 2068, 1969]


ONE = "on [2026-01-13, 2026-02-03]:\n    pay A"
DOWNLOADS = {
    "open-high-low-close": b"Date,Open,High,Low,Close,Volume\n2026-01-13,1,2,1,1234.5,0\n"
    b"2026-02-03,1,2,1,1300,null",
    "three header rows": b"Price,Close,High\nTicker,A,A\nDate,,\n2026-01-13,1234.5,9\n"
    b"2026-02-03,1300,9",
    "a dot for a holiday": b"DATE,A\n2026-01-13,1234.5\n2026-01-19,.\n2026-02-03,1300",
    "dollar signs": b'Date,Close/Last,Open\n02/03/2026,"$1,300.00",$1\n01/13/2026,"$1,234.50",$1',
    "a price column": b'"Date","Price","Vol.","Change %"\n"02/03/2026","1,300.0","1.2M","5%"\n'
    b'"01/13/2026","1,234.5","","-1%"',
    "a bad column that is not used": b"date,A,B\n2026-01-13,1234.5,-37\n2026-02-03,1300,oops",
    "GBK": "日期,开盘价,收盘价\n2026-01-13,1,1234.5\n2026-02-03,1,1300".encode("gbk"),
    "CP949": "일자,종가,시가\n2026/01/13,1234.5,1\n2026/02/03,1300,1".encode("cp949"),
}


@pytest.mark.parametrize("download", DOWNLOADS)
def test_downloads(download, tmp_path):
    (tmp_path / "f.csv").write_bytes(DOWNLOADS[download])
    found = payoffdsl.replay(product(ONE), tmp_path / "f.csv")
    assert [payment.amount for payment in found.payments] == [1234.5, 1300]


def test_a_file_for_each_underlying_is_read_by_its_plain_close(tmp_path):
    for name, (first, second) in {"A": CLOSES[::2], "B": CLOSES[1::2]}.items():
        text = f"Date,Close,Adj Close\n2026-01-13,{first},1\n2026-02-03,{second},1"
        (tmp_path / f"{name}_daily.csv").write_text(text)
    paths = sorted(tmp_path.iterdir())
    assert closes(paths) == closes(dict(zip("AB", paths, strict=True))) == CLOSES
    assert "not from the adjusted" in payoffdsl.replay(product(NOTE, "A, B"), paths).warnings[0]


def workbook(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return path


def test_a_workbook_of_1904_with_a_hidden_sheet(tmp_path):
    def change(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
        old = book.create_sheet("old", 0)
        old.sheet_state = "hidden"
        for row in [["date", "A", "B"], ["2026-01-13", 1, 1]]:
            old.append(row)
        book.active = 1

    rows = [["date", "A", "B"], [datetime.datetime(2026, 1, 13), 1234.5, 50], [44594, 1300, 49.125]]
    assert closes(workbook(tmp_path / "f.xlsx", rows, change)) == CLOSES


def test_a_books_merged_cells_hold_and_its_uncalculated_formulas_are_errors(tmp_path):
    (tmp_path / "p.payoff").write_text(text_of("terms:\n    x = 1\non 2027-01-01:\n    pay x"))
    rows = [["id", "product", "quantity", "x"]]
    rows += [[name, "p.payoff", 1, x] for name, x in zip("abc", (7, None, "=3+4"), strict=True)]
    path = workbook(tmp_path / "b.xlsx", rows, lambda book: book.active.merge_cells("D2:D3"))
    a, b, c = payoffdsl.price_book(path, market(0), paths=16).trades
    assert (a.price.value, b.price.value) == (7, 7)
    assert "no saved value" in c.error
