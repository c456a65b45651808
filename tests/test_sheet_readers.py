"""Each branch and threshold of the readers of vendors' tables, on tables small enough to check."""

import datetime
import math
from fractions import Fraction

import pytest
from support import TODAY, errors_of

from payoffdsl.base.errors import Collector, Source
from payoffdsl.vendors.curve_sheets import curve_in, dividends_in
from payoffdsl.vendors.entries import Entry, as_toml, parse_toml
from payoffdsl.vendors.fixings import read_fixings
from payoffdsl.vendors.sheets import Row, column_named, parse_sheet, read_sheet
from payoffdsl.vendors.vol_sheets import is_term_structure, quotes_in


def sheet(text, name="table.csv"):
    """` / ` ends a row."""
    return parse_sheet(text.replace(" / ", "\n"), name)


def refusal(function, *arguments, **options):
    return errors_of(function, *arguments, **options)[0]


def plain(entry):
    if isinstance(entry.value, dict):
        return {key: plain(item) for key, item in entry.items().items()}
    return round(entry.value, 12)


# Rows and cells


@pytest.mark.parametrize(
    "text", ["a,b / 1,2", "a;b / 1;2", "a\tb / 1\t2", "a|b / 1|2,", "sep=: / a:b / 1:2"]
)
def test_the_delimiter_is_the_one_that_splits_most_rows(text):
    assert [(row.cells[0], len(row.cells)) for row in sheet(text).rows] == [("a", 2), ("1", 2)]


def test_comments_and_empty_rows_are_left_out_and_lines_are_kept():
    rows = sheet('# note / a, b ,, / ,, / "two\nlines",c / #N/A,="007"').rows
    assert rows == (Row(2, ("a", "b")), Row(4, ("two\nlines", "c")), Row(6, ("#N/A", "007")))
    assert "never closed" in refusal(sheet, 'a,b / 1,"2 / 3,4\n').message


def test_a_message_points_at_its_cell():
    table = sheet('a,b,c / 11,1,1 / "x""y",2 / ,3')
    _, numbers, quoted, gapped = table.rows
    assert [table.span(numbers, column).column for column in range(3)] == [1, 4, 6]
    assert table.span(numbers, 1).text == "1"
    assert table.span(numbers).text == "11,1,1"
    assert table.span(quoted, 1).text == '"x""y",2'
    assert table.span(gapped, 0).text == ",3"


def test_other_numbers_may_settle_a_decimal_mark():
    table = sheet("a;1,234")
    cells = [(table.rows[0], 1)]
    assert table.numbers(cells, ["2,5"]) == [Fraction("1.234")]
    assert "ambiguous" in refusal(table.numbers, cells).message


def test_the_earliest_heading_wins_and_then_the_leftmost_column():
    header = Row(1, ("Last", "Close (USD)", "close*"))
    assert column_named(header, ["close", "last"]) == 1
    assert column_named(header, ["close", "last"], [0, 2]) == 2
    assert column_named(header, ["close"], []) is None


# Workbooks


def workbook(folder, *pages, change=lambda book: None):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in pages:
        page = book.create_sheet()
        for row in rows:
            page.append(row)
    change(book)
    book.save(folder / "book.xlsx")
    return read_sheet(folder / "book.xlsx")


def test_a_workbooks_cells_are_read_as_they_are_shown(tmp_path):
    def change(book):
        book.active["B2"].number_format = "0.0%"

    rows = [["two\n words", None, True], [TODAY, 0.215, 0.1 + 0.2, "=1+1"]]
    table = workbook(tmp_path, rows, change=change)
    assert table.rows[0] == Row(1, ("two words", "", "True"))
    assert table.rows[1].cells[:3] == ("2026-01-01", "21.5%", "0.3")
    assert (
        "no saved value" in refusal(table.numbers, [(table.rows[1], 1), (table.rows[1], 3)]).message
    )


def test_merged_cells_are_filled_in_but_a_title_is_not(tmp_path):
    def change(book):
        for cells in ("A1:C1", "B2:C3"):
            book.active.merge_cells(cells)

    table = workbook(
        tmp_path, [["Title"], ["a", "b"], ["c", None, None, "d"], ["e", "f"]], change=change
    )
    expected = [("Title",), ("a", "b", "b"), ("c", "b", "b", "d"), ("e", "f")]
    assert [row.cells for row in table.rows] == expected


