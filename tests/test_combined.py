"""Features that meet, each pair against an answer worked by hand or in closed form."""

import datetime
import math

import pytest
import QuantLib as ql
from pytest import approx
from support import TODAY, assert_close, black_call, errors_of, market, needs_fast, paying, product

import payoffdsl
from payoffdsl.analysis.strikes import strikes_on
from payoffdsl.inputs.binding import lowered

QUICK = {"paths": 1024}
HESTON = {"v0": 0.01, "kappa": 2, "theta": 0.014, "xi": 0.2, "rho": -0.3}
SMILE = {
    "expiries": ["3m", "1y"],
    "atm": [0.09, 0.1],
    "rr25": [-0.015, -0.018],
    "bf25": [0.0035, 0.004],
}


def changes(note, quotes, **scenarios):
    answer = payoffdsl.stress(note, quotes, scenarios, **QUICK)
    return [shock.change.value for shock in answer.scenarios], answer.warnings


DATES = "[2026-01-01, 2026-02-01, 2026-03-01]"


@pytest.mark.parametrize(
    ("amount", "strikes"),
    [
        ("A / A at start", "A"),
        ("max(A at start - A, 0)", "A"),
        ("100 / A at start * A", "A"),
        ("log(B) - log(B at start)", "B"),
        ("1 if A >= 70% * A at start else 0", "A"),
        ("min(spot / spot at start)", "AB"),
        ("sum(spot) / sum(spot at start)", "AB"),
        ("1 if any(A < 0.7 * A at start over continuously from start until today) else 0", "A"),
        (f"A / average(A over {DATES})", "A"),
        (f"A / min(A over {DATES})", "A"),
        ("A / average(A over [2025-12-01, start])", "A"),
        (f"max(average(A over {DATES}) - 100, 0)", ""),
        (f"max(A over {DATES}) - 100", ""),
        (f"count(A > 100 over {DATES})", ""),
        (f"average(A over {DATES}) - average(B over {DATES})", ""),
        ("max(100 - A at start, 0)", ""),
        ("A / A at start + A at start / A at 2025-12-01", ""),
        ("A / A at start + (1 if A at start > A at 2025-12-01 else 0)", ""),
    ],
)
def test_a_strike_is_what_later_levels_are_measured_against(amount, strikes):
    note = product(f"terms:\n    start = 2026-01-01\non 2027-01-01:\n    pay {amount}", "A, B")
    assert strikes_on(lowered(note), TODAY, {"A": 100, "B": 50}, ()) == set(strikes)


def test_a_scenario_decides_todays_observation_and_leaves_todays_strike():
    expiring = paying("max(100 - A, 0)", day=TODAY)
    assert changes(expiring, market(A={"spot": 99}), crash={"spot": "-30%"})[0] == [approx(29.7)]
    (rung,) = payoffdsl.ladder(expiring, market(), {"spot": [0.7]}, **QUICK).rungs
    assert rung.price.value == approx(30)
    struck = paying("100 * A / A at 2026-01-01")
    assert changes(struck, market(A={"vol": 0}), crash={"delta.A": "-30%"})[0] == [approx(-30)]


PUT = "on [2026-01-05, 2026-01-20]:\n    if {} chooses:\n        pay 100 - A\n        stop"


@pytest.mark.parametrize(
    ("party", "spot", "paid"), [("holder", 70, 30), ("holder", 130, 0), ("issuer", 130, -30)]
)
def test_a_right_is_used_as_days_pass_if_its_party_gains(party, spot, paid):
    note = product(PUT.format(party))
    answer = payoffdsl.stress(note, market(A={"spot": spot}), {"month": {"days": 30}}, **QUICK)
    assert answer.scenarios[0].price.value == approx(paid)
    assert (f"the {party} is taken to use" in " ".join(answer.warnings)) == bool(paid)


def test_a_right_that_passes_over_a_weekend_is_in_neither_time_nor_fixings():
    note = product(PUT.format("holder")).with_exercised(["2026-01-05"])
    closes = {"fixings": {"A": {"2026-01-05": 70}}}
    earlier, later = (
        market(date=datetime.date(2026, 1, day), extra=closes, A={"spot": 70}) for day in (2, 6)
    )
    parts = payoffdsl.pnl(note, earlier, later, **QUICK).parts
    assert parts["fixings"].value == 0
    assert parts["time"].value == approx(100 * -math.expm1(-0.03 * 3 / 365), abs=0.01)


