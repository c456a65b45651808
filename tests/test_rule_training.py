"""What a rule may read, its training on products with closed forms, and its warnings."""

import datetime
import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import black_call, market, product
from test_rule_fitting import X, Y, above, linear_edge

from payoffdsl.base.recent import RecentFits
from payoffdsl.inputs.binding import bind
from payoffdsl.rights import policy, rule_warnings, training, training_formulas, training_paths
from payoffdsl.rights.rules import edges_of
from payoffdsl.rights.samples import Sample
from payoffdsl.rights.training import Outline, Training
from payoffdsl.rights.training_values import TrainingValues

TO_JULY = 0.25 * math.sqrt(181 / 365)  # deviations of the log level
APRIL_TO_JULY = 0.25 * math.sqrt(91 / 365)


@pytest.fixture(autouse=True)
def few_training_paths(monkeypatch):
    monkeypatch.setattr(training_formulas, "_MOST_PATHS", 2**13)
    monkeypatch.setattr(policy, "_RECENT", RecentFits(32))


def fitted(body, rate=0.0):
    bound = bind(product(body), market(rate), None)
    return bound.compilation.policy, bound.known


def exchange(amount="cash", party="holder", then="A"):
    """In July the party may swap a payment next year for an amount."""
    return f"""
        terms:
            cash = 100
        on 2026-07-01:
            if {party} chooses:
                pay {amount}
                stop
        on 2027-01-01:
            pay {then}
        """


@pytest.mark.parametrize(
    ("party", "sign", "side"), [("holder", 1, "below"), ("issuer", -1, "above")]
)
def test_a_right_to_swap_a_share_for_cash_is_an_option(party, sign, side):
    rules, known = fitted(exchange(party=party), rate=0.04)
    result = rules.training(known)
    strike = 100 * math.exp(-0.04 * 181 / 365)
    option = black_call(100, strike, TO_JULY)
    price = strike + option if party == "holder" else 100 - option
    (threshold,) = result.thresholds
    assert (threshold.date, threshold.party) == (datetime.date(2026, 7, 1), party)
    assert (threshold.side, threshold.line) == (side, 6)
    assert threshold.level == pytest.approx(0, abs=0.006)
    width = 0.04 * TO_JULY * 2 * 0.8  # from the first decile to the last of an even spread
    assert threshold.high - threshold.low == pytest.approx(width, rel=0.15)
    assert result.rules[0].trend == -sign
    assert 0 <= result.shortfall < 0.02
    here, there = rules.rough_prices(known, known.bumped({"term.cash": 101}))
    assert here == pytest.approx(price, abs=0.03)
    assert there - here == pytest.approx(0.5 * strike / 100, abs=0.03)


def test_a_rule_reads_an_earlier_level():
    rules, known = fitted(exchange("0.5 * cash * A at 2026-04-01", then="50 * A"))
    (decision,) = rules.decisions
    assert (len(decision.features), decision.observed, decision.discrete) == (2, 1, set())
    values = TrainingValues(rules._formulas, known)
    july, april = (values.under_the_rules(feature) for feature in decision.features)
    assert np.std(july - april) == pytest.approx(APRIL_TO_JULY, rel=0.01)  # logs, not scaled
    assert april.mean() == pytest.approx(math.log(100) - 0.25**2 * 90 / 365 / 2, abs=1e-3)
    expected = 50 * (100 + black_call(100, 100, APRIL_TO_JULY))
    assert rules.rough_prices(known, known)[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("amount", "then", "features", "discrete"),
    [
        ("A * A / 100", "A", 1, set()),  # nothing but today's level
        ("100", "A at 2026-10-01", 1, set()),  # not yet known
        ("100", "A * A at 2026-04-01 / 100", 2, set()),
        ("100", "A if min(A at 2026-02-01, A at 2026-04-01) < 90 else 101", 2, {1}),
    ],
)
def test_a_rule_reads_what_is_known_and_still_matters(amount, then, features, discrete):
    (decision,) = fitted(exchange(amount, then=then))[0].decisions
    assert (len(decision.features), decision.discrete) == (features, discrete)


