"""Surfaces, curves and dividends in vendors' layouts give what the plain ones do."""

import datetime
import math

import pytest
import QuantLib as ql
from support import TODAY, black_call, errors_of, paying

import payoffdsl
from payoffdsl.inputs.markets import data_of

STRIKES = (160, 200, 240)
VOLS = {"2026-04-02": (0.28, 0.22, 0.2), "2027-01-01": (0.26, 0.23, 0.21)}
QUOTES = [(day, k, x) for day, row in VOLS.items() for k, x in zip(STRIKES, row, strict=True)]
HEAD = 'date = 2026-01-01\n[rates]\nUSD = 0.03\n[underlyings.A]\nspot = 200\nvol = "v.csv"\n'


def surface(text, head=HEAD, name="A"):
    data = data_of(payoffdsl.parse_market(head, {"v.csv": text}))
    found = data.assets[name].vol
    return [(str(day), k, data.quotes[found.quote(day, k)]) for day, k in found.points]


def option_prices():
    lines = ["expiry,strike,call,put"]
    for day, strike, vol in QUOTES:
        years = (datetime.date.fromisoformat(day) - TODAY).days / 365
        discount = math.exp(-0.03 * years)
        call = discount * black_call(200 / discount, strike, vol * math.sqrt(years))
        lines.append(f"{day},{strike},{call:.10f},{call - 200 + strike * discount:.10f}")
    return "\n".join(lines)


LAYOUTS = {
    "percent": "Expiry,80%,100%,120%\n2026-04-02,28%,22%,20%\n1Y,26%,23%,21%",
    "no corner": "160,200,240\n20260402,0.28,0.22,0.2\n20270101,0.26,0.23,0.21",
    "turned": "Moneyness,91d,12M\n0.8,0.28,0.26\n1.0,0.22,0.23\n1.2,0.2,0.21",
    "years": "T,160,200,240\n0.249315,0.28,0.22,0.2\n1.0,0.26,0.23,0.21",
    "forwards": "Expiry,Forward,160,200,240\n91d,201.5,28,22,20\n1y,206.1,26,23,21",
    "bid/ask cells": ",160,200,240\n91d,27/29,21/23,19/21\n1y,25/27,22/24,20/22",
    "rows": "Strike;Expiration;Implied Vol\n"
    + "\n".join(f"{k};{day};{x}".replace(".", ",") for day, k, x in QUOTES),
    "bids and asks": "expiry,strike,bid vol,ask vol\n"
    + "\n".join(f"{day},{k},{x - 0.01:.2f},{x + 0.01:.2f}" for day, k, x in QUOTES),
    "prices": option_prices(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_quotes(layout):
    assert surface(LAYOUTS[layout]) == [(day, k, pytest.approx(x)) for day, k, x in QUOTES]


def test_bare_expiries_that_could_be_months_or_years_are_refused():
    (found,) = errors_of(surface, ",160,200,240\n1,0.2,0.2,0.2\n3,0.2,0.2,0.2")
    assert "days, months or years" in found.message


def test_a_forward_that_is_not_the_markets_is_reported():
    text = LAYOUTS["forwards"].replace("206.1", "190")
    found = payoffdsl.parse_market(HEAD, {"v.csv": text}).warnings
    assert any("forward of 190" in x.message for x in found)


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,ATM,25D RR,25D BF\n1Y,10%,-2%,0.5%",
        "Tenor,25P,ATM,25C\n1Y,11.5%,10%,9.5%",
    ],
)
def test_fx_quotes_have_the_strikes_of_their_deltas(text):
    head = (
        'date = 2026-01-01\n[rates]\nUSD = 0.03\nEUR = 0.01\n[fx.EURUSD]\nspot = 1.1\nvol = "v.csv"'
    )
    found = surface(text, head, "EURUSD")
    assert [vol for _, _, vol in found] == pytest.approx([0.115, 0.1, 0.095])

    def delta(kind, strike, vol):
        payoff, forward = ql.PlainVanillaPayoff(kind, strike), 1.1 * math.exp(0.02)
        return ql.BlackCalculator(payoff, forward, vol, math.exp(-0.03)).delta(1.1)

    put, middle, call = (quote[1:] for quote in found)
    assert delta(ql.Option.Put, *put) == pytest.approx(-0.25, abs=1e-4)
    assert delta(ql.Option.Call, *call) == pytest.approx(0.25, abs=1e-4)
    assert delta(ql.Option.Call, *middle) == pytest.approx(-delta(ql.Option.Put, *middle), abs=1e-4)


