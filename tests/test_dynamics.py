"""Each model's formulas, evaluated at chosen shocks, against closed forms and quadrature."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import QuantLib as ql
from pytest import approx
from scipy.integrate import quad
from support import errors_of, market, paying

from payoffdsl.fitting import factors
from payoffdsl.graph.facts import Facts
from payoffdsl.graph.known import Known
from payoffdsl.graph.nodes import Graph
from payoffdsl.inputs.markets import data_of
from payoffdsl.inputs.products import tree_of
from payoffdsl.market.curves import Curves, Step
from payoffdsl.market.setting import setting_for
from payoffdsl.models import heston
from payoffdsl.models.black_scholes import BlackScholes
from payoffdsl.models.diffusion import Move
from payoffdsl.models.grid import between
from payoffdsl.models.hull_white import HullWhite
from payoffdsl.models.market_model import MarketModel, reset_times
from payoffdsl.models.rate_model import RateModel

POINTS, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def curves_and_quotes(**arguments):
    setting, quotes, _ = setting_for(data_of(market(**arguments)), tree_of(paying("A")))
    return Curves(Graph(), setting), quotes


class Run:
    """A model of rates that has taken these steps. Called with shocks, it evaluates nodes."""

    def __init__(self, model, quotes, times, reach=0.7):
        self.model = model
        self.quotes = quotes
        self.steps = between(times)
        leaf = model.curves.quote
        shocks = [
            {driver: leaf(f"z{k}.{c}") for c, driver in enumerate(model.drivers)}
            for k in range(len(self.steps))
        ]
        self.weights = np.linspace(0.6, 0.3, len(self.steps))
        ray = SimpleNamespace(
            weights=self.weights.tolist(),
            position=leaf("position"),
            rate_points=(-2.0, -0.5, 0.5, 2.0, 3.0),
        )
        model.run(self.steps, shocks, ray, model.graph.const(reach))

    def __call__(self, shocks=0.0, position=0.0):
        shape = (len(self.steps), len(self.model.drivers))
        rows = np.broadcast_to(shocks, shape)
        normals = {f"z{k}.{c}": float(rows[k, c]) for k, c in np.ndindex(shape)}
        return Known({**self.quotes, **normals, "position": position})

    def linear(self, node):
        """The constant of an affine node, and its slope in each step's shock."""
        constant = self()(node)
        units = np.eye(len(self.steps))[:, :, None]
        return constant, np.array([self(unit)(node) - constant for unit in units])


def hull_white(speed=0.3, sigma=0.02, steps=24):
    curves, quotes = curves_and_quotes(extra={"hull_white": {"USD": {"a": speed, "sigma": sigma}}})
    model = HullWhite("USD", curves, [0.0, 730.0], Facts(quotes), True)
    return Run(model, quotes, Step(0.0, 730.0).cut(steps))


@pytest.mark.parametrize("speed", [0.3, 0, -0.1])
def test_hull_white_reprices_every_discount_factor_and_bond_at_any_step(speed):
    run = hull_white(speed, steps=3)
    earned = run.model.earned(730.0)
    for minus_log in (earned, earned + run.model.bonds(730.0, None, 2555.0)):
        mean, slopes = run.linear(minus_log)
        assert mean == approx(slopes @ slopes / 2, rel=1e-10)


def test_hull_whites_moments_are_those_of_the_continuous_process():
    run = hull_white()
    rate = run.linear(run.model.hidden_state(730.0))[1]
    integral = run.linear(run.model.earned(730.0))[1]

    def moment(one, other):
        return 0.02**2 * quad(lambda t: one(t) * other(t), 0, 2)[0]

    def decay(t):
        return math.exp(-0.3 * t)

    def duration(t):
        return (1 - decay(t)) / 0.3

    assert rate @ rate == approx(moment(decay, decay), rel=2e-4)
    assert rate @ integral == approx(moment(decay, duration), rel=5e-4)
    assert integral @ integral == approx(moment(duration, duration), rel=5e-4)
    # The last shock alone: its mean effect over that month.
    assert integral[-1] == approx(0.02 * quad(duration, 0, 1 / 12)[0] * 12**0.5, rel=3e-3)


