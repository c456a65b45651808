"""A new model is its own classes and one line of registration. These two exist only here."""

import datetime
import math
import pickle
import subprocess
import sys
from dataclasses import dataclass, replace

import pytest
from pytest import approx
from support import NORMAL, TODAY, assert_close, black_call, errors_of, paying, slope

import payoffdsl
from payoffdsl.answers import units
from payoffdsl.desk.moving import Mover
from payoffdsl.inputs.markets import data_of
from payoffdsl.inputs.products import tree_of
from payoffdsl.market import blends
from payoffdsl.market.ageing import aged
from payoffdsl.market.records import Curve
from payoffdsl.market.setting import setting_for
from payoffdsl.market.specs import registry
from payoffdsl.market.specs.base import (
    PER_VOL_POINT,
    QuoteKind,
    RateSpec,
    VolSpec,
    bucketed_greeks,
    single_greeks,
)
from payoffdsl.models.diffusion import Diffusion, Driver, Move
from payoffdsl.models.rate_model import RateModel

QUICK = {"paths": 512, "engine": "numpy", "threads": 1}


@dataclass(frozen=True)
class BurstSpec(VolSpec):
    """A level that has a variance for some days, and then grows with no noise."""

    days: int

    keys = ("burst",)
    greek_kinds = ("burst",)
    dynamics = f"{__name__}:Burst"

    @classmethod
    def read(cls, entry):
        keys = entry.keys["burst"].keys(["variance", "days"], [], entry.reader.problems)
        spec = cls(entry.name, int(keys["days"].number(1)))
        entry.reader.quote(spec.variance, keys["variance"], QuoteKind("variance"))
        return spec

    @property
    def variance(self):
        return f"burst.{self.name}.variance"

    def greeks(self, quotes):
        vega = {self.variance: 2 * self.lowest_vol(quotes)}
        return {f"vega.{self.name}": vega, **single_greeks([self.variance])}

    def vol_shifted(self, quotes, shift):
        return {self.variance: (self.lowest_vol(quotes) + shift) ** 2}

    def lowest_vol(self, quotes):
        return math.sqrt(quotes[self.variance])

    def aged(self, gap, today, quotes):
        return replace(self, days=self.days - gap.days)


class Burst(Diffusion):
    title = "a burst"

    def advance(self, step, shocks):
        spec = self.asset.spec
        days = max(min(step.end, spec.days) - step.start, 0)
        variance = self.curves.quote(spec.variance) * (days / 365)
        return Move(variance * -0.5, variance, (variance / step.years).sqrt())

    def usual_vol(self, known):
        return self.asset.spec.lowest_vol(known.inputs)


@dataclass(frozen=True)
class NoisyCashSpec(RateSpec):
    """A bank account with a vol of its own, which adds to the variance of every forward."""

    vol: Curve

    section = "noisy_cash"
    title = "Noisy cash"
    required_keys = ("vol",)
    greek_kinds = ("noisy_cash",)
    dynamics = f"{__name__}:NoisyCash"

    @classmethod
    def read(cls, currency, keys, reader):
        return cls(currency, reader.curve(f"noisy_cash.{currency}", keys["vol"], QuoteKind("vol")))

    @classmethod
    def unit(cls, greek):
        return PER_VOL_POINT

    @property
    def vega(self):
        return self.vol.key

    def greeks(self):
        return bucketed_greeks(self.vol)

    def aged(self, gap, today, quotes):
        return replace(self, vol=self.vol.aged(gap, today))


class NoisyCash(RateModel):
    def __init__(self, currency, curves, anchors):
        super().__init__(currency, curves, anchors)
        self.drivers = [Driver(currency, self.graph.one)]
        self.vol = curves.linear(curves.setting.rate_spec(currency).vol, 0)

    def earned(self, time):
        return self.vol * self.motions[time][0] + self.vol * self.vol * (time / 365 / 2)


@pytest.fixture(autouse=True)
def registered():
    registry.VOL_SPECS.append(BurstSpec)
    registry.RATE_SPECS.append(NoisyCashSpec)
    yield
    registry.VOL_SPECS.remove(BurstSpec)
    registry.RATE_SPECS.remove(NoisyCashSpec)


