"""Every rule by which a market is shifted, aged, or blended with another, worked by hand."""

import math
from dataclasses import replace
from datetime import date
from fractions import Fraction

import pytest
from pytest import approx
from support import TODAY, errors_of, market, paying

from payoffdsl.inputs.markets import data_of
from payoffdsl.inputs.products import tree_of
from payoffdsl.market import blends, moves
from payoffdsl.market.ageing import aged
from payoffdsl.market.setting import setting_for, unmoved

HESTON = {"v0": 0.09, "kappa": 2, "theta": 0.04, "xi": 0.4, "rho": -0.5}
SURFACE = {
    "expiries": ["2026-01-31", "1y", "2y"],
    "strikes": [40, 90, 100, 140],
    "vols": [[0.21] * 4, [0.22] * 4, [0.23] * 4],
}
NAMES = ["A", "H", "L", "S"]


def whole(date=TODAY, **changes):
    extra = {
        "rates": {"USD": {"2026-01-31": 0.02, "1y": 0.03}, "EUR": 0.01},
        "correlations": {"default": 0.5, "A/H": -0.2},
        "fx": {"EURUSD": {"vol": {"1y": 0.1}}},
        "lmm": {"USD": {"tenor": "1y", "vol": {"1y": 0.3}, "decay": 0.1}},
    }
    underlyings = {
        "A": {
            "vol": {"6m": 0.2, "2027-01-01": 0.25},
            "dividend_yield": {"2026-01-11": 0.01, "2026-01-31": 0.02},
            "dividends": {"2026-01-31": 1, "2026-02-01": 2},
        },
        "H": {"heston": HESTON, "currency": "EUR"},
        "L": {"vol": SURFACE},
        "S": {"vol": SURFACE, "heston": HESTON},
    }
    return data_of(market(date=date, extra=extra, **(underlyings | changes)))


@pytest.fixture(scope="module")
def data():
    return whole()


def moved_for(data, names, axis, value, observed):
    """As it moves for a product on those underlyings, whose other closes today are strikes."""
    if moves.kind_of(axis) == "days":
        return aged(data, value)
    as_read = replace(data, correlations={}, default_correlation=0)
    setting = setting_for(as_read, tree_of(paying("1", ", ".join(names))))[0]
    return moves.shifted(data, setting, axis, value, set(names) - set(observed))


def changes(data, axis, value, names=NAMES):
    quotes = moved_for(data, names, axis, value, ()).quotes
    return {key: quote for key, quote in quotes.items() if quote != data.quotes[key]}


@pytest.mark.parametrize(
    "axis, value, expected",
    [
        ("spot", 0.8, {f"delta.{name}": 80 for name in NAMES}),
        ("spot.H", 10, {"delta.H": 1000}),
        ("vol.A", -0.2, {"vega.A.6m": 0, "vega.A.2027-01-01": 0.05}),
        ("vol.H", 0.1, {"heston.H.v0": 0.16, "heston.H.theta": 0.09}),
        ("vol.H", -0.2, {"heston.H.v0": 0.01, "heston.H.theta": 1e-8}),
        ("dividend.A", 0.01, {"dividend.A.2026-01-11": 0.02, "dividend.A.2026-01-31": 0.03}),
        ("rates.EUR", -0.24, {"rho.EUR": -0.23}),
        ("rate", 0.01, {"rho.USD.2026-01-31": 0.03, "rho.USD.1y": 0.04, "rho.EUR": 0.02}),
        ("delta.A", -7, {"delta.A": 93}),
        ("vega.A.6m", 0.01, {"vega.A.6m": 0.21}),
        ("vega.L.2027-01-01.90", 0.01, {"vega.L.2027-01-01.90": 0.23}),
        ("rho.USD.1y", 0.01, {"rho.USD.1y": 0.04}),
        ("cash_dividend.A.2026-02-01", -2, {"cash_dividend.A.2026-02-01": 0}),
        ("heston.S.rho", -0.5, {"heston.S.rho": -1}),
        ("lmm.USD.vol", 0.1, {"lmm.USD.vol.1y": 0.4}),
        ("vol.EURUSD", 0.02, {"fx.EURUSD.vol.1y": 0.12}),
        ("fx.EURUSD.vol.1y", 0.02, {"fx.EURUSD.vol.1y": 0.12}),
        ("mixing", 0, {"mixing.S": 0}),
        ("mixing", 2, {"mixing.S": 2}),
    ],
)
def test_what_each_move_changes(data, axis, value, expected):
    assert changes(data, axis, value) == approx(expected, rel=1e-9)