def test_many_rights_are_weighed_on_some_dates_and_that_is_said():
    note = product(PUT.format("holder").replace("[2026-01-05, 2026-01-20]", DAILY))
    values, warnings = changes(note, market(A={"spot": 60}), later={"days": 20})
    assert values == [approx(0, abs=0.05)]
    assert "on 14 dates, and are weighed on 7" in warnings[0]


DAILY = "every 1 day after 2026-01-01 until 2026-01-15"


@needs_fast
def test_a_rule_is_fitted_on_the_eve_of_its_date_with_the_shares_far_apart():
    note = product(
        "on 2026-01-02:\n    if holder chooses:\n        pay 50\n        stop\n"
        "on 2026-01-03:\n    pay 100 * min(spot / spot at 2025-06-02)",
        "A, B",
    )
    closes = {"fixings": {name: {"2025-06-02": 100} for name in "AB"}}
    valuation = payoffdsl.price(note, market(0, extra=closes, A={"spot": 50}, B={"spot": 120}))
    assert_close(valuation.price, 50 + black_call(50, 50, 0.25 / 365**0.5), slack=0.005)


def test_rates_fix_on_the_shifted_curve():
    quotes = payoffdsl.market_from_dict(
        {
            "date": TODAY,
            "rates": {"USD": 0.03},
            "underlyings": {"R": {"rate": {"currency": "USD", "tenor": "1y"}}},
        }
    )
    note = paying("1000 * R", "R", "2026-01-11")
    answer = payoffdsl.stress(note, quotes, {"up": {"rates": "1%", "days": 20}}, **QUICK)
    assert answer.scenarios[0].price.value == approx(1000 * math.expm1(0.04))
    today = paying("1000 * R", "R", TODAY)
    values, _ = changes(today, quotes, curve={"rates": "1%"}, greek={"rho.USD": "1%"})
    assert values == [approx(1000 * (math.exp(0.04) - math.exp(0.03))), 0]


def test_spot_drops_by_a_dividend_overnight():
    quotes = market(0, A={"vol": 0, "dividends": {"2026-01-02": 2}})
    theta = payoffdsl.price(paying("A"), quotes, greeks="all", **QUICK).greeks["theta"]
    assert theta.value == approx(0, abs=1e-9)


def abroad(fx, correlations=None, **more):
    extra = {
        "rates": {"USD": 0.03, "EUR": 0.01},
        "correlations": correlations or {"A/EURUSD": 0.5},
        "fx": fx,
    }
    return market(extra=extra, A={"currency": "EUR"}, **more)


def quanto_forward(correlation=0.5, vol=0.1):
    return 100 * math.exp(0.01 - 0.03 - correlation * 0.25 * vol)


@pytest.mark.parametrize("pair", [{"vol": 0.1}, {"spot": 1.1, "vol": 0.1}])
@pytest.mark.parametrize("vol", ["vol.EURUSD", "fx.EURUSD.vol", "vega.EURUSD"])
def test_a_quantos_fx_vol_and_correlation_move(pair, vol):
    scenarios = {"vol": {vol: "5%"}, "correlation": {"correlation.EURUSD/A": "20%"}}
    values, warnings = changes(paying("A"), abroad({"EURUSD": pair}), **scenarios)
    expected = [quanto_forward(vol=0.15) - quanto_forward(), quanto_forward(0.7) - quanto_forward()]
    assert values == approx(expected, rel=2e-3)
    assert not warnings


def test_a_tiny_move_of_one_quote_of_a_surface_is_its_vega():
    surface = {"expiries": ["1y"], "strikes": [70, 85, 100, 115, 130], "vols": [[0.25] * 5]}
    call, quotes = paying("max(A - 100, 0)"), market(A={"vol": surface})
    key = "vega.A.2027-01-01.100"
    (change,), _ = changes(call, quotes, dent={key: 1e-5})
    assert change / 1e-5 == approx(
        payoffdsl.price(call, quotes, **QUICK).greeks[key].value, rel=0.05
    )


def test_a_move_that_touches_nothing_says_so():
    moves = {"vol.EURUSD": "1%", "rho.EUR": "1%", "term.coupon": 2, "vega.A": "1%"}
    warnings = changes(paying("B", "B"), abroad({"EURUSD": {"vol": 0.1}}, B={}), all=moves)[1]
    assert [text.split("`")[3] for text in warnings] == list(moves)
    ladder = payoffdsl.ladder(paying("B", "B"), abroad({"EURUSD": {"vol": 0.1}}, B={}), RATES)
    assert "`rates.EUR` moves nothing" in ladder.warnings[0]


RATES = {"rates.EUR": [0.01]}


