import pytest
from support import errors_of, market, paying, product, text_of

import payoffdsl

HEAD = """\
terms:
    start = 2026-01-01
    coupon = 2%
    dates = every year after start until 2029-01-01
"""


def clause(text):
    return HEAD + "on dates:\n" + "".join(f"    {line}\n" for line in text.split("\n"))


@pytest.mark.parametrize(
    ("body", "underlined", "words"),
    [
        (clause("pay cupon"), "cupon", "did you mean `coupon`"),
        (clause("pay coupon\nstop\npay cupon"), "cupon", "not defined"),
        (clause("pay avg(spot)"), "avg", "did you mean `average`"),
        (clause("pya coupon"), "pya", "did you mean `pay`"),
        (clause("pay coupon * start"), "start", "is a date, but a number"),
        (clause("pay 1 on today + 5"), "today + 5", "`5 days`"),
        (clause("pay spot"), "spot", "is a list of 2"),
        (clause("if spot > 100:\n    pay 1"), "spot > 100", "any or all"),
        (clause("pay [1, 2][n]"), "[1, 2][n]", "has 2 entries, but entry 3 is read on 2029-01-01"),
        (clause("pay sum(spot * [1, 2, 3])"), "spot * [1, 2, 3]", "lists of 2 and 3"),
        (clause("pay A at 2028-01-01"), "A at 2028-01-01", "reads the future"),
        ("state k = A at 2028-01-01\n" + clause("pay k"), "A at 2028-01-01", "reads the future"),
        (clause("pay 1 on start"), "start", "before the amount is fixed"),
        (clause("if A = 100:\n    pay 1"), "=", "write `==`"),
        (clause("if A => 100:\n    pay 1"), "=", "write `>=`"),
        (clause("if A > 100\n    pay 1"), "", "colon"),
        (clause("if A:\n    pay 1"), "A", "true/false condition is needed"),
        (clause("pay A > 1"), "A > 1", "1 if condition else 0"),
        (clause("pay 1\n  pay 2"), "pay 2", "indentation"),
        (clause("if A > 1:\n    pay 1\n  pay 2"), "pay 2", "indentation"),
        (clause("if A > 1:\npay 1"), "if A > 1:", "nothing is indented"),
        (clause("pay 1\nelse:\n    pay 2"), "else:", "has no `if`"),
        (HEAD + "on dates:\n    pay 1\n\tpay 2", "pay 2", "tabs and spaces"),
        (clause("pay max(1, 2\npay 3"), "(", "never closed"),
        (clause("pay 1,000"), ",", "1_000"),
        (clause("pay sum([1,000, 2,000])"), "1,000", "ambiguous"),
        (clause("pay 1 if A > 2"), "", "has no `else`"),
        (clause("pay 1\ncoupon = 3"), "coupon", "not a state"),
        (clause("pay A at start + 3 months"), "3 months", "brackets"),
        (clause("pay 1 on 2030-02-30"), "2030-02-30", "not a date"),
        (clause("pay 1 / (coupon - 2%) if 1 / 0 > 1 else 0"), "1 / 0", "divides by zero"),
        (clause("pay round(1, 2, 3)"), "round(1, 2, 3)", "round(x, decimals)"),
        (
            clause("pay sum(A over continuously from start until today)"),
            None,
            "cannot be taken continuously",
        ),
        (clause("pay 1 on (today if A > 1 else today + 1 day)"), None, "date cannot depend"),
        (clause("pay 1\nissuer may call at 100"), None, "`issuer chooses`"),
        (clause("if issuer_calls:\n    pay 1"), None, "`issuer chooses`"),
        ("calendar TRAGET\n" + clause("pay 1"), "TRAGET", "did you mean `TARGET`"),
        ("let x = y\nlet y = x\n" + clause("pay x"), "x", "in terms of itself"),
        ("terms:\n    a = b\n    b = 1\non 2027-01-01:\n    pay a", "b", "above"),
        ("terms:\n    a = A at 2026-01-01\non 2027-01-01:\n    pay a", "a", "let a"),
        (
            "terms:\n    a = 1\n    a = 2\non 2027-01-01:\n    pay a",
            "a",
            "already defined on line 4",
        ),
        ("on [2027-01-01, 2026-01-01]:\n    pay 1", None, "out of order"),
        (
            "on every month after 2027-01-01 untill 2028-01-01:\n    pay 1",
            "untill",
            "did you mean `until`",
        ),
        ("table t:\n    date x\n    03/04/2027 1\non t:\n    pay x", "03/04/2027", "ambiguous"),
        ("table t:\n    date x\n    2027-03-04\non t:\n    pay x", "2027-03-04", "1 cells"),
        ('require 1 > 2, "too small"\n' + clause("pay 1"), "1 > 2", "too small"),
        (clause("pay __import__(1)"), "__import__", "no function"),
    ],
)
def test_a_mistake_is_underlined_and_explained(body, underlined, words):
    first = errors_of(product, body, "A, B")[0]
    assert words in str(first)
    assert underlined in (None, first.span.text)


