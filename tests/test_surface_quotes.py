"""Quotes of every kind to vols at fixed strikes, against QuantLib and Black's formula."""

import datetime
import math
from types import SimpleNamespace

import pytest
import QuantLib as ql
from support import NORMAL, TODAY, black_call, errors_of

from payoffdsl.base.errors import Collector
from payoffdsl.market.surfaces import SurfaceReader
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.raw_quotes import RawQuote, inline_quotes, spread_of, with_wings
from payoffdsl.vendors.strikes import Carry, delta_of, implied_vol, strike_at_delta

RATE = 0.05
FOREIGN_RATE = 0.02
KINDS = {
    "spot": ql.DeltaVolQuote.Spot,
    "forward": ql.DeltaVolQuote.Fwd,
    "spot, premium-adjusted": ql.DeltaVolQuote.PaSpot,
    "forward, premium-adjusted": ql.DeltaVolQuote.PaFwd,
}


def carry_to(years, spot=100):
    return Carry(years, spot * math.exp((RATE - FOREIGN_RATE) * years), math.exp(-RATE * years))


def quote(strike, value, expiry="1y", **more):
    return RawQuote(Entry(expiry), Entry(strike), Entry(value), **more)


def read(quotes, spot=100, name="A", foreign=None, table=None):
    """The surface, its vols by strike, and the warnings as one text."""
    problems = Collector()
    asset = SimpleNamespace(name=name, foreign_currency=foreign)

    def carry(day):
        return carry_to((day - TODAY).days / 365, spot)

    surface, vols = SurfaceReader(Entry(table), asset, TODAY, spot, carry, problems).read(quotes)
    smile = {strike: vols[surface.quote(day, strike)] for day, strike in surface.points}
    said = " ".join(warning.message for warning in problems.warnings)
    return SimpleNamespace(surface=surface, smile=smile, said=said)


def refusal(function, *arguments, **options):
    return errors_of(function, *arguments, **options)[0].message


def priced(strike, side, vol=0.2, forward=None):
    carry = carry_to(1)
    forward = forward or carry.forward
    price = black_call(forward, strike, vol)
    if side == "put":
        price -= forward - strike
    return quote(strike, price * carry.discount, side=side, is_price=True)


def test_labels_of_deltas_and_spreads():
    deltas = {"25P": -0.25, "10 delta call": 0.1, "25D": 0.25, "-25D": -0.25, "Put 5": -0.05}
    deltas |= {
        "0.9d": 0.9,
        "1C": 0.01,
        "35-delta put": -0.35,
        "ATM": 0,
        "25": None,
        "x": None,
        25: None,
    }
    assert {label: delta_of(label) for label in deltas} == deltas
    spreads = {
        "25D RR": ("rr", 25),
        "bf10": ("bf", 10),
        "10-delta fly": ("bf", 10),
        "rr 5d": ("rr", 5),
    }
    spreads |= {"25 risk reversal": ("rr", 25), "25P": None, 25: None}
    assert {label: spread_of(label) for label in spreads} == spreads


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("label, delta", [("25C", 0.25), ("10P", -0.1), ("ATM", 0)])
def test_a_strike_has_the_delta_of_its_label(kind, label, delta):
    carry = carry_to(2)
    strike = strike_at_delta(Entry(label), 0.2, 100, carry, kind)
    deviation = 0.2 * math.sqrt(2)
    upper = math.log(carry.forward / strike) / deviation + deviation / 2

    def delta_for(sign):
        scale = math.exp(-2 * FOREIGN_RATE) if kind.startswith("spot") else 1
        if "adjusted" in kind:
            return scale * sign * NORMAL.cdf(sign * (upper - deviation)) * strike / carry.forward
        return scale * sign * NORMAL.cdf(sign * upper)

    straddle = delta_for(1) + delta_for(-1)
    assert (delta_for(math.copysign(1, delta)) if delta else straddle) == pytest.approx(
        delta, abs=1e-8
    )


def test_the_forward_and_a_delta_that_no_strike_has():
    assert strike_at_delta(Entry("ATMF"), 0.2, 100, carry_to(2), "spot") == carry_to(2).forward
    assert "no strike has" in refusal(strike_at_delta, Entry("99C"), 0.2, 100, carry_to(2), "spot")


