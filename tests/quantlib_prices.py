"""Reference prices from QuantLib, and ours for the same call."""

import datetime

import QuantLib as ql
from support import TODAY, paying

import payoffdsl

START, ACT365 = ql.Date(1, 1, 2026), ql.Actual365Fixed()


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(START, rate, ACT365))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def process(vol=0.25, spot=100, rates=None, dividends=None):
    vols = (
        ql.BlackConstantVol(START, ql.NullCalendar(), vol, ACT365)
        if isinstance(vol, float)
        else vol
    )
    curves = dividends or flat(0), rates or flat(0.03)
    return ql.BlackScholesMertonProcess(quote(spot), *curves, ql.BlackVolTermStructureHandle(vols))


def heston_process(v0, kappa, theta, xi, rho):
    return ql.HestonProcess(flat(0.03), flat(0.01), quote(100), v0, kappa, theta, xi, rho)


def quantlib_call(engine, strike=100, days=365):
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(START + days)
    )
    option.setPricingEngine(engine)
    return option.NPV()


def call(quoted, strike=100, days=365, **options):
    return payoffdsl.price(
        paying(f"max(A - {strike}, 0)", day=TODAY + datetime.timedelta(days)), quoted, **options
    )
