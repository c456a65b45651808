"""Status, theta, profit and loss, and scenarios, against closed forms."""

import datetime
import json
import math

import numpy as np
import pytest
from support import (
    NORMAL,
    TODAY,
    above,
    assert_close,
    black_call,
    case,
    case_arguments,
    command,
    errors_of,
    market,
    paying,
    product,
    text_of,
)

import payoffdsl
from payoffdsl.sampling import coupling

PHOENIX = """
    terms:
        notional = 100
        start = 2025-04-01
        knock_in = 60%
    let worst = min(spot / spot at start)
    on every 3 months after start until start + 2 years:
        if worst >= 70%:
            pay 2 as "coupon"
        if worst >= 100%:
            pay 100
            stop
    on start + 2 years:
        pay 100 * min(worst, 1) if {} else 100
"""
WATCHES = [
    "any(worst < knock_in over continuously from 2026-01-15 until today)",
    "not min(worst over continuously from 2026-01-15 until today) >= knock_in",
]
PAST = {"2025-04-01": 100, "2025-07-01": 65, "2025-10-01": 80, "2026-01-01": 69}
NOW = datetime.date(2026, 1, 15)


def running(spot, date=NOW, closes=None, **more):
    fixings = {"A": PAST | (closes or {}), "B": dict.fromkeys(PAST | (closes or {}), 100)}
    return market(date=date, extra={"fixings": fixings}, A={"spot": spot, **more}, B={"spot": 900})


def touching(level, spot, years, vol=0.25):
    drift, depth, deviation = 0.03 - vol**2 / 2, math.log(level / spot), vol * years**0.5
    mirrored = math.exp(2 * drift * depth / vol**2) * NORMAL.cdf(
        (depth + drift * years) / deviation
    )
    return NORMAL.cdf((depth - drift * years) / deviation) + mirrored


@pytest.mark.parametrize("watch", WATCHES)
def test_the_status_of_a_worst_of(watch):
    (found,) = payoffdsl.status(product(PHOENIX.format(watch), "B, A"), running(75)).trades
    years = 76 / 365
    assert [x.missed for x in found.coupons] == [True, False, True]
    assert found.next_dates[0].date == datetime.date(2026, 4, 1)
    assert [(x.kind, x.underlying, x.level) for x in found.barriers] == [
        ("coupon", "A", 70),
        ("call", "A", 100),
        ("knock-in", "A", 60),
    ]
    for x in found.barriers:
        assert x.distance == pytest.approx(x.level / 75 - 1)
        assert x.deviations == pytest.approx(math.log(x.level / 75) / 0.25 / years**0.5, rel=0.01)
    assert_close(found.barriers[0].chance, 1 - above(70, 75, years=years))
    assert_close(found.call_chance, above(100, 75, years=years))
    assert_close(found.knock_in_chance, touching(60, 75, years))


def test_a_breach_is_no_longer_a_barrier_and_a_rate_is_in_its_own_units():
    (found,) = payoffdsl.status(product(PHOENIX.format(WATCHES[0])), running(55), paths=256).trades
    assert ([x.kind for x in found.barriers], found.knock_in_chance) == (["coupon", "call"], None)
    assert found.attention == "a barrier was breached on 2026-01-15"
    document = {
        "date": TODAY,
        "rates": {"USD": 0.03},
        "hull_white": {"USD": {"a": 0, "sigma": 0.01}},
    }
    document["underlyings"] = {"R": {"rate": {"currency": "USD", "tenor": "1y"}}}
    note = paying("1 if R >= 4% else 0", "R")
    (barrier,) = payoffdsl.status(note, payoffdsl.market_from_dict(document)).trades[0].barriers
    assert (barrier.level, barrier.distance) == pytest.approx((0.04, 0.04 - math.expm1(0.03)))
    assert barrier.deviations == pytest.approx(barrier.distance / 0.0103, rel=0.01)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("count(spot >= [90, 80]) >= 1", ("B", -0.2)),
        ("(A + B) / 2 >= 90", (None, -0.1)),
        ("A / B > 1.1", ("A", 0.1)),
    ],
)
def test_who_decides_a_barrier(condition, expected):
    note = paying(f"1 if {condition} else 0", "A, B")
    found = payoffdsl.status(note, market(A={}, B={}), paths=64).trades[0].barriers[-1]
    assert (found.underlying, round(found.distance, 6)) == expected