def test_the_one_visible_table_is_read(tmp_path):
    def hide_second(book):
        book.worksheets[1].sheet_state = "hidden"

    note = [["a note", "in one row"], ["and a word"]]
    first = [["a", "b"], [1, 2]]
    second = [["c", "d"], [3, 4]]
    assert workbook(tmp_path, first, second, change=hide_second).rows[0].cells == ("a", "b")
    assert workbook(tmp_path, note, second, change=hide_second).rows[0].cells == ("c", "d")
    assert "2 sheets with tables" in refusal(workbook, tmp_path, first, second).message


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_serial_dates_count_from_the_workbooks_epoch(tmp_path, epoch):
    rows = [["date", "A"], [(TODAY - epoch.date()).days, 1]]
    table = workbook(tmp_path, rows, change=lambda book: setattr(book, "epoch", epoch))
    assert table.dates([(table.rows[1], 0)]) == [TODAY]


# Curves and dividends


def curve(text, kind="rate"):
    problems = Collector()
    table = plain(curve_in(sheet(text), Entry("file"), TODAY, kind, problems))
    return table, " ".join(warning.message for warning in problems.warnings)


@pytest.mark.parametrize(
    "text, kind, figures, words",
    [
        ("1y,0.49 / 2y,0.1", "rate", [0.49, 0.1], ""),
        ("1y,-0.5 / 2y,0.1", "rate", [-0.005, 0.001], "0.5 is 0.5%"),
        ("1y,2.99 / 2y,2", "vol", [2.99, 2], ""),
        ("1y,3 / 2y,2", "vol", [0.03, 0.02], "3 is 3%"),
        ("tenor,rate (%) / 1y,0.1 / 2y,0.2", "rate", [0.001, 0.002], ""),
        ("tenor,rate (%) / 1y,1% / 2y,20bp", "rate", [0.01, 0.002], ""),
        (
            "Curve,7 / tenor,bid,mid / 1y,0.01,0.02 / 18m,0.01,n/a / 2y,0.03,0.04",
            "rate",
            [0.02, 0.04],
            "",
        ),
        ("rate,tenor / 0.01,1y / 0.02,2y", "rate", [0.01, 0.02], ""),
        ("tenor,par rate / 1y,1% / 2y,2%", "rate", [0.01, 0.02], "continuous zero rates"),
        ("tenor,par rate / 1y,1% / 2y,2%", "dividend yield", [0.01, 0.02], ""),
        ("start,tenor,rate / 1d,1y,1% / 1d,2y,2%", "rate", [0.01, 0.02], ""),
        ("1y,2y,3y / 1%,2%,- / a,note", "rate", [0.01, 0.02], "continuous zero rates"),
        ("Date,1y,2y,3y / 01/01/2026,1%,2%", "vol", [0.01, 0.02], ""),
        ("Date,1y,2y,3y / 2025-12-31,5%,5%,5% / 2026-01-01,1%,2%,", "vol", [0.01, 0.02], ""),
    ],
)
def test_layouts_and_units_of_a_curve(text, kind, figures, words):
    table, said = curve(text, kind)
    assert table == dict(zip(["1y", "2y"], figures, strict=True))
    assert said.endswith(words) and bool(said) == bool(words)


def test_discount_factors_become_continuous_rates_over_365_days():
    table, said = curve(f"date,DF / 2026-01-01,1 / 2026-03-15,{math.exp(-0.01):.15f} / 2y,1.02")
    assert table == pytest.approx({"2026-03-15": 0.05, "2y": -math.log(1.02) / 2}, abs=1e-11)
    assert not said


def test_a_type_column_sorts_deposits_from_swaps():
    table, said = curve("type,tenor,swap rate / Cash,1y,1% / OIS,1y,2% / IRS,2y,3%")
    assert (table, said) == ({"deposits": {"1y": 0.01}, "swaps": {"1y": 0.02, "2y": 0.03}}, "")


@pytest.mark.parametrize(
    "text, words",
    [
        ("a,b / c,d", "not a curve"),
        ("tenor,a,b / 1y,1,2", "which column"),
        ("1y,1% / 1y,2%", "given twice"),
        ("type,tenor,rate / future,1y,1%", "not a deposit or a swap"),
        ("Date,1y,2y,3y / 2025-12-31,1,2,3", "needs one row"),
        ("1y,2y,3y / 1,2,3 / 1,2,3", "needs one row"),
        ("tenor,df / 1y,97", "between 1e-09 and 5"),
    ],
)
def test_tables_that_are_no_curve(text, words):
    assert words in refusal(curve, text).message


def test_dividends_of_one_ex_date_add_up():
    text = "date,ex date,amount / 2026-01-05,2026-03-02,1.5 / 2026-01-06,2026-03-02,4 / "
    text += "2026-05-05,2026-06-01,2"
    assert plain(dividends_in(sheet(text), Entry("file"), TODAY)) == {
        "2026-03-02": 5.5,
        "2026-06-01": 2,
    }


