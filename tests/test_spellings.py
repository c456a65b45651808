"""One product, worded in two ways, has one price and one error bar."""

import json

import pytest
from support import CASES, assert_close, command, market, paying, product, text_of

import payoffdsl

MONTHS = "every month after 2026-01-01 until"
FIRST = f"over {MONTHS} 2026-04-01"


def assert_twins(one, other):
    quoted = market(A={"vol": 0.2}, B={})
    found, plain = (payoffdsl.price(note, quoted, paths=4096) for note in (one, other))
    assert not [
        x for x in payoffdsl.explain(one, quoted, paths=16).indicators if "search" in x.method
    ]
    for ours, theirs in (
        (found.price, plain.price),
        (found.greeks["vega.A"], plain.greeks["vega.A"]),
    ):
        assert_close(ours, theirs.value, slack=4 * theirs.stderr + 1e-5)
        assert ours.stderr < 3 * theirs.stderr + 1e-5


@pytest.mark.parametrize(
    ("wording", "plain"),
    [
        ("pick(spot / 100, lowest(spot / 100)) >= 0.8", "min(spot) >= 80"),
        ("pick(spot, highest(spot)) < 120", "max(spot) < 120"),
        ("A >= round(0.9 * A at 2026-03-01, 2)", "A >= 0.9 * A at 2026-03-01"),
        ("log(A) - log(A at 2026-03-01) >= log(1.1)", "A / A at 2026-03-01 >= 1.1"),
        ("log(A / 100) + log(B / 100) >= 0", "A * B >= 10000"),
        ("average(log(spot / 100)) < 0.1", "sqrt(A * B) < 100 * exp(0.1)"),
        (
            f"exp(average(log(A) {FIRST})) > 99",
            "A at 2026-02-01 * A at 2026-03-01 * A at 2026-04-01 > 99^3",
        ),
        (f"A / average(A {FIRST}) - 1 >= -10%", f"A >= 0.9 * average(A {FIRST})"),
    ],
)
def test_comparisons(wording, plain):
    assert_twins(*(paying(f"1 if {text} else 0", "A, B") for text in (wording, plain)))


MEMORY = """
    owed = owed + 1
    if {alive}A >= 70:
        pay owed
        owed = 0
    if {alive}A >= 105:
        pay 100
        {end}
"""


@pytest.mark.parametrize(
    ("start", "alive", "end"), [("true", "alive", "false"), ("1", "alive == 1", "0")]
)
@pytest.mark.parametrize("is_nested", [False, True])
def test_memory_beside_an_alive_flag(start, alive, end, is_nested):
    head = f"state owed = 0\nstate alive = {start}\non {MONTHS} 2027-07-01:"
    body = MEMORY.format(alive="" if is_nested else f"{alive} and ", end=f"alive = {end}")
    if is_nested:
        body = f"\n    if {alive}:" + body.replace("\n", "\n    ")
    assert_twins(product(head + body), product(head + MEMORY.format(alive="", end="stop")))


def test_check_names_the_comparisons_that_need_the_search(tmp_path):
    body = "on 2027-01-01:\n    pay 1 if A > 90 else 0\n    pay 1 if A > 95 and A > B else 0"
    (tmp_path / "note.payoff").write_text(text_of(body, "A, B"))
    quoted = CASES / "core/phoenix3/market.toml"
    run = command("check", tmp_path / "note.payoff", "--market", quoted, "--json")
    assert json.loads(run.stdout)["searched"] == ["line 5: A > B"]