def test_hull_whites_bonds_are_quantlibs():
    run = hull_white()
    known = run(0.2)
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(ql.Date(1, 1, 2026), 0.03, ql.Actual365Fixed())
    )
    fitting_term = (0.02 * (1 - math.exp(-0.6)) / 0.3) ** 2 / 2
    short_rate = 0.03 + fitting_term + known(run.model.hidden_state(730.0))
    expected = ql.HullWhite(curve, 0.3, 0.02).discountBond(2, 7, short_rate)
    assert math.exp(-0.15 - known(run.model.bonds(730.0, None, 2555.0))) == approx(expected, 1e-6)


@pytest.mark.parametrize("speed", [0.3, 1.1e-4, 0.9e-4, -0.9e-4, -0.2])
def test_hull_whites_loading_is_sigma_times_the_mean_decay(speed):
    run = hull_white(speed, steps=1)
    years = 3660 / 365  # the tenor, up to whole months of 30 days
    (loading,) = run.model.loadings(100, 3735)
    assert run()(loading) == approx(0.02 * -math.expm1(-speed * years) / (speed * years), rel=1e-10)


def test_a_move_along_the_ray_is_a_move_of_the_shocks_under_hull_white():
    run = hull_white(steps=3)
    model = run.model
    here = run(0.4, position=0.5)
    there = run(0.4 + 1.5 * 0.7 * run.weights[:, None])
    assert here(model.bonds(730.0, 2.0, 1500.0)) == approx(there(model.bonds(730.0, None, 1500.0)))
    moved = model.earned_track(730.0).at(model.graph.const(1.5))
    assert here(moved) == approx(there(model.earned(730.0)))
    motion = model.motions[730.0][0]
    assert here(motion) == approx(3 * 0.4 * math.sqrt(2 / 3))
    assert here(model.pushes[730.0]) * 1.5 == approx(there(motion) - here(motion))


def test_a_rate_is_still_only_with_no_vol():
    for sigma in (0, 1e-7):
        run = hull_white(sigma=sigma, steps=1)
        assert run.model.is_still(run()) is (sigma == 0)


def test_with_no_model_rates_add_nothing_to_the_curve():
    curves, _ = curves_and_quotes()
    model = RateModel("USD", curves, [0.0])
    nodes = [model.earned(9), model.bonds(9, None, 99), model.earned_track(9).at(curves.graph.one)]
    assert [Known({})(node) for node in nodes] == [0, 0, 0]
    assert not model.on_ray


RESETS = [0.0, 365.0, 730.0, 1095.0, 1460.0]
VOLS = np.array([0.4, 0.4, 0.3, 0.2])
GROWTH = math.exp(0.05)
SHIFT = 0.02
START = GROWTH - 1 + SHIFT


def market_model(anchors, resets=RESETS, rate=0.05, **keys):
    vol = {"2027-01-01": 0.4, "2028-12-31": 0.2}
    entry = {"tenor": "1y", "vol": vol, "decay": 0.2, "shift": SHIFT, **keys}
    curves, quotes = curves_and_quotes(rate=rate, extra={"lmm": {"USD": entry}})
    return Run(MarketModel("USD", curves, anchors, Facts(quotes), True, resets), quotes, anchors)


