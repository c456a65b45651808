"""What formulas, dates and schedules mean. Expected values are worked out by hand."""

import datetime
import math

import pytest
from support import above, assert_close, errors_of, market, product, write_path

import payoffdsl
from payoffdsl.base.calendars import Calendar

PATH = [
    ("2026-01-01", 100, 50),
    ("2026-02-01", 110, 40),
    ("2026-03-01", 90, 60),
    ("2026-04-01", 120, 55),
]
MONTHS = "terms:\n    months = every month after 2026-01-01 until 2026-04-01\n"


def replayed(body, folder, underlyings="A, B"):
    note = product(body, underlyings)
    return payoffdsl.replay(note, write_path(folder, PATH, note.underlyings))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1_000 + 2.5% + 25bp", 1000.0275),
        ("-2 ^ 2 + 2 ^ -1 + 2 ^ 3 ^ 2", 508.5),
        ("10 - 4 - 3 + 12 / 6 / 2", 4),
        ("A / A at 2026-01-01 ^ 2", 0.012),
        ("(A - B) at months[2]", 30),
        ("spot[2] + sum(spot * [1, 2]) + average(spot)", 55 + 230 + 87.5),
        ("min(A, B, 70) + max(spot) + sum(min(spot, 60))", 55 + 120 + 115),
        ("rank([5, 1, 4, 2], 3)", 4),
        ("count(spot > 50) + count(50 < spot < 100) + count(months)", 6),
        ("1 if any(spot > 100) and not all(spot > 100) else 0", 1),
        ("1 if A < 0 else 2 if A < 200 else 3", 2),
        ("sum(spot if spot > 100 else 1)", 121),
        ("abs(-3) + exp(0) + log(1) + sqrt(16)", 8),
        ("round(0.27625, 4) + round(-2.5, 0) + round(1234, -2) + floor(2.99)", 1199.2763),
        ("1 if 0.1 + 0.2 == 0.3 and 6596.7525 / 10148.85 >= 65% else 0", 1),
        ("min(A over months) + max(B over months) + sum(A over months)", 90 + 60 + 320),
        ("average(spot over months)[2]", 155 / 3),
        ("sum(A - A at previous over months)", 20),
        ("sum(days(previous, today) over months)", 90),
        ("sum(A over months since 2026-02-01)", 210),
        ("max(A over months) at 2026-03-01", 110),
        ("count(A < A at 2026-04-01 over months)", 2),
        ("sum(max(A over months) over months)", 340),
        ("sum(A over [2026-02-01, 2026-04-01, 2027-01-01])", 230),
        ("pick(spot, lowest(spot)) + pick([1, 2, 3], highest([7, 9, 9]))", 57),
        ("pick([1, 2, 3], highest([7, 9, 8], [true, false, true]))", 3),
        ("years(2026-01-01, today)", 90 / 365),
        ('years(2026-01-01, today, "Act/360") + years(2026-01-01, today, Act/360)', 0.5),
        ("years(2026-01-31, 2026-03-31, 30/360) + years(2028-01-01, 2029-01-01, Act/Act)", 7 / 6),
        ("1 if today >= 2026-04-01 and min(today, 2026-02-01) < today else 0", 1),
        ("MAX(SPOT) IF TRUE ELSE 0", 120),
        ("round(-0.5) + round(-0.6) + round(-0.4) + round(0.5)", -1),
        ("360 * years(2026-01-15, 2026-03-31, 30E/360)", 75),
        ('360 * years(2026-01-15, 2026-03-31, "30/360")', 76),
        ("count([today <= 2026-04-01, today >= 2026-04-01, today < 2026-04-01])", 2),
        ("2 × 3 − 1 if A ≥ 120 and B ≤ 55 and A ≠ B else 0", 5),
    ],
)
def test_formula(formula, expected, tmp_path):
    assert replayed(f"{MONTHS}on 2026-04-01:\n    pay {formula}", tmp_path).total == pytest.approx(
        expected
    )


def dates(schedule, folder, head=""):
    found = replayed(f"{head}\non {schedule}:\n    pay 1", folder)
    return " ".join(f"{payment.paid_on:%m-%d}" for payment in found.payments)


