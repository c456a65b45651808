"""Term sheets' own wording, their calendars, and the slips that are made in copying them."""

import datetime
import math
import re

import pytest
from support import assert_close, errors_of, market, product, text_of

import payoffdsl
from payoffdsl.base.calendars import Calendar


def flows(body):
    found = payoffdsl.outcomes(product(body), market(0), paths=16)
    return {str(flow.date): pytest.approx(flow.amount.value) for flow in found.flows}


QUARTERS = "every 3 months after 2026-01-15 until 2026-10-15"


@pytest.mark.parametrize(
    ("schedule", "days"),
    [
        ("May 6, 2027", "2027-05-06"),
        ("[6 May 2027, 1st June 2027]", "2027-05-06 2027-06-01"),
        ("2026-01-31 + 18M", "2027-07-31"),
        ("2026-01-31 + 1.5 years", "2027-07-31"),
        (f"{QUARTERS} except last", "2026-04-15 2026-07-15"),
        (f"{QUARTERS} except the first", "2026-07-15 2026-10-15"),
        (f"last({QUARTERS})", "2026-10-15"),
        ("every Tuesday after 2026-01-01 until 2026-01-20", "2026-01-06 2026-01-13 2026-01-20"),
        ("third Friday of 2026-03-01", "2026-03-20"),
        ("every third Friday after 2026-01-20 until 2026-03-20", "2026-02-20 2026-03-20"),
        (
            "every 3 months after 2026-03-20 until 2026-09-18 on the third Friday",
            "2026-06-19 2026-09-18",
        ),
    ],
)
def test_dates(schedule, days):
    assert [*flows(f"on {schedule}:\n    pay 1")] == days.split()


@pytest.mark.parametrize(
    ("amount", "amounts"),
    [
        ("100 * 8% p.a.", [2, 2, 2]),
        ("100 * 8% p.a. Act/360", [8 * 90 / 360, 8 * 91 / 360, 8 * 92 / 360]),
        ("100 * 8% p.a. since 2026-01-15", [2, 4, 6]),
        ("108% of 50", [54] * 3),
        ("95% falling by 5%", [0.95, 0.9, 0.85]),
        ("1 rising by 2 to 4", [1, 3, 4]),
        ("5 if n between 2 and 3 otherwise 1", [1, 5, 5]),
        ("5 if last else 1", [1, 1, 5]),
        ("5 if n < last else 1", [5, 5, 1]),
        ("ln(2)", [math.log(2)] * 3),
    ],
)
def test_amounts(amount, amounts):
    assert [*flows(f"on {QUARTERS}:\n    pay {amount}").values()] == amounts


def test_a_term_that_accrues_is_set_and_solved_as_a_yearly_rate():
    note = product(f"terms:\n    coupon = 8% p.a.\non {QUARTERS}:\n    pay 100 * coupon")
    assert payoffdsl.solve(note, market(0), "coupon", 3, paths=16).value == pytest.approx(0.04)


def test_new_words_take_no_name_away():
    names = re.findall(r"\w+", "last first between otherwise of to ln Tuesday May in issuer holder")
    terms = "".join(f"    {name} = {2**k}\n" for k, name in enumerate(names))
    found = flows(f"terms:\n{terms}on 2027-01-01:\n    pay {' + '.join(names)}")
    assert found == {"2027-01-01": 2 ** len(names) - 1}


def test_a_dual_currency_deposit_is_a_deposit_less_a_put():
    body = """
        on 2027-01-01:
            if AUD/USD >= 0.7:
                pay 700
            otherwise:
                pay 1000 in AUD
    """
    extra = {"rates": {"USD": 0, "AUD": 0}, "fx": {"AUDUSD": {"spot": 0.7, "vol": 0.1}}}
    found = payoffdsl.price(product(body, "AUD/USD"), market(extra=extra))
    assert_close(found.price, 700 * (1 - math.erf(0.05 / math.sqrt(2))))
    assert "exchange rate" in errors_of(product, "on 2027-01-01:\n    pay 1 in AUD")[0].message


# From each exchange's or central bank's own list.
@pytest.mark.parametrize(
    ("name", "closed", "open_"),
    [
        ("Paris", "2026-04-03 2026-05-01", "2026-07-14 2026-05-14 2026-05-08"),
        ("France", "2026-07-14 2026-05-14 2026-05-25", "2026-05-21"),
        ("SIX", "2026-12-24 2026-12-31 2026-01-02", "2026-12-23"),
        ("Xetra", "2026-12-24 2026-12-31", "2026-05-14"),
        ("B3", "2025-12-24 2025-12-31 2025-03-04", "2025-12-23"),
        ("KRW", "2024-02-09", "2024-12-31"),
        ("Moscow", "2026-01-07 2026-06-12", "2026-06-11"),
        ("SSE", "2024-10-01 2024-02-12", "2024-09-18"),
        ("BSE", "2024-08-15 2024-01-26", "2024-02-15"),
    ],
)
def test_calendars_have_the_holidays_that_a_term_sheet_means(name, closed, open_):
    calendar = Calendar.named(name, None)
    for days, expected in ((closed, False), (open_, True)):
        for day in days.split():
            assert calendar.is_business_day(datetime.date.fromisoformat(day)) == expected, day


BLOCK = "on 2027-01-01:\n    pay "


@pytest.mark.parametrize(
    ("body", "line", "words"),
    [
        ("calendar SSE\non 2024-01-05:\n    pay 1", 3, "Chile"),
        ("calendar Seoul\non 2060-01-05:\n    pay 1", 3, "not known for 2060"),
        (
            "on every month after 2026-01-15 until 2026-06-30 end of month:\n    pay 1",
            3,
            "month's end",
        ),
        (BLOCK + "1 if any(A < 60) else 0", 4, "this date alone"),
        (f"let initial = A\n{BLOCK}A / initial", 5, "always the same"),
        (BLOCK + "100 + 5%", 4, "percentage"),
        (BLOCK + "100 + A if A > 100 else 0", 4, "takes `100` away"),
        (BLOCK + "1 if A / A at 2026-01-01 > -30% else 0", 4, "70%"),
        (BLOCK + "sum([1] * 3 + [2])", 4, "does not repeat"),
        (BLOCK + "max(A, 2,5%)", 4, "two numbers"),
        (f"on 2026-07-01:\n    if A > 105:\n        pay 1000\n{BLOCK}1000", 7, "back again"),
        (
            f"{BLOCK}1000\non 2027-01-01:\n    if A > 105:\n        pay 1000\n        stop",
            7,
            "back again",
        ),
    ],
)
def test_slips_get_a_warning_with_their_line(body, line, words):
    assert [x.span.line for x in product(body).warnings if words in x.one_line()] == [line]


def test_a_percentage_that_is_set_as_a_plain_number():
    text = text_of(f"terms:\n    coupon = 2%\n{BLOCK}coupon")
    assert "did you mean 4%" in payoffdsl.parse_product(text, {"coupon": 4}).warnings[0].hint
    assert payoffdsl.parse_product(text, {"coupon": 0.04}).warnings == ()
    assert payoffdsl.parse_product(text).with_terms({"coupon": 4}).warnings