def by_hand(anchors, shocks, loadings, correlations):
    """The shifted forwards at each anchor, with the drift as a plain sum over earlier forwards."""
    path = [np.full(4, START)]
    for (start, end), z in zip(between(anchors), shocks, strict=True):
        years = (end - start) / 365
        before, after = path[-1], path[-1].copy()
        alive = np.minimum(np.arange(1, 5) - (start + end) / 730, 1)
        first = int(start // 365)
        for i in range(first, 4):
            old, new = (f / (f + 1 - SHIFT) for f in (before, after))
            terms = correlations[i] * VOLS * alive * (old + new) / 2
            drift = terms[first:i].sum() + VOLS[i] * old[i] * (1 + alive[i]) / 2 - VOLS[i] / 2
            after[i] *= math.exp(VOLS[i] * (drift * years + loadings[i] @ z * math.sqrt(years)))
        path.append(after)
    return np.array(path)


def convexity(i, years, fraction):
    variance = (START / GROWTH) ** 2 * math.expm1(VOLS[i] ** 2 * years)
    return variance * fraction * (1 - fraction) / 2


@pytest.mark.parametrize("count", [2, None])
def test_the_market_models_drift_bonds_and_numeraire_by_hand(count):
    anchors = [0.0, 146.0, 365.0, 438.0, 657.0]
    run = market_model(anchors, **({"factors": count} if count else {}))
    model = run.model
    loadings = factors.loadings(np.arange(4.0), 0.2, count or 4)
    exact = np.exp(-0.2 * abs(np.subtract.outer(range(4), range(4))))
    shocks = np.random.default_rng(0).standard_normal((4, count or 4))
    forwards = by_hand(anchors, shocks, loadings, loadings @ loadings.T if count else exact)
    changes = np.log((forwards + 1 - SHIFT) / GROWTH)
    known = run(shocks)

    bond = changes[4, 1] + changes[4, 2] + 0.4 * changes[4, 3] - convexity(3, 1.8, 0.4)
    assert known(model.bonds(657.0, None, 1241.0)) == approx(bond, rel=1e-10)
    assert known(model.bonds(146.0, None, 1460.0)) == approx(changes[1].sum(), rel=1e-10)

    means = (changes[:-1] + changes[1:]) / 2
    early = 0.4 * means[0, 0] + 0.6 * means[1, 0] + 0.2 * means[2, 1] - convexity(1, 1, 0.2)
    late = early + 0.6 * means[3, 1] - convexity(1, 1, 0.8) + convexity(1, 1, 0.2)
    assert known(model.earned(657.0)) == approx(late, rel=1e-10)
    assert known(model.earned(511.0)) == approx((2 * early + late) / 3, rel=1e-10)
    assert known(model.earned(73.0)) == approx(0.2 * means[0, 0], rel=1e-10)
    assert known(model.earned(0.0)) == 0

    mean_loadings = (VOLS[1:3, None] * loadings[1:3]).mean(axis=0)
    assert [*map(known, model.loadings(400, 1095))] == approx(mean_loadings)
    assert [*map(known, model.loadings(365, 731))] == approx(mean_loadings)


def test_the_market_model_reprices_bonds_on_and_off_its_grid():
    """Without `_convexity`, the bond in the middle of a period would miss by 7e-5."""
    run = market_model([0.0, 365.0], factors=1, vol=0.35)
    model = run.model
    paths = [run(z) for z in POINTS]

    def mean_over_todays(maturity):
        log = model.bonds(365.0, None, maturity)
        numeraire = model.earned(365.0)
        return WEIGHTS @ [math.exp(-known(log + numeraire)) for known in paths]

    ends = [mean_over_todays(day) for day in (730.0, 1095.0)]
    assert ends == approx([1, 1], abs=4e-4)
    assert mean_over_todays(912.5) == approx(sum(ends) / 2, abs=1e-5)


def test_the_convexity_is_what_jensens_inequality_takes_from_a_bond():
    run = market_model([0.0, 365.0], vol=0.1)
    # With the bond to the period's end as numeraire, G is a martingale and ours is G^(1 - f).
    growths = START * np.exp(0.1 * POINTS - 0.005) + 1 - SHIFT
    loss = -math.log(WEIGHTS @ (growths / GROWTH) ** 0.7)
    assert run()(run.model._convexity(2, 365.0, 730 + 0.3 * 365)) == approx(loss, rel=0.02)


def test_a_move_along_the_ray_is_a_move_of_the_first_factor():
    run = market_model([0.0, 200.0, 365.0], factors=2)
    model = run.model
    here = run(0.3, position=0.5)
    there = run(0.3 + 1.5 * 0.7 * np.outer(run.weights, [1, 0]))
    assert here(model.bonds(365.0, 2.0, 1200.0)) == approx(there(model.bonds(365.0, None, 1200.0)))
    moved = model.earned_track(365.0).at(model.graph.const(1.5))
    assert here(moved) == approx(there(model.earned(365.0)))
    between_points = model.earned_track(365.0).at(model.graph.const(0.5))
    assert here(between_points) == approx(here(model.earned(365.0, 1.0)), rel=0.01)
    assert [(x.on_ray, here(x.exposure)) for x in model.drivers] == [(True, 1), (False, 0)]


def test_the_factors_slopes_in_the_decay():
    run = market_model([0.0, 365.0])
    derivation = run.model.derive(run())
    loadings = derivation.values.reshape(4, 4)
    slopes = derivation.by_parameters().reshape(4, 4)
    gaps = abs(np.subtract.outer(range(4), range(4)))
    expected = -gaps * np.exp(-0.2 * gaps)
    assert loadings @ slopes.T + slopes @ loadings.T == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "keys, resets, count, undefined",
    [
        ({"decay": 0}, RESETS[:3], 1, ["lmm.USD.decay"]),
        ({"decay": 0}, RESETS[:2], 1, []),
        ({"decay": 0, "factors": 1}, RESETS, 1, []),
        ({"factors": 9}, RESETS, 4, []),
        ({}, RESETS, 4, []),
    ],
)
def test_the_count_of_factors_and_the_greek_to_the_decay(keys, resets, count, undefined):
    run = market_model([0.0, 365.0], resets, **keys)
    assert len(run.model.drivers) == count
    assert run.model.undefined_greeks(run()) == undefined
    assert np.isfinite(run.model.derive(run()).by_parameters()).all()