def test_a_scenario_sets_a_term_and_warns_if_that_looks_like_a_change():
    note = product("terms:\n    coupon = 5%\non 2026-01-01:\n    pay 100 * coupon")
    values, warnings = changes(note, market(), a={"term.coupon": "6%"}, b={"term.coupon": "1bp"})
    assert values == approx([1, -4.99])
    assert len(warnings) == 1 and "is set to 0.0001, from 0.05" in warnings[0]
    assert errors_of(changes, note, market(), a={"term.coupon": "+1%"})


def test_a_quanto_takes_the_pairs_vol_at_the_money_and_says_which_of_two():
    surface = {"expiries": ["1y"], "strikes": [1.0, 1.1, 1.2], "vols": [[0.14, 0.12, 0.11]]}
    quotes = abroad({"EURUSD": {"vol": 0.3}}, EURUSD={"spot": 1.1, "vol": surface})
    valuation = payoffdsl.price(paying("A"), quotes)
    at_the_forward = 0.12 - 0.1 * (1.1 * math.exp(0.02) - 1.1)
    assert_close(valuation.price, quanto_forward(vol=at_the_forward), noise=1e-4)
    (warning,) = valuation.warnings
    assert "that of the underlying EURUSD is used, and not that of [fx.EURUSD]" in warning


def test_a_correlation_with_the_inverse_pair_changes_its_sign():
    fx = {"EURUSD": {"vol": 0.1}, "USDEUR": {"vol": 0.1}}
    valuation = payoffdsl.price(paying("A"), abroad(fx, {"A/USDEUR": -0.5}))
    assert_close(valuation.price, quanto_forward(), noise=1e-4)
    assert not valuation.warnings


@needs_fast
@pytest.mark.parametrize("pair", ["EURUSD", "USDEUR"])
@pytest.mark.parametrize(
    "model", [{"vol": SMILE}, {"heston": HESTON}, {"vol": SMILE, "heston": HESTON}]
)
def test_a_converted_share_is_worth_its_spot_in_any_model(pair, model):
    quotes = abroad({}, {f"A/{pair}": 0.7}, **{pair: {"spot": 1.25, **model}})
    valuation = payoffdsl.price(paying("A in EUR", f"A, {pair}"), quotes, paths=32768)
    assert_close(valuation.price, 125 if pair == "EURUSD" else 80, slack=0.01, noise=2e-4)
    assert abs(valuation.greeks[f"vega.{pair}"].value) < 0.4


@needs_fast
def test_a_digital_on_a_pair_that_sets_a_drift_is_as_without_the_share():
    quotes = abroad({"EURUSD": {"spot": 1.1, "vol": SMILE}})
    amount = "100 if EURUSD > 1.15 else 0"
    alone = payoffdsl.price(paying(amount, "EURUSD"), quotes)
    beside = payoffdsl.price(paying(amount, "A, EURUSD"), quotes)
    assert_close(beside.price, alone.price.value, slack=0.03)
    assert_close(beside.greeks["delta.EURUSD"], alone.greeks["delta.EURUSD"].value, slack=1)


@needs_fast
@pytest.mark.parametrize(("years", "vol", "rate"), [(6, 0.7, 0.04), (8, 0.3, 0.12)])
def test_a_long_caplet_at_a_high_vol_or_rate_is_blacks(years, vol, rate):
    fixed, paid = datetime.date(2026 + years, 1, 1), datetime.date(2027 + years, 1, 1)
    quotes = payoffdsl.market_from_dict(
        {
            "date": TODAY,
            "rates": {"USD": rate},
            "underlyings": {"R": {"rate": {"currency": "USD", "tenor": "1y"}}},
            "lmm": {"USD": {"tenor": "1y", "vol": vol, "decay": 0.05}},
        }
    )
    accrual = (paid - fixed).days / 365
    deviation = vol * math.sqrt((fixed - TODAY).days / 365)
    discount = math.exp(-rate * (paid - TODAY).days / 365)
    black = ql.blackFormula(1, rate, math.expm1(rate * accrual) / accrual, deviation, discount)
    valuation = payoffdsl.price(paying(f"max(R - {rate}, 0) on {paid}", "R", fixed), quotes)
    assert_close(valuation.price, black, slack=0.002 * black, noise=0.01)
    assert valuation.step_error["price"].stderr < 0.002 * black