def test_the_layout_of_a_message():
    (found,) = errors_of(
        payoffdsl.parse_product, text_of(clause("pay 2 * cupon")), name="note.payoff"
    )
    assert str(found).split("\n") == [
        "error: `cupon` is not defined",
        " --> note.payoff:8:13",
        "8 |     pay 2 * cupon",
        "  |             ^^^^^",
        "  help: did you mean `coupon`?",
    ]


def test_all_mistakes_come_at_once_and_each_only_once():
    body = clause(
        "if A = 1:\n    pay 2 +\npay cupon + strat\npay start\n"
        "if spot > 1:\n    pay A at 2040-01-01"
    )
    assert [item.span.line for item in errors_of(product, body, "A, B")] == [
        8,
        9,
        10,
        10,
        11,
        12,
        13,
    ]


def test_a_broken_definition_does_not_make_its_uses_wrong_too():
    assert (
        len(errors_of(product, "terms:\n    a = 1 +\n    b = a\non 2027-01-01:\n    pay a + b"))
        == 1
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("pay 1", "`coupon` is never used"),
        ("stop\npay coupon", "unreachable"),
        ("if n > 9:\n    pay coupon", "unreachable"),
        ("pay coupon if A / A at start > 70 else 0", "did you mean 70%"),
        ("pay coupon if A > 70% else 0", "a level is compared with 70%"),
        ("let x = A\npay coupon * min(x over dates)", "same on every date"),
        ("pay coupon * [1, 2, 3, 4][n]", "4 entries, but the schedule has 3"),
        ("pay coupon * sum([1,500])", "ambiguous"),
    ],
)
def test_warnings(text, words):
    (found,) = product(clause(text)).warnings
    assert found.severity == "warning"
    assert words in str(found)


def test_looking_for_a_wrong_scale_cannot_itself_refuse_a_product():
    assert paying("1 if exp(8 * A) > 5000 else 0").warnings == ()


MARKET = """\
date = 2026-01-01
[rates]
USD = 0.03
[underlyings.A]
spot = 100
vol = 0.25
[underlyings.B]
spot = 100
vol = 0.25
[underlyings.C]
spot = 100
vol = 0.25
[correlations]
"A/B" = 0.9
"A/C" = 0.9
"B/C" = 0.9
"""


def priced(text):
    return payoffdsl.price(paying("min(spot)", "A, B, C"), payoffdsl.parse_market(text), paths=64)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("spot = 100\nvol", "spot = 100\nvolatility", 6, "did you mean `vol`"),
        ("[rates]", "[rate]", 2, "did you mean `rates`"),
        ("vol = 0.25\n[underlyings.C]", "vol = 25%\n[underlyings.C]", 9, '"25%"'),
        ("vol = 0.25\n[corr", "vol = -0.25\n[corr", 12, "at least 0"),
        ("vol = 0.25\n[corr", "vol = nan\n[corr", 12, "must be a number"),
        ("vol = 0.25\n[corr", 'vol = { "1y" = 0.3, "2y" = 0.1 }\n[corr', 12, "calendar arbitrage"),
        ("spot = 100", "spot = 0", 5, "above zero"),
        ("USD", "EUR", 1, "no USD rate"),
        ('"B/C" = 0.9', '"B/C" = -0.9', 13, "A/B = 0.9, A/C = 0.9, B/C = -0.9"),
        ('"B/C" = 0.9', '"B/C" = 90', 16, '"90%"'),
        ('"B/C" = 0.9', '"B/D" = 0.9', 16, "not a pair"),
        ('"B/C" = 0.9', "", 13, "no correlation between B and C"),
        ("vol = 0.25\n[corr", 'vol = 0.25\ncurrency = "EUR"\n[corr', 2, "no EUR rate"),
        ("date = 2026-01-01", 'date = "03/04/2026"', 1, "ambiguous"),
    ],
)
def test_mistakes_in_a_market(old, new, line, words):
    found = errors_of(priced, MARKET.replace(old, new, 1))
    assert any(words in str(item) and item.span.line == line for item in found)


def test_an_underlying_that_the_market_lacks_is_shown_in_the_product():
    (found,) = errors_of(payoffdsl.price, paying("SX5E", "SX5E"), market(SX5P={}))
    assert (found.span.text, found.hint) == ("SX5E", "did you mean `SX5P`?")


def test_a_vol_of_25_is_doubted():
    assert 'did you mean "25%"' in priced(MARKET.replace("0.25", "25", 1)).warnings[0]