@pytest.mark.parametrize(
    "name, foreign, days, declared, kind",
    [
        ("EURUSD", "EUR", 368, None, "spot"),
        ("eurusd", "EUR", 369, None, "forward"),
        ("USDJPY", "USD", 366, None, "spot, premium-adjusted"),
        ("EURGBP", "EUR", 730, None, "forward, premium-adjusted"),
        ("SX5E", None, 180, None, "spot"),
        ("USDJPY", "USD", 180, "forward", "forward"),
    ],
)
def test_each_pair_and_expiry_gets_its_kind_of_delta(name, foreign, days, declared, kind):
    years = days / 365
    discounts = math.exp(-RATE * years), math.exp(-FOREIGN_RATE * years)
    expected = {}
    for option, delta, vol in [(ql.Option.Put, -0.25, 0.14), (ql.Option.Call, 0.25, 0.12)]:
        calculator = ql.BlackDeltaCalculator(option, KINDS[kind], 100, *discounts, vol * years**0.5)
        expected[calculator.strikeFromDelta(delta)] = vol
    quotes = [quote("25P", 14, f"{days}d"), quote("25C", 12, f"{days}d")]
    smile = read(quotes, name=name, foreign=foreign, table=declared and {"delta": declared}).smile
    assert [*smile] == pytest.approx([*expected], rel=5e-6)
    assert [*smile.values()] == pytest.approx([*expected.values()])


def test_a_kind_of_delta_must_be_known():
    assert "must be one of" in refusal(read, [], table={"delta": "simple"})


@pytest.mark.parametrize("strike", [70, 100, 140])
def test_an_implied_vol_inverts_blacks_formula_down_to_the_intrinsic_value(strike):
    carry = carry_to(2)
    call = black_call(carry.forward, strike, 0.25 * math.sqrt(2)) * carry.discount
    parity = (carry.forward - strike) * carry.discount
    for is_call, price, intrinsic in [(True, call, parity), (False, call - parity, -parity)]:
        assert implied_vol(price, is_call, strike, carry) == pytest.approx(0.25, abs=1e-9)
        assert implied_vol(max(intrinsic, 0), is_call, strike, carry) is None
        assert implied_vol(max(intrinsic, 0) + 0.01, is_call, strike, carry) > 0
        assert implied_vol(500, is_call, strike, carry) is None


def test_reversals_and_butterflies_become_wings():
    table = {
        "expiries": ["1y", "2y"],
        "ATM": [0.1, 0.2],
        "rr25": [-0.02, 0.04],
        "bf25": [0.005, 0.01],
    }
    quotes = inline_quotes(Entry(table), Collector())
    wings = {(x.expiry.value, x.strike.value): x.value.value for x in with_wings(quotes)}
    expected = {("1y", "atm"): 0.1, ("1y", "25P"): 0.115, ("1y", "25C"): 0.095}
    expected |= {("2y", "atm"): 0.2, ("2y", "25P"): 0.19, ("2y", "25C"): 0.23}
    assert wings == pytest.approx(expected)
    for missing in range(3):
        assert "need a risk reversal" in refusal(
            with_wings, quotes[:missing] + quotes[missing + 1 :]
        )


def test_inline_strikes_are_one_list_or_one_for_each_expiry():
    def points(**table):
        quotes = inline_quotes(Entry({"expiries": ["1y", "2y"], **table}), Collector())
        return [(x.expiry.value, x.strike.value, x.value.value) for x in quotes]

    assert points(strikes=[90, 110], vols=[[0.3, math.nan], [" - ", 0.2]]) == [
        ("1y", 90, 0.3),
        ("2y", 110, 0.2),
    ]
    assert points(strikes=[[90], [80, 95]], vols=[[0.3], [None, 0.2]]) == [
        ("1y", 90, 0.3),
        ("2y", 95, 0.2),
    ]
    assert "or 2 lists" in refusal(points, strikes=[[90]], vols=[[0.3]])
    assert "of 2 vols each" in refusal(points, strikes=[90, 110], vols=[[0.3, 0.2], [0.3]])
    assert "must have 2 entries" in refusal(points, atm=[0.1])