@pytest.fixture
def book(tmp_path):
    (tmp_path / "note.payoff").write_text(text_of(PHOENIX.format(WATCHES[0])))
    (tmp_path / "over.payoff").write_text(text_of("on 2025-07-01:\n    pay A"))
    rows = [
        "over,over.payoff,1,",
        "far,note.payoff,3,30%",
        "near,note.payoff,-2,72%",
        "lost,no.payoff,1,",
    ]
    (tmp_path / "book.csv").write_text("\n".join(["id,product,quantity,knock_in", *rows]))
    return tmp_path / "book.csv"


def test_a_book_is_sorted_by_what_needs_attention(book):
    found = payoffdsl.status(book, running(75), paths=1024)
    assert [x.id for x in found.trades] == ["lost", "near", "far", "over"]
    assert "chance of a knock-in by 2026-04-01" in str(found)


def call(spot=100, vol=0.25, rate=0.03, days=365, dividends=0.0):
    years = days / 365
    forward = spot * math.exp((rate - dividends) * years)
    return math.exp(-rate * years) * black_call(forward, 100, vol * years**0.5)


def test_theta_adds_back_todays_payment():
    note = product("on 2026-01-01:\n    pay 5\non 2027-01-01:\n    pay max(A - 100, 0)")
    assert_close(
        payoffdsl.price(note, market(), greeks="all").greeks["theta"], call(days=364) - call()
    )


def test_theta_on_the_day_that_a_right_is_best_used():
    note = product(
        "on [2026-01-01, 2027-01-01]:\n    if holder chooses:\n        pay 200 - A\n        stop"
    )
    found = payoffdsl.price(note, market(), greeks="all", paths=1024)
    assert (found.price.value, found.greeks["theta"].value) == pytest.approx((100, 0), abs=1e-9)


def test_a_daily_products_theta_is_less_noisy_than_its_price():
    watch = "every business day after 2026-01-02 until today"
    amount = f"max(A - 100, 0) if all(A > 85 over {watch}) else 0"
    note = product(f"calendar TARGET\non 2026-07-01:\n    pay {amount}")
    friday, saturday = (market(date=datetime.date(2026, 1, day)) for day in (2, 3))
    found = payoffdsl.price(note, friday, greeks="all", paths=2**15)
    first, second = (
        payoffdsl.price(note, x, greeks="none", paths=2**18).price for x in (friday, saturday)
    )
    assert found.greeks["theta"].stderr < 0.8 * found.price.stderr
    assert_close(found.greeks["theta"], second.value - first.value, 4 * first.stderr)


def test_carried_paths_have_standard_normals():
    generator = np.random.default_rng(0)
    old, new = np.array([0, 1, 5, 6.0]), np.array([0, 0.5, 2, 3, 6, 8])
    given = generator.standard_normal((3, 200_000))
    found = coupling.carried(given, old, new, generator)
    assert np.cov(found) == pytest.approx(np.eye(5), abs=0.015)
    assert np.diff(new)[:4] ** 0.5 @ found[:4] == pytest.approx(np.diff(old) ** 0.5 @ given)


def test_each_part_of_a_calls_profit():
    later = market(
        0.035, TODAY + datetime.timedelta(7), A={"spot": 103, "vol": 0.27, "dividend_yield": 0.01}
    )
    found = payoffdsl.pnl(paying("max(A - 100, 0)"), market(), later)
    changes = {"days": 358, "spot": 103, "vol": 0.27, "rate": 0.035, "dividends": 0.01}
    prices = [call(**dict([*changes.items()][:k])) for k in range(6)]
    steps = dict(zip(("time", "spot", "vol", "rates", "dividends"), np.diff(prices), strict=True))
    up, down = (call(100 + x, days=358) for x in (0.01, -0.01))
    steps |= {"delta": 3 * (up - down) / 0.02, "gamma": 4.5 * (up + down - 2 * prices[1]) / 1e-4}
    assert_close(found.unexplained, steps.pop("spot") - steps["delta"] - steps["gamma"], 1e-4)
    for key, expected in steps.items():
        assert_close(found.parts[key], expected, 1e-4)
    assert_close(found.total, prices[-1] - prices[0])


def test_cross_gamma_and_correlation_of_a_product_of_two():
    def value(a, b, correlation):
        return a * b * math.exp(0.03 + correlation * 0.25**2)

    later = market(extra={"correlations": {"default": 0.6}}, A={"spot": 102}, B={"spot": 97})
    found = payoffdsl.pnl(paying("A * B", "A, B"), market(A={}, B={}), later).parts
    assert_close(found["cross_gamma"], value(2, -3, 0.5))
    assert_close(found["correlation"], value(102, 97, 0.6) - value(102, 97, 0.5))


