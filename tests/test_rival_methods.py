"""The methods of `compare` and the split of `explain`, path by path against closed forms."""

import functools
import math

import numpy as np
import pytest
from support import above, market, paying, product, slope

from payoffdsl.estimate.attribution import attribute
from payoffdsl.estimate.measurement import path_maker
from payoffdsl.estimate.rivals import Rivals
from payoffdsl.inputs.binding import bind
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling

SAMPLING = Sampling.of({"paths": 72, "threads": 1, "engine": "numpy"})
KEYS = ["delta.A", "vega.A", "rho.USD"]


@functools.cache
def rivals_for(amount, vol=0.25):
    bound = bind(paying(amount), market(A={"vol": vol}), None)
    maker = path_maker(bound, SAMPLING)
    return Rivals(bound, "numpy", maker, KEYS), maker.batch(0, 4)


def level(batch, spot=100, vol=0.25, rate=0.03):
    return spot * np.exp(rate - vol * vol / 2 + vol * batch.normals[0])


def digital(strike=110, spot=100, vol=0.25, rate=0.03):
    return 100 * math.exp(-rate) * above(strike, spot, vol, rate)


@pytest.mark.parametrize(
    ("amount", "sign"), [("100 if A >= 110 else 0", 1), ("100 if A < 110 else 0", -1)]
)
def test_the_papers_driver_gives_a_digitals_greeks_on_every_path(amount, sign):
    rivals, batch = rivals_for(amount)
    _, delta, vega, _ = rivals.paper()(batch)
    assert delta == pytest.approx(sign * slope(lambda x: digital(spot=x), 100), rel=1e-4)
    assert vega == pytest.approx(sign * slope(lambda x: digital(vol=x), 0.25), rel=1e-4)


def test_the_papers_driver_adds_nothing_where_there_is_no_root():
    rivals, batch = rivals_for("A if (A - 100) ^ 2 >= -1 + 0 * A else 0")
    assert rivals.paper()(batch) == pytest.approx(rivals.pathwise()(batch))


def test_the_pathwise_derivative_misses_the_jump_and_ours_does_not():
    rivals, batch = rivals_for("100 if A >= 110 else 0")
    price, delta, _, rho = rivals.pathwise()(batch)
    assert price == pytest.approx(100 * math.exp(-0.03) * (level(batch) >= 110))
    assert not delta.any()
    assert rho == pytest.approx(-price)
    assert rivals.ours()(batch)[1] == pytest.approx(slope(lambda x: digital(spot=x), 100))


@pytest.mark.parametrize("vol", [0.25, 0.004])
def test_bumping_takes_central_differences_and_no_vol_below_zero(vol):
    rivals, batch = rivals_for("A ^ 3", vol)

    def value(spot=100, vol=vol, rate=0.03):
        return math.exp(-rate) * level(batch, spot, vol, rate) ** 3

    expected = [
        value(),
        slope(value, 100, 1),
        slope(lambda x: value(vol=x), vol, min(vol, 0.01)),
        slope(lambda x: value(rate=x), 0.03, 0.001),
    ]
    assert rivals.bump()(batch) == pytest.approx(np.array(expected), rel=1e-8)


def test_smoothing_is_a_ramp_centred_on_the_barrier():
    rivals, batch = rivals_for("30 if A < 100 else 10")
    weight = (rivals.smoothing(2)(batch)[0] * math.exp(0.03) - 10) / 20
    deviations = (level(batch) - 100) / (100 * math.exp(0.03) * math.sqrt(math.expm1(0.25**2)))
    on_ramp = abs(deviations) < 0.8
    rise, centre = np.polyfit(deviations[on_ramp], weight[on_ramp], 1)
    assert rise == pytest.approx(-1 / 2, rel=0.2)  # the deviation is measured on a few paths
    assert weight == pytest.approx(np.clip(centre + rise * deviations, 0, 1), abs=1e-9)
    assert centre == pytest.approx(0.5, abs=1e-4)


def test_smoothing_multiplies_the_ramps_of_a_band():
    def weight(condition):
        rivals, batch = rivals_for(f"1 if {condition} else 0")
        return rivals.smoothing(2)(batch)[0] * math.exp(0.03)

    both = weight("A >= 90") * weight("A < 110")
    assert weight("A >= 90 and A < 110") == pytest.approx(both, abs=1e-4)


def test_the_split_gives_each_comparison_its_own_boundary_term():
    text = "on 2027-01-01:\n    pay A\n    pay 100 if A >= 110 else 0\n    pay 50 if A < 80 else 0"
    bound = bind(product(text), market(), None)
    boundaries = Rivals(bound, "numpy", path_maker(bound, SAMPLING), []).boundaries
    origins = bound.compilation.graph.origins
    groups = {node: int("80" in origins[node].span.text) for node in boundaries.comparisons}
    pathwise, upper, lower = attribute(bound, SAMPLING, boundaries, groups)["delta.A"]
    assert estimate_of(pathwise).value == pytest.approx(1, abs=0.03)
    assert upper == pytest.approx(slope(lambda x: digital(110, x), 100), rel=1e-4)
    assert lower == pytest.approx(-slope(lambda x: digital(80, x), 100) / 2, rel=1e-4)