def test_vols_are_points_from_a_median_of_three():
    decimals = read([quote(90, 9), quote(100, 2.99), quote(110, 2)])
    assert (decimals.smile, decimals.said) == ({90: 9, 100: 2.99, 110: 2}, "")
    points = read([quote(90, 9), quote(100, 3), quote(110, 2)])
    assert points.smile == pytest.approx({90: 0.09, 100: 0.03, 110: 0.02})
    assert "vol points: 9 is 9%" in points.said


@pytest.mark.parametrize(
    "labels, spot, strikes, words",
    [
        ((80, 120), 80, (80, 120), ""),
        ((80, 120), 120, (80, 120), ""),
        ((80, 120), 239, (80, 120), "239"),
        ((80, 120), 240, (192, 288), "read as moneyness"),
        ((80, 120), 41, (80, 120), "41"),
        ((80, 120), 40, (32, 48), "read as moneyness"),
        ((1, 1.2), 50, (50, 60), "read as moneyness"),
        ((0.8, 1), 50, (40, 50), "read as moneyness"),
        ((110, 120), 5000, (110, 120), "5000"),
        (("80%", "ATM"), 50, (40, 50), ""),
    ],
)
def test_strikes_are_moneyness_only_when_far_from_spot(labels, spot, strikes, words):
    result = read([quote(label, 0.2) for label in labels], spot)
    assert result.surface.strikes == (strikes,)
    assert result.said.endswith(words) and bool(result.said) == bool(words)


def test_the_option_out_of_the_money_is_taken():
    quotes = [priced(strike, "call", 0.2) for strike in (110, 100, 90, 80)]
    quotes += [priced(strike, "put", 0.201) for strike in (110, 100, 90)]
    result = read(quotes)
    assert [*result.smile] == [80, 90, 100, 110]
    assert [*result.smile.values()] == pytest.approx([0.2, 0.201, 0.2, 0.2], abs=1e-9)
    assert not result.said


def test_the_pair_nearest_to_spot_implies_a_forward():
    quotes = [priced(101, side, forward=105) for side in ("call", "put")]
    quotes += [priced(strike, side) for strike in (90, 110) for side in ("call", "put")]
    assert "a forward of 105 for 2027-01-01, but the market's is 103.045" in read(quotes).said
    vols = [quote(100, 0.2, side="call"), quote(100, 0.3, side="put"), quote(90, 0.2)]
    assert not read(vols).said


@pytest.mark.parametrize("days, allowed", [(91, 0.005), (4 * 365, 0.01)])
@pytest.mark.parametrize("gap", [-1.02, -0.98, 0.98, 1.02])
def test_a_forward_may_be_off_by_half_a_percent_a_root_year(days, allowed, gap):
    forward = carry_to(days / 365).forward * (1 + gap * allowed)
    quotes = [quote(strike, 0.2, f"{days}d", forward=forward) for strike in (90, 110)]
    assert ("have a forward" in read(quotes).said) == (abs(gap) > 1)


def test_zeros_failed_inversions_and_expired_quotes_are_left_out():
    tomorrow = TODAY + datetime.timedelta(1)
    quotes = [quote(90, 0.2), quote(95, 0), quote(100, 9.9e-5), quote(110, 1e-4)]
    result = read([*quotes, quote(70, 0.2, TODAY), quote(120, 0.3, tomorrow), quote(90, 0, "2y")])
    assert result.smile == {120: 0.3, 90: 0.2, 110: 1e-4}
    assert result.surface.expiries == (tomorrow, datetime.date(2027, 1, 1))
    assert {day.year for day in result.surface.by_tenor} == {2027, 2028}
    assert "expired on 2026-01-01" in result.said and "a vol of zero" in result.said


@pytest.mark.parametrize(
    "quotes, words",
    [
        ([quote(100, 0.2), quote("100%", 0.21)], "quoted twice"),
        ([quote(100, 0.2), quote("100%", 0.2), quote(100, 0.2, "2y")], "two or more strikes"),
        ([quote(90, 0.2, TODAY), quote(110, 0.2, TODAY)], "expire after"),
        ([quote(100, 8, is_price=True)], "not said to be a call's"),
        ([quote(100, -0.2)], "at least 0"),
        ([quote(0, 0.2)], "at least 1e-12"),
        ([quote(100, 0.2, side="call")] * 5001, "past the limit"),
    ],
)
def test_quotes_that_make_no_surface(quotes, words):
    assert words in refusal(read, quotes)