def test_a_phoenixs_day_is_explained(tmp_path):
    file, _, earlier = case_arguments("phoenix1")
    later = tmp_path / "later.toml"
    later.write_text(
        "date = 2026-01-02\nrates.USD = 0.03\nunderlyings.A = { spot = 102, vol = 0.26 }"
    )
    found = json.loads(command("pnl", file, "--from", earlier, "--to", later, "--json").stdout)
    total, left = found["total"]["value"], found["unexplained"]["value"]
    assert sum(x["value"] for x in found["parts"].values()) + left == pytest.approx(total)
    assert abs(left) < 0.05 * abs(total)
    assert command("pnl", file, "--from", later, "--to", earlier).returncode == 2


def test_a_books_profit_counts_a_call_and_its_cash(book):
    earlier, later = running(95), running(95, datetime.date(2026, 4, 2), {"2026-04-01": 101})
    watch = "every day after 2026-04-01 until today"
    book.with_name("note.payoff").write_text(
        text_of(PHOENIX.format(f"any(worst < knock_in over {watch})"))
    )
    found = payoffdsl.pnl(book, earlier, later, paths=1024)
    _, far, near, lost = found.trades
    note = payoffdsl.load_product(book.with_name("note.payoff"), {"knock_in": "30%"})
    start = payoffdsl.price(note, earlier, greeks="none", paths=1024).price.value
    assert (far.cash, far.total.value) == pytest.approx((306, 3 * (102 - start)))
    assert (far.parts["delta"].value, far.unexplained.value) == pytest.approx((0, 0), abs=1e-9)
    assert found.total.value == pytest.approx(far.total.value + near.total.value)
    assert "no.payoff" in lost.error


def test_scenarios(tmp_path):
    text = '[crash]\nspot = "-30%"\nvol = "10%"\n[later]\ndays = 100\nrates.USD = "1%"\nskew = "1%"'
    (tmp_path / "moves.toml").write_text(text)
    found = payoffdsl.stress(paying("max(A - 100, 0)"), market(), tmp_path / "moves.toml")
    assert_close(found.scenarios[0].price, call(70, 0.35))
    assert_close(found.scenarios[1].change, call(rate=0.04, days=265) - call())
    assert found.warnings == ("in the scenario `later`, `skew` moves nothing",)
    (tmp_path / "moves.toml").write_text('[crash]\nsopt = "-30%"')
    (problem,) = errors_of(payoffdsl.stress, *case("digital"), tmp_path / "moves.toml")
    assert (problem.span.line, problem.hint) == (2, "did you mean `spot`?")


@pytest.mark.parametrize("watch", ["continuously", "every day"])
def test_a_scenario_through_a_barrier_breaches_it(watch):
    note = paying(f"1 if all(A > 80 over {watch} from {TODAY} until today) else 0")
    found = payoffdsl.stress(note, market(), {"just through": {"spot": 0.799}}, paths=256)
    assert found.scenarios[0].price.value == 0


def test_a_books_scenarios_add_up(book):
    found = payoffdsl.stress(book, running(75), {"up": {"spot": "+5%"}}, paths=256)
    _, far, near, _ = found.trades
    changes = [x.scenarios[0].change.value for x in (far, near)]
    assert changes[0] > 0 > changes[1]
    assert found.scenarios[0].change.value == pytest.approx(sum(changes))


@pytest.mark.parametrize(
    ("axis", "value", "expected"),
    [
        ("rates", 0.01, call(rate=0.04)),
        ("dividends", 0.02, call(dividends=0.02)),
        ("days", 65, call(days=300)),
    ],
)
def test_ladder_axes(axis, value, expected):
    found = payoffdsl.ladder(paying("max(A - 100, 0)"), market(), {axis: [value]}, greeks="none")
    assert_close(found.rungs[0].price, expected)


def test_a_point_of_skew_is_added_at_ninety_percent():
    surface = {"expiries": ["1y"], "strikes": [70, 80, 90, 100, 110, 120], "vols": [[0.25] * 6]}
    (rung,) = payoffdsl.ladder(
        paying("max(A - 90, 0)"), market(A={"vol": surface}), {"skew": [0.01]}
    ).rungs
    assert_close(rung.price, math.exp(-0.03) * black_call(100 * math.exp(0.03), 90, 0.26), 0.02)