def worth(rates, day, amount="1", tables=None, asset=""):
    text = f"date = 2026-01-01\nrates.USD = {rates}\n[underlyings.A]\nspot = 100\nvol = 0\n{asset}"
    quoted = payoffdsl.parse_market(text, tables)
    return payoffdsl.price(paying(amount, day=day), quoted, paths=16, greeks="none").price.value


@pytest.mark.parametrize(
    ("rates", "table"),
    [
        ('{ 2026-01-01 = 0.01, ON = 0.02, "1 Mo" = 0.025, "1.5Y" = 0.04 }', ""),
        ('"c.csv"', "Tenor,Zero rate (%)\nO/N,2\n18M,4"),
        (
            '"c.csv"',
            f"Date,Discount factor\n2026-01-01,1\n2027-07-01,{math.exp(-0.04 * 546 / 365)}",
        ),
        ('"c.csv"', "Date,1 Mo,6 Mo,18 Mo\n01/01/2026,2.5,3,4\n12/31/2025,9,9,9"),
    ],
)
def test_curves(rates, table):
    found = worth(rates, "2027-07-01", tables={"c.csv": table})
    assert found == pytest.approx(math.exp(-0.04 * 546 / 365))


def test_a_bootstrapped_curve_prices_its_own_quotes_at_par():
    rates = '{ deposits = { "6m" = "3%" }, swaps = { "2y" = "3.5%", "3y" = "3.8%" } }'
    assert worth(rates, "2026-07-01") * (1 + 0.03 * 181 / 360) == pytest.approx(1)
    factors = [worth(rates, f"{year}-01-01") for year in (2027, 2028, 2029)]
    annuity = sum(x * days / 360 for x, days in zip(factors, (365, 365, 366), strict=True))
    assert 0.038 * annuity + factors[-1] == pytest.approx(1)
    table = "Type,Tenor,Rate\nDeposit,6M,3%\nSwap,2Y,3.5%\nSwap,3Y,3.8%"
    assert worth('"c.csv"', "2029-01-01", tables={"c.csv": table}) == pytest.approx(factors[-1])


def test_dividends_from_a_file():
    table = "Ex-Date,Pay Date,Amount\n2025-05-15,2025-06-01,$9\n2026-05-15,2026-06-01,$1.20"
    found = worth(0, "2027-01-01", "A", {"d.csv": table}, 'dividends = "d.csv"')
    assert found == pytest.approx(98.8)


@pytest.mark.parametrize("path", [r"C:\data\closes.csv", r"data\new\table.csv"])
def test_a_windows_path_in_double_quotes_is_explained(path):
    (found,) = errors_of(
        payoffdsl.parse_market, f'fixings = "{path}"\n{HEAD}'.replace('"v.csv"', "1")
    )
    assert "forward slashes" in found.hint


def doubts(entry, name="A"):
    text = f"date = 2026-01-01\nrates.USD = 0\n[underlyings.{name}]\nvol = 0.2\n{entry}"
    found = payoffdsl.price(paying(name, name), payoffdsl.parse_market(text), paths=16)
    return " ".join(found.warnings)


def test_a_rate_entered_as_a_share_and_a_yield_in_points():
    assert "interest rate" in doubts("spot = 0.04", "SOFR")
    assert '"1.3%"' in doubts("spot = 100\ndividend_yield = 1.3")
