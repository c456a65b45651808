"""The time steps, anchors and ray that a product gets, and the warnings about its market."""

import datetime
import math
from dataclasses import replace

import pytest
from pytest import approx
from support import NORMAL, errors_of, market, paying, product

from payoffdsl.estimate import greeks
from payoffdsl.graph.known import Known
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import data_of
from payoffdsl.models.rate_uses import RateUses
from payoffdsl.models.simulation import Simulation
from payoffdsl.models.transforms import Resolution

HESTON = {"heston": {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.4, "rho": -0.5}}
HULL_WHITE = {"hull_white": {"USD": {"a": 0.1, "sigma": 0.01}}}
LMM = {"lmm": {"USD": {"tenor": "6m", "vol": 0.2, "decay": 0.1}}}
CURVE = {"vol": {"2026-04-11": 0.2, "2y": 0.25}}
RATES = {"rates": {"USD": 0.03, "EUR": 0.01}}
QUANTO = RATES | {"fx": {"EURUSD": {"vol": {"2026-07-20": 0.1}}}}
IN_A_YEAR = datetime.date(2027, 1, 1)
WATCH = "100 if all({} over continuously from 2026-01-01 until 2027-01-01) else 0"


def simulation(amount="A", data=None, names="A", steps=None):
    return bind(paying(amount, names), data or market(), steps).compilation.simulation


def finer(amount="A", data=None, names="A"):
    compilation = bind(paying(amount, names), data or market(), None).compilation
    usual = compilation.simulation
    roots = compilation.due.reads
    arguments = (usual.graph, compilation.facts, usual.setting, roots, [IN_A_YEAR], None, None)
    return Simulation(*arguments, usual)


def ends(simulated):
    return [step.end for step in simulated.steps]


def with_rates(model, **shares):
    rates = {
        "R": {"rate": {"currency": "USD", "tenor": "1y"}},
        "S": {"rate": {"currency": "USD", "tenor": "2y", "frequency": "1y"}},
    }
    return market(extra={**model, "underlyings": rates | shares})


def test_an_exact_model_takes_one_step_unless_its_vol_enters_a_covariance():
    alone = simulation(data=market(A=CURVE), steps=50)
    assert (ends(alone), alone.width, alone.is_exact, alone.steps_taken) == ([365], 1, True, 1)
    assert ends(finer(data=market(A=CURVE))) == [365]
    assert ends(simulation("A + B", market(A=CURVE, B={}), "A, B")) == [100, 365]
    quanto = market(extra=QUANTO, A=CURVE | {"currency": "EUR"})
    assert ends(simulation(data=quanto)) == [100, 200, 365]
    assert ends(simulation("1")) == [1]


@pytest.mark.parametrize("data, count", [({"A": HESTON}, 36), ({"extra": HULL_WHITE}, 12)])
def test_a_stepped_model_takes_its_own_steps_or_the_users(data, count):
    usual = simulation(data=market(**data))
    assert (usual.steps_taken, usual.is_stepped, usual.is_exact) == (count, True, False)
    assert simulation(data=market(**data), steps=5).steps_taken == 5
    halved = finer(data=market(**data))
    assert ends(halved)[1::2] == ends(usual)
    assert halved.ray.sharing == usual.ray.sharing / 2
    assert len(halved.ray.rate_points) > len(usual.ray.rate_points)


def test_a_random_discount_factor_is_read_on_its_own_date():
    assert simulation("1", market(extra=HULL_WHITE)).resolution.horizon == 365


def test_too_many_long_steps_are_refused_before_they_are_made():
    (problem,) = errors_of(simulation, data=market(A={"decrement_points": 1}), steps=200_001)
    assert "random numbers in one path" in problem.message


@pytest.mark.parametrize(
    "watched, share, count, is_stepped",
    [
        ("A > 80", {}, 12, False),
        ("80 < A < 120", {}, 52, True),
        ("A > 80", {"decrement_points": 1}, 54, True),
    ],
)
def test_the_steps_of_a_watch(watched, share, count, is_stepped):
    simulated = simulation(WATCH.format(watched), market(A=share))
    assert (len(simulated.steps), simulated.is_stepped, simulated.width) == (count, is_stepped, 2)


def test_a_bridge_stops_at_an_ex_date_and_draws_from_its_own_normals():
    amount = WATCH.format("A > 80")
    simulated = simulation(amount, market(A={"dividends": {"2026-04-11": 1}}))
    assert 100 in ends(simulated)
    for side in (1, -1):
        draw = Known({2 * 3 + 1: 0.7})(simulated.bridge_draw("A", 3, side))
        assert draw == approx(-math.log(NORMAL.cdf(-0.7 * side)), rel=1e-6)


def anchors(edges, read=(), choices=(), steps=None, is_finer=False):
    resolution = Resolution(edges[-1], (), steps, None, False, is_finer)
    return RateUses((), frozenset(read), frozenset(choices), (), resolution).anchors(edges)


def test_anchors_are_three_a_year_or_one_for_four_steps():
    assert anchors([366]) == [0, 122, 244, 366]
    assert anchors([372]) == [0, 93, 186, 279, 372]
    assert anchors([2, 366]) == [0, 2, 123, 245, 366]
    assert anchors([366], is_finer=True) == [0, 61, 122, 183, 244, 305, 366]
    assert anchors([360], steps=20) == [0, 72, 144, 216, 288, 360]


def test_a_products_dates_are_anchors_unless_they_are_dense():
    sparse = [20 * k for k in range(1, 19)]
    assert anchors([360], read=sparse) == anchors([360], choices=sparse) == [0, *sparse]
    assert anchors([360], read=[1, *sparse], choices=[120]) == [0, 120, 240, 360]