def test_a_shift_of_vol_moves_a_surface_and_leaves_its_variance_alone(data):
    surface = data.assets["S"].vol
    expected = {key: data.quotes[key] + 0.99 for key in surface.quotes}
    assert changes(data, "vol.S", 0.99) == approx(expected)
    assert [data.assets[name].spec.lowest_vol(data.quotes) for name in "AHL"] == approx(
        [0.2, 0.2, 0.21]
    )


def test_a_skew_is_a_point_at_90_percent_in_a_year_and_level_in_the_wings(data):
    moved = changes(data, "skew", 0.01)
    assert {key.split(".")[1] for key in moved} == {"L", "S"}
    assert moved["vega.L.2027-01-01.90"] == approx(0.23)
    assert moved["vega.L.2027-01-01.40"] == approx(0.27)
    assert moved["vega.L.2027-01-01.140"] == approx(0.19)
    assert moved["vega.L.2028-01-01.90"] == approx(0.23 + 0.01 / math.sqrt(2))
    assert moved["vega.L.2026-01-31.90"] == approx(0.21 + 0.01 * math.sqrt(365 / 91))
    assert "vega.L.2027-01-01.100" not in moved


def test_a_skew_of_over_twenty_points_is_refused():
    data = whole(L={"vol": {"expiries": ["1y"], "strikes": [90, 100], "vols": [[0.5, 0.5]]}})
    assert changes(data, "skew.L", -0.2) == approx({"vega.L.2027-01-01.90": 0.3})
    assert errors_of(changes, data, "skew.L", -0.21)


@pytest.mark.parametrize(
    "axis, value, message",
    [
        ("spot", 0, "multiples of today's spot, not 0"),
        ("spot", 10.1, "multiples of today's spot, not 10.1"),
        ("vol.A", -0.201, "cannot be shifted by -20.1 points"),
        ("vol.A", 1, "cannot be shifted by 100 points"),
        ("rates", -0.25, "a shift of -0.25 means -25%"),
        ("skew", 0.04, "the skew of L cannot be moved by 4 points"),
        ("mixing", -0.1, "between 0 and 2, not -0.1"),
        ("mixing", 2.1, "between 0 and 2, not 2.1"),
        ("correlation", -2.1, "cannot be shifted by -2.1"),
        ("days", -1, "whole number"),
        ("days", 1.5, "whole number"),
        ("days", 36_501, "whole number"),
        ("spot.Z", 1, "has no `Z` for spot.Z"),
        ("rates.A", 0.01, "has no `A` for rates.A"),
        ("correlation.A/Z", 0.1, "has no `Z`"),
        ("delta.A", -100, "takes `delta.A` to 0"),
        ("vega.A.6m", -0.21, "out of its range"),
        ("vega.A.6m", 1, "means 100%"),
        ("vega.A.7m", 0.01, "has no input `vega.A.7m`"),
        ("heston.H.rho", 1.6, "takes `heston.H.rho` to 1.1"),
        ("heston.H.xi", -0.4, "out of its range"),
        ("heston.A.xi", 0.1, "has no input"),
        ("lmm.USD.shift", -0.01, "out of its range"),
        ("funding_spread", 0.25, "means 25%"),
    ],
)
def test_moves_that_are_refused(data, axis, value, message):
    (problem,) = errors_of(changes, data, axis, value)
    assert message in problem.message


