"""Both sides of each bound in a market's entries, and the part of a market that a product gets."""

import math
from datetime import date

import pytest
from pytest import approx
from support import TODAY, errors_of, paying

import payoffdsl
from payoffdsl.answers import units
from payoffdsl.inputs.markets import data_of
from payoffdsl.inputs.products import tree_of
from payoffdsl.market import alone
from payoffdsl.market.setting import looks_like_a_pair, setting_for

HESTON = {"v0": 0.09, "kappa": 2, "theta": 0.04, "xi": 0.4, "rho": -0.5}
SURFACE = {"expiries": ["1y"], "strikes": [90, 110], "vols": [[0.22, 0.2]]}
HULL_WHITE = {"a": 0.1, "sigma": 0.01}
LMM = {"tenor": "1y", "vol": 0.2, "decay": 0.1}
PLAIN = {"spot": 100, "vol": 0.2}
RATES = {"USD": 0.03, "EUR": 0.01}


def read(**sections):
    document = {"date": TODAY, "rates": {"USD": 0.03}, "underlyings": {"A": PLAIN}, **sections}
    return data_of(payoffdsl.market_from_dict(document))


def share(**keys):
    return read(underlyings={"A": PLAIN | keys})


def heston(**keys):
    return read(underlyings={"A": {"spot": 100, "heston": HESTON | keys}})


def mixed(**keys):
    return share(vol=SURFACE, heston=HESTON, **keys)


def hull_white(**keys):
    return read(hull_white={"USD": HULL_WHITE | keys})


def lmm(**keys):
    return read(lmm={"USD": LMM | keys})


def rate(curve):
    return read(rates={"USD": curve})


def fixing(close):
    return read(underlyings={"R": {"rate": "SOFR"}}, fixings={"r": {"2025-12-31": close}})


def correlation(**pairs):
    return read(correlations=pairs)


@pytest.mark.parametrize(
    "make, key, allowed, refused",
    [
        (share, "spot", 0.001, 0),
        (share, "vol", 0, -0.001),
        (share, "vol", {"2026-01-01": 0.2, "1y": 0.2}, {"2026-01-01": 0.2}),
        (share, "vol", {"1y": 0.2, "2030-12-31": 0.2 / 5**0.5}, {"1y": 0.2, "2y": 0.1414}),
        (share, "dividends", {"1y": 100}, {"1y": 100.1}),
        (share, "dividends", {"1y": 0}, {"1y": -0.1}),
        (share, "decrement_points", 0, -0.1),
        (share, "dividend_yield", -100, -100.1),
        (rate, "curve", {"2026-01-01": -0.01}, {"2025-12-31": 0.01, "1y": 0.01}),
        (heston, "rho", 1, 1.01),
        (heston, "rho", -1, -1.01),
        (heston, "kappa", 1000, 1000.1),
        (heston, "xi", 0, -0.01),
        (mixed, "mixing", 2, 2.01),
        (mixed, "mixing", 0, -0.01),
        (hull_white, "a", -1, -1.01),
        (hull_white, "a", 10, 10.01),
        (hull_white, "sigma", 0, -0.001),
        (lmm, "tenor", "24m", "25m"),
        (lmm, "tenor", "1m", "1m1d"),
        (lmm, "factors", 1, 0),
        (lmm, "factors", 40, 41),
        (lmm, "factors", 3, 2.5),
        (lmm, "decay", 10, 10.01),
        (lmm, "decay", 0, -0.01),
        (lmm, "shift", 0.25, 0.251),
        (lmm, "shift", 0, -0.001),
        (lmm, "vol", {"1y": 0.4, "2y": 0}, -0.001),
        (fixing, "close", -0.1, -0.101),
        (fixing, "close", 0.5, 0.501),
        (correlation, "default", 1, 1.01),
        (correlation, "default", -1, -1.01),
        (correlation, "A/USD", 1, 1.01),
        (correlation, "A / USD", -1, -1.01),
    ],
)
def test_bounds(make, key, allowed, refused):
    make(**{key: allowed})
    assert len(errors_of(make, **{key: refused})) == 1