@pytest.mark.parametrize(
    ("head", "schedule", "expected"),
    [
        ("", "every 2 months after 2026-01-15 until 2026-06-15", "03-15 05-15 06-15"),
        ("", "every 2 months from 2026-01-15 until 2026-05-15", "01-15 03-15 05-15"),
        ("", "every 2 months after 2026-01-15 until 2026-06-15 with long last stub", "03-15 06-15"),
        (
            "",
            "every 2 months after 2026-01-15 until 2026-06-15 with short first stub",
            "02-15 04-15 06-15",
        ),
        (
            "",
            "every 2 months after 2026-01-15 until 2026-06-15 with long first stub",
            "04-15 06-15",
        ),
        ("", "every month after 2026-01-31 until 2026-04-30", "02-28 03-31 04-30"),
        ("", "every month after 2026-02-28 until 2026-05-31 end of month", "03-31 04-30 05-31"),
        ("", "every quarter after 2026-01-01 until 2026-07-01", "04-01 07-01"),
        (
            "calendar TARGET",
            "every month after 2026-01-31 until 2026-01-31 + 4 months",
            "03-02 03-31 04-30 06-01",
        ),
        (
            "calendar TARGET\nroll modified following",
            "every month after 2026-01-31 until 2026-01-31 + 4 months",
            "02-27 03-31 04-30 05-29",
        ),
        ("calendar TARGET", "2026-01-03 + 3 months", "04-07"),
        ("calendar TARGET", "2026-01-03 + 3 months rolled preceding", "04-02"),
        ("calendar TARGET", "2026-01-03 + 3 months unadjusted", "04-03"),
        ("calendar TARGET", "2026-04-04", "04-04"),
        ("calendar TARGET", "2026-04-04 rolled following", "04-07"),
        (
            "calendar TARGET",
            "every business day after 2026-04-01 until 2026-04-08",
            "04-02 04-07 04-08",
        ),
        ("calendar TARGET", "every day after 2026-04-01 until 2026-04-08", "04-02 04-07 04-08"),
        ("calendar TARGET", "every day after 2026-04-01 until 2026-04-07", "04-02 04-07"),
        ("calendar TARGET\nroll modified preceding", "2026-07-01 + 1 month", "08-03"),
        ("calendar TARGET\nroll preceding", "2026-07-01 + 1 month", "07-31"),
        ("calendar TARGET", "[2026-04-03 + 1 day, 2026-04-03 + 2 days]", "04-07"),
        ("calendar TARGET\nholidays 2026-04-07", "2026-04-02 + 1 business day", "04-08"),
        ("calendar TARGET + New York", "2026-01-16 + 1 business day", "01-20"),
        ("calendar TARGET", "2026-01-16 + 1 business day using NYSE", "01-20"),
        ("calendar London", "[2026-05-01, 2026-05-22] + 1 business day", "05-05 05-26"),
        ("calendar TARGET\npayment calendar NewYork", "2026-01-16 + 1 business day", "01-20"),
    ],
)
def test_dates(head, schedule, expected, tmp_path):
    assert dates(schedule, tmp_path, head) == expected


@pytest.mark.parametrize(
    ("names", "holiday"),
    [
        ("TARGET2 T2 EUR Euro Euronext Amsterdam Brussels", "2026-04-06"),
        ("US USA USD NewYork NYC NY USNY Fed Fedwire SIFMA", "2026-10-12"),
        ("NYSE NASDAQ XNYS", "2026-11-26"),
        ("UK GB GBP London LDN GBLO LSE XLON", "2026-08-31"),
        ("Frankfurt XETR Milan BorsaItaliana", "2026-12-24"),
        ("Zurich Zürich SIX CHF Swiss CHZU", "2026-01-02"),
        ("Tokyo JPY TSE JPX JPTO", "2026-11-03"),
        ("HK HKD HKEX", "2026-07-01"),
        ("Shanghai Shenzhen Beijing CNY", "2024-10-07"),
        ("Korea Seoul KRW", "2026-10-09"),
        ("SGX SGD", "2024-08-09"),
        ("Sydney AUD", "2024-04-25"),
        ("Toronto CAD", "2026-08-03"),
        ("Stockholm SEK", "2025-06-06"),
        ("Oslo NOK", "2024-05-17"),
        ("Copenhagen DKK", "2026-06-05"),
        ("Helsinki", "2024-12-06"),
        ("Mumbai NSE INR", "2026-10-02"),
        ("Taipei TWSE TWD", "2024-10-10"),
        ("SaoPaulo B3 BRL", "2026-04-21"),
        ("Johannesburg JSE ZAR", "2026-06-16"),
    ],
)
def test_a_desks_name_for_a_calendar_has_its_national_holiday(names, holiday):
    day = datetime.date.fromisoformat(holiday)
    for name in names.split():
        assert not Calendar.named(name, None).is_business_day(day), name
        assert Calendar.named(name, None).is_business_day(datetime.date(2026, 7, 22)), name
    assert Calendar.named("Weekdays", None).is_business_day(day)