@pytest.mark.parametrize(
    "keys, warnings", [({"decay": 0.02}, 0), ({"decay": 3}, 1), ({"decay": 3, "factors": 2}, 0)]
)
def test_too_few_factors_draw_a_warning_unless_they_were_asked_for(keys, warnings):
    run = market_model([0.0, 365.0], [365.0 * k for k in range(31)], **keys)
    assert len(list(run.model.review(run()))) == warnings


def test_a_forward_below_its_shift_is_refused():
    market_model([0.0, 365.0], rate=math.log(1 - 0.0199))
    (problem,) = errors_of(market_model, [0.0, 365.0], rate={"1y": 0, "2y": math.log(0.97) / 2})
    assert problem.message == "the USD forward in 1 years is -3.00%, so it cannot be lognormal"


def test_resets_and_the_rates_that_rules_read():
    run = market_model([0.0, 365.0], tenor="6m")
    assert reset_times(6, run.model.curves, 365) == [0, 181, 365]
    assert reset_times(6, run.model.curves, 366) == [0, 181, 365, 546]
    rates = [(rate.tenor, rate.frequency) for rate in run.model.state_rates()]
    assert rates == [((6, 0), None), ((36, 0), (12, 0))]


HESTON = {"v0": 0.09, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.6}


def variance_of(measure=1, mixing=None, **changes):
    curves, quotes = curves_and_quotes(A={"heston": HESTON | changes})
    mixing = None if mixing is None else curves.graph.const(mixing)
    return heston.Variance("A", curves, measure, mixing), curves, quotes


@pytest.mark.parametrize("dispersion", [1e-4, 0.3, 1.5, 20, 4000])
def test_hestons_next_variance_has_both_moments(dispersion):
    graph = Graph()

    def root(z):
        moments = graph.const(0.04), graph.const(dispersion * 0.04**2)
        return math.sqrt(Known({})(heston._next_variance(*moments, graph.const(z))) / 0.04)

    gamma = root(7.0) - root(6.0)  # it is the square of an affine function, cut off at zero
    beta = root(6.0) - 6 * gamma

    def moment(power):
        def integrand(z):
            return (beta + gamma * z) ** power * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

        return quad(integrand, max(-beta / gamma, -12), 12)[0]

    assert moment(2) == approx(1, rel=3e-5)
    assert moment(4) - moment(2) ** 2 == approx(dispersion, rel=1e-4)
    assert root(-beta / gamma - 0.1) == 0


@pytest.mark.parametrize("measure", [1, -1])
def test_one_step_of_heston_has_the_moments_of_the_square_root_process(measure):
    variance, curves, quotes = variance_of(measure, xi=0.1)
    move = variance.advance(Step(100, 173), curves.quote("z"))
    paths = [Known({**quotes, "z": float(z)}) for z in POINTS]
    after, drift, integral, vol = (
        np.array([known(node) for known in paths]) for node in (variance.now, *move)
    )
    kappa = 1.5 if measure == 1 else 1.5 + 0.6 * 0.1
    theta = 1.5 * 0.04 / kappa

    def mean(t):
        return theta + (0.09 - theta) * math.exp(-kappa * t)

    spread = quad(lambda t: 0.1**2 * mean(t) * math.exp(-2 * kappa * (0.2 - t)), 0, 0.2)[0]
    assert WEIGHTS @ after == approx(mean(0.2), rel=1e-6)
    assert WEIGHTS @ (after - WEIGHTS @ after) ** 2 == approx(spread, rel=1e-5)
    assert WEIGHTS @ integral == approx(quad(mean, 0, 0.2)[0], rel=1e-6)
    # The variance's own equation, solved for the integral of √v dW.
    noise = (after - 0.09 - kappa * (theta * 0.2 - integral)) / 0.1
    assert drift == approx(-0.6 * noise, rel=1e-9)
    assert vol**2 * 0.2 == approx(0.64 * integral)
    usual = quad(lambda t: 0.04 + 0.05 * math.exp(-1.5 * t), 0.2, 0.6)[0] / 0.4
    assert paths[0](variance.usual(Step(73, 219))) == approx(usual)