def test_the_market_model_has_an_anchor_at_each_reset_and_forwards_for_its_longest_rate():
    simulated = simulation("R + S", with_rates(LMM), "R, S")
    model = simulated.rates["USD"]
    assert model.anchors == [0, 90, 181, 273, 365] == [0, *ends(simulated)]
    assert model.resets[-1] == 1096
    assert len(finer("R + S", with_rates(LMM), "R, S").steps) in (8, 9)
    assert greeks.headline(simulated) == ["price", "rho.USD", "lmm.USD.vol"]
    assert greeks.headline(simulation()) == ["price", "delta.A", "vega.A"]


@pytest.mark.parametrize(
    "model, amount, names, on_ray",
    [
        (LMM, "R", "R", True),
        (LMM, "R + A", "R, A", False),
        (LMM, "1", "R", False),
        (HULL_WHITE, "R + A", "R, A", True),
        (HULL_WHITE, "A", "R, A", False),
        ({}, "R", "R", False),
    ],
)
def test_when_the_ray_moves_rates(model, amount, names, on_ray):
    simulated = simulation(amount, with_rates(model, A={"spot": 100, "vol": 0.2}), names)
    assert simulated.moves_discounts is on_ray
    assert ("R" in simulated.rising) is ("R" in simulated.solvable) is on_ray


def test_a_level_with_no_vol_rises_along_the_ray_but_cannot_be_solved_for():
    simulated = simulation("A + B", market(A={"vol": 0}, B={}), "A, B")
    assert (simulated.rising, simulated.solvable) == ({"A", "B"}, {"B"})


def test_levels_and_discounts_move_along_the_ray_as_the_normals_do():
    data = with_rates(HULL_WHITE | {"funding_spread": 0.01}, A={"spot": 100, "vol": 0.2})
    bound = bind(paying("R + A", "R, A"), data, 3)
    simulated = bound.compilation.simulation
    direction = [bound.known(node) for node in simulated.drivers.direction]
    ray = [weight * part for weight in simulated.ray.weights for part in direction]

    def at(distance):
        normals = {index: distance * part for index, part in enumerate(ray)}
        return Known({**bound.inputs, **normals, len(ray): distance})

    share = simulated.graph.leaf(Op.LEVEL, ("A", IN_A_YEAR))
    discount = simulated.discount_level(IN_A_YEAR)
    assert at(1.5)(simulated.summed_position) == approx(1.5)
    for leaf in (share, discount):
        moved = simulated.moved(leaf, simulated.graph.const(1.5))
        assert at(0)(moved) == approx(at(1.5)(simulated.realised([leaf])[0]))
    # What the share earns, the discount takes back; the spread and its own variance are left.
    assert at(0)(simulated.realised([share * discount])[0]) == approx(100 * math.exp(-0.01 - 0.02))
    assert simulated.time_of(share) == 365
    assert simulated.time_of(simulated.graph.leaf(Op.NORMAL, 3)) == ends(simulated)[1]
    assert simulated.discount_level(datetime.date(2026, 1, 1)) is simulated.graph.one


@pytest.mark.parametrize(
    "data, names, count",
    [
        (lambda: market(), "A", 0),
        (lambda: market(extra=HULL_WHITE, A=HESTON), "A", 2),
        (lambda: with_rates(HULL_WHITE), "R", 0),
    ],
)
def test_the_states_that_a_rule_reads_besides_the_levels(data, names, count):
    simulated = simulation(names, data(), names, steps=2)
    assert len(simulated.hidden_states(IN_A_YEAR)) == count
    assert simulated.hidden_states(datetime.date(2026, 1, 1)) == []


def warnings(amount, data, names):
    return [warning.message for warning in bind(paying(amount, names), data, 2).warnings]


def test_a_spread_under_one_factor_draws_one_warning():
    one_factor = {"lmm": {"USD": LMM["lmm"]["USD"] | {"factors": 1}}}
    message = "under one factor, R and S move together, and their spread hardly moves"
    assert warnings("S - R", with_rates(HULL_WHITE), "R, S") == [message]
    assert warnings("1 if S >= R else 0", with_rates(one_factor), "R, S") == [message]
    assert warnings("S - R", with_rates(LMM), "R, S") == []
    for amount in ("S + R", "S * R - R", "R * R - R"):
        assert message not in warnings(amount, with_rates(HULL_WHITE), "R, S")


def test_a_converted_share_that_names_no_currency_draws_a_warning():
    def converted(amount, **share):
        extra = RATES | {"fx": {"EURUSD": {"spot": 1.1, "vol": 0.1}}}
        return warnings(amount, market(extra=extra, A=share, B={}), "A, B, EURUSD")

    assert converted("EURUSD * A + B") == [
        "A is converted by EURUSD, but names no currency, so it earns the USD rate"
    ]
    assert converted("EURUSD * A + B", currency="USD") == converted("A * B + EURUSD") == []


def test_a_quantlib_curve_that_ends_too_soon_draws_a_warning():
    note = product("on 2027-01-01:\n    pay A on 2027-01-08")

    def needed(key, day):
        data = replace(data_of(market()), ends={key: datetime.date(2027, 1, day)})
        return [warning.message[-10:] for warning in bind(note, data, None).warnings]

    assert needed("vega.A", 1) == needed("rho.USD", 8) == []
    assert needed("rho.USD", 7) == ["2027-01-08"]


def test_no_greek_is_given_to_a_correlation_of_one():
    for value, expected in ((1, ["correlation.A/B"]), (0.99, [])):
        data = market(extra={"correlations": {"default": value}}, A={}, B={})
        bound = bind(paying("A + B", "A, B"), data, None)
        assert greeks.undefined(bound) == expected
        assert ("correlation.A/B" in greeks.weights(bound, bound.known)) is not bool(expected)