def test_a_right_that_sets_a_state_is_explored_and_then_read():
    rules, known = fitted("""
        state locked = 0
        on [2026-04-01, 2026-07-01]:
            if holder chooses:
                locked = A
        on 2027-01-01:
            pay locked
        """)
    first, second = rules.decisions
    assert (len(first.features), len(second.features)) == (1, 2)
    values = TrainingValues(rules._formulas, known)
    (locked,) = values.values(second.features[1:], 1)
    assert ((locked > 0) == values._explored(0)).all()
    # The mean of 0.7 × 0.05^u, for a uniform u.
    assert values._explored(1).mean() == pytest.approx(0.7 * 0.95 / math.log(20), abs=0.015)
    expected = 100 + black_call(100, 100, APRIL_TO_JULY)
    assert rules.training(known).size == pytest.approx(expected, abs=0.05)


def test_later_rights_follow_their_rules_and_earlier_payments_count():
    rules, known = fitted("""
        on [2026-04-01, 2026-07-01]:
            pay 1
            if issuer chooses:
                pay 100
                stop
        on 2027-01-01:
            pay 90
        """)
    assert rules.training(known).rules == (False, False)
    assert rules.training(known).size == pytest.approx(91)
    assert rules.rough_prices(known, known) == pytest.approx((92, 92))


def test_a_bump_of_spot_or_a_term_holds_the_rule_and_one_of_vol_tunes_it():
    rules, known = fitted(exchange())
    start = rules.training(known)
    assert rules.training(known.bumped({"term.cash": 110, "delta.A": 101})) is start
    assert rules.training(known.bumped({"term.cash": 110, "vega.A": 0.26})).thresholds[
        0
    ].level == pytest.approx(math.log(1.1), abs=0.006)


def test_nudged_paths_are_the_first_ones_half_a_deviation_along_the_ray():
    rules, known = fitted(exchange(then="A at 2026-07-01 + 1"))
    (logs,) = TrainingValues(rules._formulas, known).values(rules.decisions[0].features[:1], 0)
    assert len(logs) == 8192 + 1024
    assert logs[8192:] - logs[:1024] == pytest.approx(TO_JULY / 2, abs=1e-5)
    assert len(np.unique(logs[:8192])) > 8000


def test_single_precision_may_lose_a_thousandth_of_a_levels_spread():
    exact = np.array([[-1.0, 1], [500, 500]])
    assert training_paths._is_close(exact + np.array([[0.9e-3], [4e-4]]), exact)
    assert not training_paths._is_close(exact + np.array([[1.1e-3], [0]]), exact)
    assert not training_paths._is_close(exact - np.array([[0], [6e-4]]), exact)


@pytest.mark.parametrize(
    ("slopes", "trend"),
    [
        (0.25, 1),
        (-0.25, -1),
        (0.025, 1),
        (0.015, 0),
        (np.where(Y[:1024] > 2.6, -0.25, 0.25), 1),  # the wrong way on one path in 200
        (np.where(Y[:1024] > 1.7, -0.25, 0.25), 0),  # and on one in 20
        (np.where(Y[:1024] > 1, 0.06, 0.25), 1),
        (np.where(Y[:1024] > 1, 0.04, 0.25), 0),
        (np.where(abs(X[:1024]) > 1, -0.25, 0.25), 1),  # far from the boundary
    ],
)
def test_an_index_has_a_trend_if_it_moves_steadily_along_the_ray(slopes, trend):
    edge = training._with_trend(above(0), [np.append(X, X[:1024] + slopes / 2)])
    assert edge.trend == trend
    assert edge.weights[1] == pytest.approx(1 / abs(np.median(slopes)) if trend else 1, rel=1e-4)