# Vols


def quotes(text, spot=100):
    return [
        (str(quote.expiry.value), str(quote.strike.value), float(quote.value.value))
        for quote in quotes_in(sheet(text), spot)
    ]


@pytest.mark.parametrize(
    "text",
    [
        ",90,110 / 182d,21,22 / 730d,23,24",
        "90,110 / 182d,21,22 / 730d,23,24",
        "Vols,today / ,90,110 / 182d,21,22 / 730d,23,24 / 3y,-,",
        ",182d,730d / 90,21,23 / 110,22,24",
        "182d,730d / 90,21,23 / 110,22,24",
        ",90,110 / 0.4986,21,22 / 2,23,24",
        ",0.4986,2 / 90,21,23 / 110,22,24",
        "days,90,110 / 182,21,22 / 730,23,24",
        "strike\\days,182,730 / 90,21,23 / 110,22,24",
        "moneyness,90%,110% / ,90,110 / 182d,21,22 / 730d,23,24",
        ",90,110,note / Fwd,100,100 / 182d,20/22,22,stale / 730d,23,24",
        "expiry,strike,vol / 182d,90,21 / 182d,110,22 / 730d,90,23 / 730d,110,24 / ,120,9 / 3y,,9",
        "Vols,today / k,years,bid,ask / 90,0.4986,20,22 / 110,0.4986,22,22 / "
        "90,2,21,25 / 110,2,24,24 / 120,2,0,30 / 130,2,,30",
        "tenor,strike,90,110 / 182d,,21,22 / 730d,,23,24",
    ],
)
def test_layouts_of_one_surface(text):
    assert quotes(text) == [
        ("182d", "90", 21),
        ("182d", "110", 22),
        ("730d", "90", 23),
        ("730d", "110", 24),
    ]


def test_percentages_are_strikes_whatever_the_spot():
    assert quotes(",0.4,1.2 / 90%,21,22", spot=1) == [("146d", "90%", 21), ("438d", "90%", 22)]
    assert quotes(",0.4,1.2 / 0.2,21,22", spot=1) == [("73d", "2/5", 21), ("73d", "6/5", 22)]


@pytest.mark.parametrize(
    "heading, label, strike",
    [
        ("moneyness", "9.9", "990%"),
        ("moneyness", "10", "10%"),
        ("K/S", "999", "999%"),
        ("strike (%)", "1000", "1000"),
        ("strike", "80%", "80%"),
        ("strike", "80", "80"),
        ("delta", "-25", "-25D"),
        ("delta", "25P", "25P"),
    ],
)
def test_a_heading_says_what_a_strike_is(heading, label, strike):
    assert quotes(f"expiry,{heading},vol / 1y,{label},20") == [("1y", strike, 20)]


@pytest.mark.parametrize(
    "heading, label, expiry",
    [
        ("months", "18", "18m"),
        ("DTE", "30", "30d"),
        ("years", "60", "21900d"),
        ("expiry", "49.6", "18104d"),
        ("expiry", "20260402", "2026-04-02"),
        ("expiry", "2 Apr 2026", "2026-04-02"),
    ],
)
def test_a_heading_says_what_an_expiry_is(heading, label, expiry):
    assert quotes(f"{heading},strike,vol / {label},100,20") == [(expiry, "100", 20)]


@pytest.mark.parametrize(
    "headings, cells, expected",
    [
        ("price,vol", "5,20", [("", False, 20)]),
        ("bid vol,ask vol,vol mid", "1,2,20", [("", False, 20)]),
        ("call,put", "5,6", [("call", True, 5), ("put", True, 6)]),
        ("put iv,call", "20,5", [("put", False, 20)]),
        ("bid call,call offer", "4,6", [("call", True, 5)]),
        ("type,bid,ask", "P,4,6", [("put", True, 5)]),
        ("type,last", "Call,5", [("call", True, 5)]),
        ("type,mid", "C,25%", [("call", False, 0.25)]),
        ("bid,ask", "19,21", [("", False, 20)]),
        ("price", "5", [("", True, 5)]),
    ],
)
def test_headings_say_which_quotes_are_prices_and_whose(headings, cells, expected):
    listed = quotes_in(sheet(f"expiry,strike,{headings} / 1y,100,{cells}"), 100)
    assert [(quote.side, quote.is_price, quote.value.value) for quote in listed] == expected


@pytest.mark.parametrize(
    "text", ["fwd,expiry,strike,vol / 103,1y,90,20 / ,2y,90,20", ",fwd,90 / 1y,103,20 / 2y,,20"]
)
def test_forwards_come_with_their_quotes(text):
    assert [quote.forward for quote in quotes_in(sheet(text), 100)] == [103, None]