def test_a_move_that_touches_nothing_gives_the_same_market(data):
    for axis, value in (
        ("skew", 0.1),
        ("mixing", 1),
        ("correlation", 1),
        ("spot.H", 2),
        ("heston.H.xi", 0.1),
        ("rates.EUR", 0.01),
        ("vol.EURUSD", 0.01),
        ("correlation.H/EURUSD", 0.1),
        ("day", 0),
    ):
        assert moved_for(data, ["A"], axis, value, ()) is data
    assert [moves.kind_of(axis) for axis in ("correlations.A", "coupon")] == ["correlation", None]


@pytest.mark.parametrize(
    "axis, shift, expected",
    [
        ("correlation", 0.6, {"AH": 0.4, "AL": 1, "HL": 1}),
        ("correlation", -2, {"AH": -1, "AL": -1, "HL": -1}),
        ("correlation.L", 0.1, {"AH": -0.2, "AL": 0.6, "HL": 0.6}),
        ("correlation.A", 0.1, {"AH": -0.1, "AL": 0.6}),
        ("correlation.H/A", 0.1, {"AH": -0.1}),
        ("correlation.USD", 0.1, {"AH": -0.2, "AUSD": 0.1, "HUSD": 0.1, "LUSD": 0.1}),
        ("correlation.EURUSD/H", 0.1, {"AH": -0.2, "EURUSDH": 0.1}),
    ],
)
def test_correlations_are_shifted_up_to_their_bounds(data, axis, shift, expected):
    moved = moved_for(data, ["A", "H", "L"], axis, shift, ())
    assert {"".join(sorted(pair)): x for pair, x in moved.correlations.items()} == approx(expected)
    assert moved.unmoved["delta.A"] == 100


def test_a_market_remembers_its_quotes_before_every_move(data):
    moved = data
    for axis, value in (("correlation", 0.1), ("spot", 2), ("correlation", 0.1), ("days", 30)):
        moved = moved_for(moved, NAMES, axis, value, ())
    assert (moved.unmoved["delta.A"], moved.unmoved["correlation.H/A"]) == (99, -0.2)  # ex-dividend
    assert moved.unmoved["vega.L.2027-01-31.90"] == 0.22
    assert unmoved({"delta.A": 200, "term.x": 1}, moved).inputs == {"delta.A": 99, "term.x": 1}
    assert unmoved({"delta.A": 99}, moved) is None
    assert unmoved({"delta.A": 200}, data) is None


def test_todays_close_moves_with_spot_only_where_it_is_no_strike(data):
    moved = moved_for(moved_for(data, NAMES, "spot", 0.9, "A"), NAMES, "spot", 0.5, "A")
    assert [moved.close(name, TODAY) for name in "AH"] == [45, 100]
    assert moved.close("A", date(2025, 12, 31)) is None
    for axis, value in (("spot", 1), ("vol", 0.1)):
        assert moved_for(data, NAMES, axis, value, "A").closes_today == {}
    later = aged(moved, 30)
    days = [TODAY, date(2026, 1, 2), date(2026, 1, 31)]
    assert [later.close("H", day) for day in days] == [100, 45, 45]


def test_spot_and_the_closes_drop_by_each_dividend_on_its_ex_date(data):
    later = aged(data, 40)
    days = [date(2026, 1, 30), date(2026, 1, 31), date(2026, 2, 1), later.date]
    assert [later.close("A", day) for day in days] == [100, 99, 97, 97]
    assert later.quotes["delta.A"] == later.spots["A"] == 97
    assert aged(moved_for(data, NAMES, "spot", 0.5, NAMES), 40).unmoved["delta.A"] == 97


def test_tenors_roll_along_and_dates_draw_nearer(data):
    later = aged(data, 30)
    share = later.assets["A"]
    assert later.date == date(2026, 1, 31)
    assert share.vol.dates == (date(2026, 7, 31), date(2027, 1, 1))
    assert (share.dividend_yield.quotes, share.dividend_yield.dates) == (
        ("dividend.A.2026-01-31",),
        (),
    )
    assert [day for day, _ in share.cash_dividends] == [date(2026, 2, 1)]
    for curve in (later.rates["USD"], later.fx_vols["EURUSD"], later.rate_specs["USD"].vol):
        assert (curve.quotes, curve.dates) == ((f"{curve.key}.1y",), (date(2027, 1, 31),))
    assert later.rates["EUR"] == data.rates["EUR"]
    assert later.assets["H"] == data.assets["H"]
    assert aged(data, 200).assets["A"].vol.quotes == ("vega.A.2027-01-01", "vega.A.6m")
    assert aged(data, 36_500).date.year == 2125