@pytest.mark.parametrize(
    "make, key, least, noun",
    [
        (share, "vol", 3, "vol"),
        (share, "decrement", 0.5, "decrement"),
        (rate, "curve", -0.5, "rate"),
        (read, "funding_spread", 0.5, "spread"),
        (heston, "v0", 2, "variance"),
        (heston, "theta", 2, "variance"),
        (hull_white, "sigma", 0.2, "rate vol"),
        (lmm, "vol", 1.5, "forward vol"),
    ],
)
def test_a_number_that_seems_to_be_in_percent_draws_a_warning(make, key, least, noun):
    assert not make(**{key: least * 0.999}).warnings
    (warning,) = make(**{key: least}).warnings
    assert warning.message == f"a {noun} of {least:g} means {least * 100:g}%"


def test_hints_for_numbers_that_are_far_too_large():
    assert "did you mean" in share(dividend_yield=15).warnings[0].hint
    assert "cash" in share(dividend_yield=15.1).warnings[0].hint
    assert "did you mean" in share(vol=120).warnings[0].hint
    assert share(vol=SURFACE | {"vols": [["300%", "20%"]]}).warnings


def test_defaults_and_floors():
    assert mixed().quotes["mixing.A"] == 1
    assert lmm().quotes["lmm.USD.shift"] == read().quotes["dividend.A"] == 0
    floors = heston(v0=0, kappa=0, theta=0, xi=0).quotes
    assert [floors[f"heston.A.{name}"] for name in HESTON] == [1e-8, 1e-4, 1e-8, 1e-4, -0.5]
    dividends = share(dividends={"2026-01-01": 1, "2026-01-02": 2}).assets["A"].cash_dividends
    assert dividends == ((date(2026, 1, 2), "cash_dividend.A.2026-01-02"),)


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"underlyings": {"A": {"spot": 1}}}, "needs `vol` or `heston`"),
        ({"underlyings": {"A": {"spot": 1, "mixing": 1}}}, "needs `vol` or `heston`"),
        ({"underlyings": {"A": {"spot": 1, "vols": 1}}}, "unknown key `vols`"),
        ({"underlyings": {"A": PLAIN | {"heston": HESTON}}}, "goes alone or with a surface"),
        ({"underlyings": {"A": PLAIN | {"vol": SURFACE, "mixing": 1}}}, "needs both a surface"),
        ({"lmm": {"USD": LMM}, "hull_white": {"usd": HULL_WHITE}}, "`lmm.USD` is a second model"),
        ({"lmm": {"EUR": LMM}}, "there is no EUR rate"),
        ({"rates": {"USD": 0, "usd": 0}}, "is given twice"),
        ({"rates": {"US": 0}}, "is not a currency"),
        ({"fx": {"EURUS": {"vol": 0.1}}}, "is not a currency pair"),
        ({"underlyings": {"EURUSD": PLAIN}, "fx": {"EUR/USD": PLAIN}}, "is also under"),
        ({"correlations": {"A/A": 0.1}}, "is not a pair"),
        ({"correlations": {"A/USD": 0.1, "USD/A": 0.2}}, "with different values"),
        ({"underlyings": {"R": {"rate": "SOFR"}}, "correlations": {"R/USD": 0}}, "which is a rate"),
    ],
)
def test_entries_that_are_refused(sections, message):
    (problem,) = errors_of(read, **sections)
    assert message in problem.message


def test_a_misspelt_half_of_a_pair_is_the_one_that_gets_a_hint():
    (problem,) = errors_of(read, underlyings={"NESN": PLAIN}, correlations={"USD/NESM": 0})
    assert "`NESN`" in problem.hint