@pytest.mark.parametrize(
    ("lines", "hint"),
    [
        ("pay min(spot / spot at start)", "`min([A, B] / [A, B] at start)`"),
        ("let moves = spot / spot at start\n    pay average(moves)", "`[A, B]` in place of"),
        ("pay count(spot > spot at start)", "`count([A, B] > [A, B] at start)`"),
        ("let moves = spot / spot at start\n    pay min(moves[1], moves[2]) + R", None),
        ("pay min([A, B] / [A, B] at start) + R", None),
    ],
)
def test_a_basket_that_takes_in_a_rate_is_warned_of(lines, hint):
    quotes = payoffdsl.market_from_dict(
        {
            "date": TODAY,
            "rates": {"USD": 0.03},
            "underlyings": {
                **{name: {"spot": 100, "vol": 0.2} for name in "AB"},
                "R": {"rate": "SOFR 3M"},
            },
            "correlations": {"default": 0.5},
        }
    )
    note = product(f"terms:\n    start = 2026-01-01\non 2027-01-01:\n    {lines}", "A, B, R")
    warnings = payoffdsl.price(note, quotes, greeks="none", paths=16).warnings
    told = [text for text in warnings if "takes in R too" in text]
    assert [hint in text for text in told] == [True] * bool(hint)


def test_a_reading_past_the_last_expiry_is_warned_of_with_no_comparison():
    surface = {"expiries": ["3m"], "strikes": [80, 100, 120], "vols": [[0.2] * 3]}
    warnings = payoffdsl.price(paying("A * A"), market(A={"vol": surface}), paths=16).warnings
    assert any("A is read until 2027-01-01" in text for text in warnings)
    assert changes(paying("A * A"), market(A={"vol": surface}), later={"days": 3})[1] == warnings


def test_hestons_pair_paid_abroad_where_its_variance_stops_reverting():
    heston = {"v0": 0.01, "kappa": 0.2, "theta": 0.01, "xi": 0.4, "rho": 0.5}
    quotes = abroad({}, {"default": 0}, USDEUR={"spot": 0.8, "heston": heston})
    valuation = payoffdsl.price(paying("1 / USDEUR", "USDEUR"), quotes, paths=4096)
    assert_close(valuation.price, 1.25 * math.exp(-0.01), slack=1e-3)


def book_of(tmp_path, text, rows, quotes):
    (tmp_path / "note.payoff").write_text("currency USD\n" + text)
    (tmp_path / "book.csv").write_text(rows)
    return payoffdsl.price_book(tmp_path / "book.csv", quotes, threads=1, **QUICK)


def test_a_books_trades_have_their_own_baskets_and_share_their_correlations(tmp_path):
    text = "underlyings A, B\nterms:\n    initial = [100, 20]\n"
    text += "on 2027-01-01:\n    pay sum(spot / initial)"
    rows = "id,product,quantity,Underlyings,initial\n1,note.payoff,1,,\n"
    rows += '2,note.payoff,1,B+A,"[10, 25]"\n3,note.payoff,1,"C, A, B","[1, 50, 10]"\n'
    rows += "4,note.payoff,1,A+C,\n5,note.payoff,1,A+Z,\n"
    book = book_of(tmp_path, text, rows, market(0, A={}, B={"spot": 20}, C={"spot": 3}))
    assert [trade.price.value for trade in book.trades[:4]] == approx([2, 6, 7, 1.15], rel=2e-3)
    assert "no underlying `Z`" in book.trades[4].error
    assert len([text for text in book.warnings if "are kept for A+C" in text]) == 1
    pairs = [key for key in book.total.currencies["USD"].greeks if key.startswith("correlation")]
    assert pairs == ["correlation.A/B", "correlation.A/C", "correlation.B/C"]
    assert "correlation.B/A" in book.trades[1].greeks
    assert "B/A" not in book.to_csv()


def test_a_small_move_can_turn_todays_choice():
    note = product(
        "on 2026-01-01:\n    if holder chooses:\n        pay 100\n        stop\n"
        "on 2026-02-01:\n    pay A"
    )
    quotes = market(0, A={"spot": 100.1, "vol": 0.01})
    assert changes(note, quotes, dip={"delta.A": -0.2})[0] == [approx(-0.1, abs=0.005)]


def test_a_backtest_starts_once_the_history_reaches_back_far_enough(tmp_path):
    note = product("terms:\n    start = 2026-01-01\non start:\n    pay A / A at (start - 2 days)")
    rows = [f"2020-03-0{k},{100 + k}\n" for k in range(1, 7)]
    history = tmp_path / "closes.csv"
    history.write_text("date,A\n" + "".join(rows))
    first = payoffdsl.backtest(note, history).launches[0]
    assert (first.launched_on, first.total) == (datetime.date(2020, 3, 3), approx(103 / 101))
    history.write_text("date,A\n" + "".join(rows[:2]))
    (problem,) = errors_of(payoffdsl.backtest, note, history)
    assert "closes from before 2020-03-01" in problem.message