def test_a_watch_since_its_first_date_leaves_that_close_out(tmp_path):
    path = write_path(tmp_path, [("2026-01-01", 90), ("2026-01-02", 100), ("2026-01-03", 95)])
    for since, lowest in (("", 90), ("since 2026-01-01", 95)):
        watch = f"min(A over continuously from 2026-01-01 until 2026-01-03 {since})"
        assert payoffdsl.replay(product(f"on 2026-01-03:\n    pay {watch}"), path).total == lowest


def test_one_products_holidays_do_not_reach_another(tmp_path):
    assert dates("2026-06-01 + 1 day", tmp_path, "calendar TARGET\nholidays 2026-06-02") == "06-03"
    assert dates("2026-06-01 + 1 day", tmp_path, "calendar TARGET") == "06-02"


def test_payments_follow_the_payment_calendar(tmp_path):
    body = "calendar TARGET\npayment calendar NewYork\nlet later = today + 1 business day\n"
    body += "on 2026-01-16:\n    pay 1 on later"
    assert replayed(body, tmp_path).payments[0].paid_on == datetime.date(2026, 1, 20)


def test_blocks_states_and_stop(tmp_path):
    found = replayed(
        MONTHS
        + """
state seen = 0
on months:
    seen = seen + n
    if A > 100:
        let bonus = 10
    else if B > 100: pay 999
    else:
        pay seen at previous on today + 1 year as "late"
on months:
    pay 100 * seen
    if A < 100:
        stop
    pay 1
""",
        tmp_path,
    )
    assert [(x.label, x.amount) for x in found.payments] == [
        ("payment", 100),
        ("payment", 1),
        ("late", 1),
        ("payment", 300),
    ]
    assert found.ended_on == datetime.date(2026, 3, 1)


def test_a_let_from_both_branches_can_be_used_after_them():
    note = product("""
        on 2027-01-01:
            if A > 105:
                let prize = 3
            else:
                let prize = 1
            pay prize
    """)
    assert_close(payoffdsl.price(note, market(0), paths=64).price, 1 + 2 * above(105, rate=0))


def test_tables_as_pasted(tmp_path):
    body = """
table calls:
    | date            | payment          | level    | active |
    |-----------------|------------------|----------|--------|
    | 1 February 2026 | February 5, 2026 | -        | no     |
    | 01-Mar-26       | 2026-03-05       | 1,090.50 | yes    |
table coupons:
    date\tcoupon
    2026-04-01\t2.5%
on calls:
    if active:
        pay level on payment
on coupons:
    pay coupon
"""
    payments = replayed(body, tmp_path).payments
    assert [(f"{x.paid_on}", x.amount) for x in payments] == [
        ("2026-03-05", 1090.5),
        ("2026-04-01", 0.025),
    ]


def test_underlyings_with_spaces_in_their_names(tmp_path):
    body = 'on 2026-04-01:\n    pay "NESN SW" - roche'
    assert replayed(body, tmp_path, '"NESN SW", "ROG SW" as roche').total == 65


def test_terms_follow_an_override_and_each_has_a_sensitivity():
    note = product("""
        terms:
            rate = 2%
            coupon = 100 * rate
            steps = [1, 3]
            length = 1
            maturity = 2026-01-01 + length years
        require rate < 50%, "the rate is too high"
        on maturity:
            pay coupon * steps[2]
    """)
    found = payoffdsl.price(
        note.with_terms({"rate": "4%", "length": 2, "steps[2]": 5}), market(), paths=16
    )
    discount = math.exp(-0.06)
    assert found.price.value == pytest.approx(20 * discount)
    terms = {key: x.value / discount for key, x in found.greeks.items() if key.startswith("term.")}
    expected = {
        "term.rate": 500,
        "term.coupon": 5,
        "term.steps": 4,
        "term.steps[1]": 0,
        "term.steps[2]": 4,
    }
    assert terms == pytest.approx(expected)
    note = note.with_terms({"rate": 0.1})  # so that the next is checked only when priced
    assert (
        "too high"
        in errors_of(payoffdsl.price, note.with_terms({"rate": 0.6}), market())[0].message
    )


def test_replay_lists_both_sides_of_each_comparison(tmp_path):
    found = replayed(
        "on every month after 2026-01-01 until 2026-06-01:\n    if A / 100 >= 110%:\n        pay 2",
        tmp_path,
    )
    compared = [
        (x.left, x.operator, x.right, x.value) for x in found.events if x.kind == "comparison"
    ]
    assert compared == [(1.1, ">=", 1.1, True), (0.9, ">=", 1.1, False), (1.2, ">=", 1.1, True)]
    assert (found.total, found.ended_on) == (4, None)
    assert "still running" in str(found)