@pytest.mark.parametrize(
    "sections, currencies",
    [
        ({"fx": {"EURUSD": PLAIN}}, ("USD", "EUR")),
        ({"rates": RATES, "underlyings": {"EURUSD": PLAIN}}, ("USD", "EUR")),
        ({"rates": RATES, "underlyings": {"EURUSD": PLAIN | {"currency": "chf"}}}, ("CHF", "EUR")),
        ({"rates": RATES, "underlyings": {"EURUSD": PLAIN | {"dividend_yield": 0}}}, (None, None)),
        ({"underlyings": {"EURUSD": PLAIN}}, (None, None)),
    ],
)
def test_which_underlyings_are_exchange_rates(sections, currencies):
    asset = read(**sections).assets["EURUSD"]
    assert (asset.currency, asset.foreign_currency) == currencies


def setting(data, names="A"):
    return setting_for(data, tree_of(paying("1", names)))


def messages(data, names="A"):
    return [warning.message for warning in setting(data, names)[2]]


def test_the_greeks_come_in_order_with_their_weights_and_units():
    data = read(
        rates=RATES,
        funding_spread=0.01,
        underlyings={
            "A": PLAIN | {"vol": {"1y": 0.2}, "dividends": {"2026-06-01": 1}, "decrement": 0.01},
            "H": {"spot": 50, "heston": HESTON, "currency": "EUR"},
            "R": {"rate": {"index": "SOFR", "spread": 0.001}},
        },
        lmm={"USD": LMM},
        hull_white={"EUR": HULL_WHITE},
        fx={"USDEUR": {"vol": 0.1}},
        correlations={"default": 0.5, "H/USDEUR": 0.2},
    )
    chosen, quotes, warnings = setting(data, "A, H, R")
    greeks = chosen.greeks(quotes)
    assert " ".join(greeks) == (
        "delta.A delta.H vega.A vega.A.1y vega.H heston.H.v0 heston.H.kappa heston.H.theta "
        "heston.H.xi heston.H.rho dividend.A cash_dividend.A.2026-06-01 decrement.A dividend.H "
        "rho.USD rho.EUR hull_white.EUR.a hull_white.EUR.sigma lmm.USD.vol lmm.USD.decay "
        "lmm.USD.shift spread.R fx.USDEUR.vol correlation.A/H correlation.A/USD correlation.A/EUR "
        "correlation.H/USD correlation.H/EUR correlation.USD/EUR correlation.H/USDEUR "
        "correlation.EUR/USDEUR funding_spread"
    )
    assert greeks["vega.H"] == approx({"heston.H.v0": 0.6, "heston.H.theta": 0.4})
    assert greeks["vega.A"] == greeks["vega.A.1y"] == {"vega.A.1y": 1}
    assert [x for key, x in quotes.items() if "correlation" in key] == [0.5, 0, 0, 0, 0, 0, 0.2, 0]
    assert chosen.correlation("H", "A") == "correlation.A/H"
    assert [(name, quanto.sign) for name, quanto in chosen.quantos] == [("H", -1), ("EUR", -1)]
    assert ["`EUR/USDEUR`" in warning.message for warning in warnings] == [True]
    own = [key for key in greeks if key.startswith(("hull_white", "lmm", "heston.H.xi"))]
    scales = [units.desk_unit(key, {}, set())[0] for key in own]
    assert scales == [0.01, 0.01, 1e-4, 0.01, 0.01, 1e-4]
    assert [spec.vega for spec in chosen.rate_specs] == ["hull_white.EUR.sigma", "lmm.USD.vol"]


def test_quantos_and_exchange_rates_that_are_paid_abroad():
    underlyings = {"A": PLAIN | {"currency": "EUR"}}
    both = read(rates=RATES, underlyings=underlyings, fx={"EURUSD": PLAIN})
    chosen, _, _ = setting(both)
    assert [(quanto.pair, quanto.sign) for _, quanto in chosen.quantos] == [("EURUSD", 1)]
    assert chosen.correlations == (("A", "EURUSD"),)
    assert setting(both, "EURUSD")[0].paid_abroad == ()
    (problem,) = errors_of(setting, read(rates=RATES, underlyings=underlyings))
    assert "there is no FX vol" in problem.message
    for entry in (PLAIN, PLAIN | {"dividend_yield": 0.03}):
        chosen, _, warnings = setting(read(rates=RATES, underlyings={"USDEUR": entry}), "USDEUR")
        assert (chosen.paid_abroad, chosen.quantos, warnings) == (("USDEUR",), (), ())
    names = ("EURXXX", "XXXJPY", "XXXYYY", "EURUSDX")
    assert [*map(looks_like_a_pair, names)] == [True, True, False, False]