@pytest.mark.parametrize(
    "text, words",
    [
        ("expiry,strike,vol / 2,100,20", "days, months or years"),
        ("expiry,strike,vol / 0.5,100,20 / 50.5,100,20", "days, months or years"),
        ("expiry,strike,volume / 1y,100,20", "no column holds"),
        (",90,110", "not a grid"),
        (",90,1o0 / 1y,20,20", "`1o0` is not a strike"),
        (",90,,110 / 1y,20,20,20", "`` is not a strike"),
    ],
)
def test_tables_that_are_no_surface(text, words):
    assert words in refusal(quotes, text).message


def test_a_term_structure_has_two_columns_and_expiries_down_the_first():
    assert is_term_structure(sheet("Vols / expiry,vol / 1y,20 / 20270402,21"))
    for text in ("expiry,90,110 / 1y,20,21", "delta,1y / 25D,20", "strike,1y / 46000,20"):
        assert not is_term_structure(sheet(text))


# Fixings


def fixings(text, names="A", rates="", file="closes.csv", is_assigned=False):
    text = text.replace("D1", "2026-01-01").replace("D2", "2026-01-02")
    return read_fixings(sheet(text, file), list(names), rates, is_assigned)


def closes(*arguments, **options):
    result = fixings(*arguments, **options)
    return {name: [float(close) for close in result.of(name).values()] for name in result.series}


@pytest.mark.parametrize(
    "text",
    [
        "date,A,B / D1,1,3 / D2,2,4 / 2026-01-03,n/a / Total,3,7 / Source: a vendor",
        "Closes,as of D2 / a,^B,when / 1,3,D1 / 2,4,D2 / 2,4,D2",
        "date,A Index,B,b / currency,USD,USD,USD / D1,1,3,9 / D2,2,4,9",
        "ticker,date,open,close / A,D1,9,1 / B,D1,9,3 / A,D2,9,2 / B,D2,9,4",
        "date,what,px / D1,A,1 / D1,B,3 / D2,A,2 / D2,B,4",
        "Price,Close,Close,Open,Open / Ticker,A,B,A,B / Date / D1,1,3,9,9 / D2,2,4,9,9",
    ],
)
def test_layouts_of_fixings(text):
    assert closes(text, "AB") == {"A": [1, 2], "B": [3, 4]}
    assert [day.day for day in fixings(text, "AB").of("B")] == [1, 2]


def test_a_name_that_two_headings_resemble_is_not_read():
    assert closes("date,^A,A Index / D1,1,2") == {}
    assert closes("date,^A,a / D1,1,2") == {"A": [2]}


def test_a_file_that_names_nobody_is_for_the_one_in_its_own_name_or_the_only_one():
    text = "date,open,close / D1,9,1"
    assert closes(text) == {"A": [1]}
    assert closes(text, "AB", file="data/b_daily.csv") == {"B": [1]}
    unread = fixings(text, "AB", file="abba.csv")
    assert not unread.series and "whose closes" in unread.notes["B"].message


@pytest.mark.parametrize(
    "text, if_assigned",
    [
        ("date,X / D1,1", {"A": [1]}),
        ("date,ticker,close / D1,X,1", {"A": [1]}),
        ("Price,Close / Ticker,X / Date / D1,1", {"A": [1]}),
        ("date,X,Y / D1,1,2", {}),
        ("date,ticker,close / D1,X,1 / D1,Y,2", {}),
        ("Price,Close,Close / Ticker,X,Y / Date / D1,1,2", {}),
    ],
)
def test_anothers_closes_are_read_only_if_they_are_alone_and_assigned(text, if_assigned):
    assert closes(text) == {}
    assert closes(text, is_assigned=True) == if_assigned


def test_an_adjusted_close_is_the_last_resort():
    both = fixings("date,Adj Close,Close / D1,1,2")
    assert both.of("A") == {TODAY: 2} and "not from the adjusted" in both.notes["A"].message
    alone = fixings("date,Adj Close / D1,1")
    assert alone.of("A") == {TODAY: 1} and "has only" in alone.notes["A"].message


def test_rates_are_percentages_from_three_tenths():
    assert closes("date,A / D1,0.29 / D2,0", rates="A") == {"A": [0.29, 0]}
    assert closes("date,A / D1,-0.3 / D2,0.1", rates="A") == {"A": [-0.003, 0.001]}
    assert "percentages" in fixings("date,A / D1,0.3", rates="A").notes["A"].message
    assert not fixings("date,A / D1,0.3").notes


