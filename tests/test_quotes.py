"""Quote grids, against closed forms; and workbooks."""

import datetime
import json
import math

import openpyxl
import pytest
from support import TODAY, above, case, case_arguments, command, errors_of, market, product, text_of

import payoffdsl

NOTE = """
    terms:
        notional = 1000
        start = 2026-01-01
        {life}
        coupon = {coupon}
        barrier = 80%
    on every 3 months after start until {end}:
        pay notional * {paid} if A / A at start >= barrier else 0
        pay notional if last else 0
"""
SPELLINGS = {
    "life": "maturity = start + 1 year",
    "end": "maturity",
    "coupon": "2%",
    "paid": "coupon",
}


def near(expected):
    return pytest.approx(expected, rel=5e-4)


def note(underlyings="A", **changes):
    return product(NOTE.format(**SPELLINGS | changes), underlyings)


def fair_coupon(barrier, quarters, price=0.985, vol=0.25):
    days = (datetime.date(2026 + k // 4, 1 + 3 * k % 12, 1) - TODAY for k in range(1, quarters + 1))
    times = [gap.days / 365 for gap in days]
    annuity = sum(math.exp(-0.03 * t) * above(barrier, vol=vol, years=t) for t in times)
    return (price - math.exp(-0.03 * times[-1])) / annuity


@pytest.mark.parametrize(
    ("changes", "scale"),
    [
        ({}, 1),
        ({"life": "tenor = 1 year", "end": "start + tenor", "coupon": "8% p.a."}, 4),
        ({"life": "expiry = 2027-01-01", "end": "expiry", "paid": "coupon / 4"}, 4),
        ({"coupon": "20", "paid": "coupon / 1000"}, 1000),
    ],
)
def test_a_grid_of_coupons_in_any_spelling(changes, scale):
    axes = {"barrier": ["70%", "90%"], "tenor": ["12m", "18m", "2y"]}
    found = payoffdsl.quote(
        note(**changes), market(), "coupon", "99%", axes, fee="50bp", paths=4096
    )
    expected = [fair_coupon(barrier, quarters) for barrier in (70, 90) for quarters in (4, 6, 8)]
    assert [x.value / scale for x in found.cells] == near(expected)
    assert [x.per_period.value for x in found.cells] == near(expected)
    assert [x.per_year.value / 4 for x in found.cells] == near(expected)


@pytest.mark.parametrize("life", ["first_call = start + 6 months", "maturity = 2027-01-08", ""])
def test_a_tenor_is_refused_where_no_term_ends_the_schedule(life):
    fixed = note(life=life, end="start + 1 year")
    (found,) = errors_of(payoffdsl.quote, fixed, market(), "coupon", 99, {"tenor": ["1y", "2y"]})
    assert "sets its last date" in found.message


def test_a_coupon_that_snowballs_is_shown_for_one_period():
    found = payoffdsl.solve(note(paid="coupon * n"), market(), "coupon", "100%", paths=4096)
    assert (found.per_period.value, found.per_year.value / 4) == pytest.approx((found.value,) * 2)


def test_baskets_and_cells_with_no_solution():
    quoted = market(A={}, B={"vol": 0.4, "spot": 7})
    axes = {"underlyings": ["B", "C", "A+B"], "vol": [0, -0.1]}
    cells = payoffdsl.quote(note(), quoted, "coupon", 985, axes, paths=4096).cells
    assert [x.value for x in cells[:2]] == near([fair_coupon(80, 4, vol=x) for x in (0.4, 0.3)])
    assert "no underlying `C`" in cells[2].reason
    assert "a basket needs 1" in cells[4].reason
    low, high = payoffdsl.quote(
        note(), quoted, "barrier", 1000, {"coupon": [0.001, 0.02]}, paths=4096
    ).cells
    assert (low.value, "reaches a price of 1000" in low.reason) == (None, True)
    assert fair_coupon(100 * high.value, 4, price=1) == near(0.02)


def test_what_cannot_be_quoted():
    def refusal(subject=None, term="coupon", price="98%", **axes):
        found = errors_of(
            payoffdsl.quote, subject or note(), market(A={}, B={}), term, price, axes, paths=64
        )
        return str(found[0])

    printed = product("terms:\n    coupon = 5\non 2027-01-01:\n    pay coupon if A > 90 else 0")
    assert "did you mean `barrier`" in refusal(barier=["70%"])
    assert "did you mean `coupon`" in refusal(term="cupon", barrier=["70%"])
    assert "must be a number" in refusal(price="par", barrier=["70%"])
    assert "printed levels" in refusal(printed, price=3, underlyings=["B"])
    assert (
        "did you mean 98.5%"
        in payoffdsl.solve(note(), market(), "coupon", 98.5, paths=64).warnings[-1]
    )


def test_the_command_gives_cells_with_the_first_axis_slowest():
    axes = "--axis", "knock_in=50%:60%:2", "--axis", "coupon_barrier=60%,70%,80%"
    run = command(
        "quote", *case_arguments("phoenix1"), "--for", "coupon", "--price", "98.5%", *axes, "--json"
    )
    cells = json.loads(run.stdout)["cells"]
    assert [[*x["at"].values()] for x in cells[2:4]] == [["50%", "80%"], ["60%", "60%"]]
    assert max(x["per_year"]["stderr"] for x in cells) < 1.5e-4
    subject, quoted = case("phoenix1")
    again = payoffdsl.price(subject.with_terms({"coupon": cells[4]["value"]}), quoted, seed=1).price
    assert again.value == pytest.approx(98.5, abs=0.01)


def rows_of(path, name):
    return list(openpyxl.load_workbook(path)[name].values)


def test_a_workbook_has_numbers_units_and_inputs(tmp_path):
    axes = {"barrier": ["70%", "90%"], "tenor": ["12m", "2y"]}
    found = payoffdsl.quote(note(), market(), "coupon", "98.5%", axes, paths=4096, seed=7)
    found.to_xlsx(path := tmp_path / "grid.xlsx")
    header, first, _ = rows_of(path, "Grid")
    assert header[2] == "tenor 2y (coupon a period, %)"
    assert first == near((0.7, fair_coupon(70, 4), fair_coupon(70, 8)))
    assert {"seed": 7, "paths": 4096, "price": "98.5%"}.items() <= dict(
        rows_of(path, "Inputs")
    ).items()
    assert ("market", "spot.A", 100) in rows_of(path, "Market")


@pytest.mark.parametrize(
    "line", ["price", "outcomes", "ladder", "status", "explain", "replay --levels 90"]
)
def test_users_text_is_never_a_formula(line, tmp_path):
    text = 'product "=2+2"\n' + text_of(
        'on 2027-01-01:\n    pay (A\n+ 1) if A > 95 else 0 as "=1+1"'
    )
    (tmp_path / "note.payoff").write_text(text)
    name, *extra = line.split()
    extra = extra or [*case_arguments("digital")[1:], "--paths", 64]
    run = command(name, "note.payoff", *extra, "--output", "out.xlsx", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [cell for sheet in book for row in sheet.rows for cell in row]
    assert not any(cell.data_type == "f" for cell in cells)
    assert ("=1+1" in [cell.value for cell in cells]) == (name in ("outcomes", "status", "replay"))
    assert any(isinstance(x, int | float) for row in book["Results"].values for x in row)


def test_a_warning_names_the_cells_that_draw_it():
    note = product("terms:\n    coupon = 1\n    base = 90\non 2027-01-01:\n    pay base + coupon")
    axes = {"base": [90, 120, 130]}
    (said,) = payoffdsl.quote(note, market(), "coupon", 100, axes, paths=64).warnings
    assert "at base 120 and 1 more, `coupon` has had to change its sign" in said