def test_what_a_product_is_warned_of():
    assert messages(read(underlyings={"EURUSD": PLAIN}), "EURUSD") == []
    (message,) = messages(read(underlyings={"EURCHF": PLAIN}), "EURCHF")
    assert message == "EURCHF looks like an exchange rate in CHF, but is priced as a USD share"
    for name, spot in (("SOFR", 100), ("X", "3%")):
        data = read(underlyings={"A": PLAIN, name: PLAIN | {"spot": spot}})
        assert messages(data) == []
        assert "looks like an interest rate" in messages(data, name)[0]
    (warning,) = setting(fixing(0.01), "R")[2]
    assert warning.hint == "add [hull_white.USD] or [lmm.USD]"
    random_rates = read(underlyings={"A": PLAIN | {"vol": SURFACE}}, lmm={"USD": LMM})
    assert messages(random_rates) == ["the local vol of A is fitted as if rates were not random"]
    assert messages(lmm()) == messages(mixed()) == []


def test_what_a_product_cannot_do_without():
    modelled = read(rates=RATES, fx={"EURUSD": PLAIN}, lmm={"EUR": LMM})
    for data, names, message in (
        (read(), "B", "has no underlying `B`"),
        (read(rates={"EUR": 0}), "A", "has no USD rate"),
        (read(fx={"EURUSD": PLAIN}), "EURUSD", "has no EUR rate"),
        (read(underlyings=dict.fromkeys("AB", PLAIN)), "A, B", "no correlation between A and B"),
        (modelled, "EURUSD", "The market model is not available for EUR"),
    ):
        (problem,) = errors_of(setting, data, names)
        assert message in problem.message


def test_an_impossible_matrix_is_blamed_on_the_fewest_underlyings():
    def correlated(value):
        pairs = {"default": 0, "A/C": value, "A/D": value, "C/D": value}
        return read(underlyings=dict.fromkeys("ABCD", PLAIN), correlations=pairs)

    setting(correlated(-0.5), "A, B, C, D")
    (problem,) = errors_of(setting, correlated(-0.50001), "A, B, C, D")
    assert problem.message.endswith("have A/C = -0.50001, A/D = -0.50001, C/D = -0.50001")


def test_a_surface_alone_earns_the_one_rate_that_no_quanto_names():
    underlyings = {"A": PLAIN | {"vol": SURFACE, "dividend_yield": 0.01}}
    data = read(rates=RATES, underlyings=underlyings | {"B": PLAIN | {"currency": "EUR"}})
    chosen = alone.setting_of_surface(data, None, None)
    carry = alone.carry_of(chosen, data.quotes, date(2028, 1, 1))
    assert tuple(carry) == approx((2, 100 * math.exp(0.04), math.exp(-0.06)))
    assert alone.home_currency(data.assets["A"], ["EUR"], ["EUR"]) == "EUR"
    unclear = read(rates=RATES, underlyings=underlyings)
    assert "not clear" in errors_of(alone.setting_of_surface, unclear, None, None)[0].message
    assert alone.setting_of_surface(unclear, "A", "eur").currency == "EUR"
    two = read(underlyings=dict.fromkeys("AB", underlyings["A"]))
    assert errors_of(alone.setting_of_surface, two, None, None)[0].hint.endswith("A, B")


def test_todays_rate_is_the_curves():
    data = read(underlyings={"R": {"rate": {"currency": "USD", "tenor": "1y"}}})
    assert float(data.close("R", TODAY)) == approx(math.expm1(0.03), abs=1e-12)