@pytest.mark.parametrize(
    "text, words",
    [
        ("date,A / D1,0", "not positive"),
        ("date,A / D1,1 / D1,2", "different close on 2026-01-01: 1"),
        ("date,A / D1,1,500", "has 3 cells"),
        ("date,A / D1,1 / soon,2", "not a date"),
        ("D1,1", "no header row"),
    ],
)
def test_tables_that_are_no_fixings(text, words):
    assert words in refusal(closes, text).message


def test_files_of_fixings_join_unless_they_overlap():
    first = fixings("date,A,B / D1,1,0", "AB")
    joined = first.joined(fixings("date,C / D1,2", "C"))
    assert (joined.of("A"), joined.of("C"), joined.offered) == (
        {TODAY: 1},
        {TODAY: 2},
        tuple("ABC"),
    )
    assert "two files" in refusal(first.joined, first).message


# Entries of a TOML document


def toml(text):
    return parse_toml(Source("market.toml", text))


def test_an_entry_finds_its_key_past_comments_and_other_tables():
    entry = toml("[a]\nvol = 1\n[b]  # vol = 3\n  vol = 2").items()["b"].items()["vol"]
    assert (entry.name, entry.span.line, entry.span.column) == ("b.vol", 4, 3)


@pytest.mark.parametrize(
    "text, line, column, hint",
    [
        ("a = 1\n  vol = 25%", 2, 11, '"25%"'),
        ("a = EUR", 1, 5, '"EUR"'),
        ("a = 1\nb = [1,\n\n", 2, 1, ""),
    ],
)
def test_invalid_toml_is_located(text, line, column, hint):
    problem = refusal(toml, text)
    assert (problem.span.line, problem.span.column) == (line, column)
    assert hint in (problem.hint or "") and "(at" not in problem.message


def test_only_nesting_counts_towards_the_limit_on_brackets():
    assert toml(f'a = [{"[1], " * 60}"{"[" * 60}"]\nb = {"[" * 50}{"]" * 50}')
    for text in (f"a = {'[' * 51}{']' * 51}", "a" + ".a" * 60 + " = 1"):
        assert "past the limit" in refusal(toml, text).message


def test_a_number_has_bounds_and_a_hint_if_it_looks_like_a_percentage():
    assert [Entry(value).number(0, 1) for value in (0, "25%", 1)] == [0, 0.25, 1]
    assert Entry(0.1).exact() == Fraction(1, 10)
    assert refusal(Entry(100).number, 0, 5).hint == 'did you mean "100%"?'
    assert refusal(Entry(101).number, 0, 5).hint is None
    assert refusal(Entry(60).number, 0, 0.5).hint is None
    assert "at least 0" in refusal(Entry(-1).number, 0).message
    for value in (True, math.nan, -1e100, "much"):
        assert "must be a number" in refusal(Entry(value).exact).message


def test_a_table_of_dates_is_sorted_and_has_each_date_once():
    dated = Entry({"1y": 1, "20260301": 2}).dated(TODAY)
    assert [(str(day), item.value) for day, item in dated] == [("2026-03-01", 2), ("2027-01-01", 1)]
    assert "same date as `1y`" in refusal(Entry({"1y": 1, "12m": 2}).dated, TODAY).message
    assert "is not a date" in refusal(Entry("1y").date).message
    for inside, outside in [("1902-01-01", "1901-12-31"), ("2198-12-31", "2199-01-01")]:
        assert str(Entry(inside).date()) == inside
        assert "past the limit" in refusal(Entry(outside).date).message


def test_keys_are_known_whatever_their_case():
    problems = Collector()
    entries = Entry({"Spot": 1, "SPOT": 2, "volatility": 3}).keys(["spot"], ["vol"], problems)
    assert [(key, entry.value) for key, entry in entries.items()] == [("spot", 1)]
    assert [problem.hint for problem in problems.errors] == [None, "did you mean `vol`?"]
    assert "has no `spot`" in refusal(Entry({}).keys, ["spot"], [], problems).message
    assert not errors_of(Entry({"spott": 1}).keys, ["spot"], [], problems)


def test_values_written_as_toml_read_back():
    text = as_toml({"days": [TODAY, "1y"], "vol": 0.1234567})
    assert toml(f"a = {text}").value == {"a": {"days": ["2026-01-01", "1y"], "vol": 0.123457}}


def test_only_a_list_has_rows():
    assert [item.value for item in Entry((1, 2)).rows()] == [1, 2]
    for value in ("1y", {"1y": 1}, 5):
        assert "must be a list" in refusal(Entry(value).rows).message