def test_hestons_drivers_mixing_and_state():
    variance, _, quotes = variance_of(mixing=0.5)
    known = Known(quotes)
    assert known(variance.xi) == approx(0.2501)
    assert known(variance.state()) == approx(math.sqrt(0.0901))
    assert [known(driver.exposure) for driver in variance.drivers] == approx([-0.6, 0.8])
    assert [driver.on_ray for driver in variance.drivers] == [False, True]
    for rho, undefined in ((-1, ["heston.A.rho"]), (0.999999, [])):
        assert variance.undefined_greeks(Known({**quotes, "heston.A.rho": rho})) == undefined


def test_hestons_drift_and_the_depth_of_its_bridge():
    _, curves, quotes = variance_of()
    model = heston.HestonModel(curves.setting.assets[0], curves)
    twin = heston.Variance("A", curves, 1)
    const = curves.graph.const
    known = Known(quotes)
    move = model.advance(Step(0, 73), {model.drivers()[0]: const(0.5)})
    bare = twin.advance(Step(0, 73), const(0.5))
    assert known(move.drift) == approx(known(bare.drift) - known(bare.variance) / 2)
    assert model.spot_driver is model.drivers()[1]
    assert model.usual_vol(known) == approx(0.3)
    # The excursion is √(0.06² + 4 × 0.0016) / 2 = 0.05, and rho × xi × 0.2 years is -0.06.
    for side, variance, ratio in ((1, 0.01, 0.7), (-1, 0.01, 1.3), (1, 0.001, 0.01)):
        depth = model.skewed(const(0.0016), const(variance), const(0.06), side, 0)
        assert known(depth) == approx(0.0016 * ((1 + math.sqrt(ratio)) / 2) ** 2)


def black_scholes(vol):
    curves, quotes = curves_and_quotes(A={"vol": vol})
    model = BlackScholes(curves.setting.assets[0], curves)
    moves = [model.advance(step, {}) for step in between([365.0, 730.0])]
    return model, Known(quotes), moves


def test_black_scholes_steps_by_the_forward_variance():
    model, known, moves = black_scholes({"1y": 0.2, "2y": 0.3})
    assert [*map(known, moves[1])] == approx([-0.07, 0.14, math.sqrt(0.14)])
    assert model.usual_vol(known) == approx(math.sqrt(0.14))
    assert model.key_times() == [365, 730]
    assert model.vol_room(known) == 0.2
    assert not (model.is_still(known) or model.undefined_greeks(known) or [*model.review(known)])
    const = model.graph.const
    assert known(Move(const(1), const(9), const(2)).change(Step(0, 1460), const(3))) == 13


def test_black_scholes_with_little_or_no_forward_variance():
    model, known, _ = black_scholes({"1y": 0.3, "2y": 0.24})
    # The variance stays rising while √2 (0.24 - shift) > 0.3 - shift, so up to 0.095.
    assert model.vol_room(known) == approx(0.06)
    level = known.bumped({"vega.A.2y": 0.3 / math.sqrt(2)})
    assert model.is_still(level) and not [*model.review(level)]
    assert model.undefined_greeks(level) == ("vega.A.1y", "vega.A.2y")
    (problem,) = model.review(known.bumped({"vega.A.2y": 0.2121}))
    assert problem.message == "so shifted, the total variance of A falls up to 2028-01-01"
    model, known, _ = black_scholes(0)
    assert model.is_still(known) and not model.undefined_greeks(known)