@pytest.mark.parametrize("name", "LS")
def test_a_surfaces_quotes_follow_their_expiries(data, name):
    assert len(aged(data, 29).assets[name].vol.expiries) == 3
    later = aged(aged(data, 30), 335)  # the first tenor rolls onto the second's date
    surface = later.assets[name].vol
    assert surface.expiries == (date(2028, 1, 1), date(2028, 12, 31))
    assert [later.quotes[key] for key in surface.quotes] == [0.22] * 4 + [0.23] * 4
    assert aged(data, 365).quotes[f"vega.{name}.2028-12-31.90"] == 0.23
    assert len(aged(data, 30).assets[name].vol.expiries) == 2


def test_a_surface_keeps_its_last_expiry():
    dated = SURFACE | {"expiries": ["2026-01-11", "2026-01-21", "2026-01-31"]}
    later = aged(whole(L={"vol": dated}), 30)
    assert later.assets["L"].vol.expiries == (date(2026, 3, 2),)
    assert later.quotes["vega.L.2026-03-02.90"] == 0.23


def blendable(x, day=TODAY, fixings=None):
    share = {"spot": 100 * x, "vol": 0.1 * x, "dividend_yield": 0.01 * x}
    share |= {"dividends": {f"2026-0{x + 1}-01": x}, "decrement": 0.01 * x, "decrement_points": x}
    extra = {
        "funding_spread": 0.001 * x,
        "correlations": {"default": 0.1 * x},
        "fx": {"EURUSD": {"vol": 0.1 * x}},
        "hull_white": {"USD": {"a": 0.1, "sigma": 0.01 * x}},
        "fixings": fixings or {},
    }
    mixed = {"vol": SURFACE, "heston": HESTON | {"xi": x}, "mixing": x}
    return data_of(market(0.01 * x, day, extra, A=share, S=mixed))


def test_each_quote_belongs_to_one_part_of_a_days_profit():
    blend, later = blendable(1), blendable(2)
    kinds = {}
    for part in blends.PARTS:
        before, blend = blend, blends.with_part(blend, later, part)
        changed = (key for key, x in blend.quotes.items() if x != before.quotes.get(key))
        kinds[part] = {key.partition(".")[0] for key in changed}
    assert kinds == {
        "spot": {"delta"},
        "vol": {"vega", "heston", "mixing", "fx", "hull_white"},
        "rates": {"rho", "funding_spread"},
        "dividends": {"dividend", "cash_dividend", "decrement", "decrement_points"},
        "correlation": set(),
    }
    for field in ("quotes", "assets", "spots", "default_correlation"):
        assert getattr(blend, field) == getattr(later, field)


def test_a_later_market_takes_the_closes_that_it_lacks():
    closes = {"2025-12-30": 90, "2025-12-31": 91, "2026-01-02": 92}
    earlier = blendable(1, fixings={"A": closes})
    later = blendable(2, date(2026, 1, 5), {"A": {"2025-12-31": 95, "2026-01-05": 199.5}})
    filled = blends.with_earlier_closes(later, earlier)
    days = [date(2025, 12, 30), date(2025, 12, 31), TODAY, date(2026, 1, 2)]
    assert [filled.close("A", day) for day in days] == [90, 95, 100, None]
    assert blends.with_earlier_closes(blendable(2), earlier).close("A", TODAY) == 200
    caught_up = blends.with_closes(aged(earlier, 4), filled)
    assert caught_up.closes_today == {"A": Fraction("199.5"), "S": 100}
    assert [caught_up.close("A", day) for day in days] == [90, 95, 100, None]