def test_a_threshold_is_given_in_the_worst_or_the_best_performance():
    written = SimpleNamespace(party="issuer", span=SimpleNamespace(line=3))
    decision = SimpleNamespace(levels=2, right=SimpleNamespace(day=None, written=written))
    sample = Sample([X, X + 5], X)
    for pick, level in ((np.minimum, -0.5), (np.maximum, 3.5)):
        (found,) = training._thresholds(decision, linear_edge(-0.5, 1, 0), sample, [1, 2], pick)
        assert (found.low, found.level, found.high) == pytest.approx(
            [level - 0.032, level, level + 0.032], abs=0.002
        )


@pytest.mark.parametrize(
    ("features", "gain", "is_near"),
    [
        (2 * X + 0.29, 0.29, True),
        (2 * X - 0.31, 0, False),
        (2.29 * X, -0.29, True),
        (1.69 * X, 0, False),
        (2 * X, -0.31, False),
    ],
)
def test_a_market_is_near_if_its_gains_and_features_are(features, gain, is_near):
    outline = Outline.of(Sample([2 * X + 1, Y], X + 1))
    assert outline.is_near(Outline.of(Sample([features + 1, Y], X + 1 + gain)), 100) == is_near
    assert not outline.is_near(Outline.of(Sample([X[:0], Y[:0]], X[:0])), 100)


def test_a_rule_changes_shape_only_in_a_far_market_where_that_gains():
    rules, known = fitted(exchange())
    choice = training._Choice(TrainingValues(rules._formulas, known), 0, [math.log(100)])
    assert choice.size == pytest.approx(100, abs=1)
    sample = choice.sample(8192)
    near = Outline.of(sample)
    far = near._replace(gain=near.gain + 1)
    assert choice.adapted(False, near, sample) is False
    assert edges_of(choice.adapted(False, far, sample))
    choice.size = 1.1 * sample.gains.clip(0).mean() / 1e-5
    assert choice.adapted(False, far._replace(gain=1e9), sample) is False


def test_the_shortfall_counts_each_decision_by_the_chance_of_reaching_it():
    reaches = [np.ones(4), np.array([1.0, 0, 0, 1])]
    decisions = [SimpleNamespace(reach=reach) for reach in reaches]
    values = SimpleNamespace(
        formulas=SimpleNamespace(decisions=decisions), under_the_rules=np.array
    )
    losses = {0: ([0, 1], np.array([[1, 3], [-1, -1]])), 1: ([0, 1], np.array([[8, 99], [1, 99]]))}
    assert training._total_shortfall(values, losses) == 2 + 8 / 2  # the second cause is under zero


class Written:
    span = None

    def __init__(self, party):
        self.party = party


def warnings_of(monkeypatch, written, rules, shortfall, notional=None):
    monkeypatch.setattr(rule_warnings, "notional_of", lambda *_: notional)
    fitted_rules = SimpleNamespace(
        decisions=[SimpleNamespace(right=SimpleNamespace(written=x)) for x in written],
        training=lambda known: Training(rules, 0, shortfall, 20, "", ()),
        payoff=None,
    )
    return [x.message for x in rule_warnings.rule_warnings(fitted_rules, None)]


@pytest.mark.parametrize(
    ("parties", "way"), [("issuer", "too high"), ("holder", "too low"), ("issuer holder", "off")]
)
@pytest.mark.parametrize(("notional", "limit"), [(1000, 0.5), (-1000, 0.5), (None, 0.1)])
def test_a_poor_rule_errs_against_its_party(monkeypatch, parties, way, notional, limit):
    written = [Written(party) for party in parties.split()]
    rules = [True] * len(written)
    assert warnings_of(monkeypatch, written, rules, limit, notional) == []
    (message,) = warnings_of(monkeypatch, written, rules, 1.01 * limit, notional)
    assert f"the price {way} by" in message


def test_a_right_is_idle_only_if_it_is_never_used_on_any_date(monkeypatch):
    call, put = Written("issuer"), Written("holder")
    (message,) = warnings_of(monkeypatch, [call, put, call, put], [False, False, True, False], 0)
    assert "does the holder gain" in message