def market_of(entry, **sections):
    underlyings = {"A": {"spot": 100, **entry}}
    document = {"date": TODAY, "rates": {"USD": 0.03}, "underlyings": underlyings, **sections}
    return payoffdsl.market_from_dict(document)


def burst(variance=0.09):
    return market_of({"burst": {"variance": variance, "days": 200}})


def noisy(vol=0.15, **sections):
    return market_of({"vol": 0.2}, noisy_cash={"USD": {"vol": vol}}, **sections)


DIGITAL = "100 if A >= 105 else 0"


def digital(vol=0.3, passed=0):
    years = (365 - passed) / 365
    deviation = vol * math.sqrt((200 - passed) / 365)
    distance = (math.log(100 / 105) + 0.03 * years) / deviation - deviation / 2
    return 100 * math.exp(-0.03 * years) * NORMAL.cdf(distance)


def test_a_new_model_of_an_underlying_is_priced_with_its_own_greeks():
    valuation = payoffdsl.price(paying(DIGITAL), burst(), **QUICK)
    vega = slope(digital, 0.3)
    assert valuation.price.value == approx(digital(), rel=1e-6)
    assert valuation.greeks["vega.A"].value == approx(vega, rel=1e-4)
    assert valuation.greeks["burst.A.variance"].value == approx(vega / 0.6, rel=1e-4)
    assert units.desk_unit("burst.A.variance", {}, set()) == (0.01, "per 0.01")
    assert units.column_unit("burst.A.variance", "USD") == "USD per 1.00"


@pytest.mark.parametrize(
    "axis, value, expected", [("vol", 0.05, digital(0.35)), ("days", 100, digital(passed=100))]
)
def test_it_is_shifted_and_aged_by_its_own_rules(axis, value, expected):
    data = Mover(paying(DIGITAL), data_of(burst()), None).moved({axis: value}).market
    valuation = payoffdsl.price(paying(DIGITAL), payoffdsl.Market(data, axis), **QUICK)
    assert valuation.price.value == approx(expected, rel=1e-6)


def test_its_keys_join_the_readers_messages():
    (missing,) = errors_of(market_of, {})
    assert missing.message.endswith("needs `vol` or `heston` or `burst`")
    (second,) = errors_of(market_of, {"vol": 0.2, "burst": {}})
    assert second.message.startswith("`underlyings.A.burst` belongs to another model")
    (second,) = errors_of(noisy, hull_white={"USD": {"a": 0.1, "sigma": 0.01}})
    assert second.message == "`noisy_cash.USD` is a second model for USD"


def test_a_new_model_of_rates_is_priced_with_its_own_greeks():
    def call(vol):
        return math.exp(-0.03) * black_call(100 * math.exp(0.03), 100, math.hypot(0.2, vol))

    valuation = payoffdsl.price(paying("max(A - 100, 0)"), noisy(), **QUICK)
    assert_close(valuation.price, call(0.15), noise=0.01)
    assert_close(valuation.greeks["noisy_cash.USD"], slope(call, 0.15))
    assert units.desk_unit("noisy_cash.USD", {}, set()) == (0.01, "per vol point")


def test_a_new_model_of_rates_is_aged():
    later = aged(data_of(noisy({"1y": 0.15})), 10)
    assert later.rate_specs["USD"].vol.dates == (datetime.date(2027, 1, 11),)


@pytest.mark.parametrize("make, key", [(burst, "burst.A.variance"), (noisy, "noisy_cash.USD")])
def test_their_quotes_are_vol_in_a_days_profit_and_their_markets_share_kernels(make, key):
    earlier = data_of(make(0.1))
    later = pickle.loads(pickle.dumps(data_of(make(0.2))))
    for part in blends.PARTS:
        assert blends.with_part(earlier, later, part).quotes[key] == (0.2 if part == "vol" else 0.1)
    assert len({setting_for(data, tree_of(paying("A")))[0] for data in (earlier, later)}) == 1


def test_the_registry_loads_nothing_heavy():
    script = (
        "import sys, payoffdsl.market.specs.registry;"
        "assert not {'numpy', 'scipy', 'QuantLib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
