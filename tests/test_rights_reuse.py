"""What exercise rules reuse, and that reusing it changes no answer."""

import numpy as np
import pytest
from support import assert_close, market, product
from test_rights import GRID, ending, note, on_a_grid

import payoffdsl
from payoffdsl.base.recent import RecentFits
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import compiler_of
from payoffdsl.rights import policy, training_formulas, training_paths


def callable_note():
    return note(ending("issuer chooses"), "min(level over days) < 60%")


def forget(monkeypatch, room=1e7):
    monkeypatch.setattr(policy, "_RECENT", RecentFits(32))
    for name in ("_LEVELS", "_NORMALS"):
        monkeypatch.setattr(training_paths, name, training_paths._Latest(room))


@pytest.fixture
def work(monkeypatch):
    """Counts what is done from a clean start, on few training paths."""
    forget(monkeypatch)
    monkeypatch.setattr(training_formulas, "_MOST_PATHS", 2**15)
    counts = {"drawn": 0, "simulated": 0}

    def counting(name, blocks):
        def counted(*given):
            counts[name] += 1
            yield from blocks(*given)

        return counted

    paths = training_paths.TrainingPaths
    monkeypatch.setattr(training_paths, "_drawn", counting("drawn", training_paths._drawn))
    monkeypatch.setattr(paths, "_simulated", counting("simulated", paths._simulated))
    return counts


def test_a_quote_simulates_once_and_prices_each_cell_once(work, monkeypatch):
    priced, sums = [], Pricing.sums

    def counted(pricing, task):
        priced.append(task.counted.sum())
        return sums(pricing, task)

    monkeypatch.setattr(Pricing, "sums", counted)
    callable1 = product("""
        terms:
            coupon = 1
            barrier = 70
        on every 3 months after 2026-01-01 until 2027-01-01:
            pay coupon
            if not last and issuer chooses:
                pay 100
                stop
        on 2027-01-01:
            pay 100 if A > barrier else A
        """)
    axes = {"barrier": [70, 72]}
    cells = payoffdsl.quote(callable1, market(), "coupon", 99, axes, paths=32768).cells
    assert work == {"drawn": 1, "simulated": 1}
    assert sum(priced) < 2 * 32768 * 1.25
    assert compiler_of(callable1).compilations == 1
    solved = callable1.with_terms({"coupon": cells[1].value, "barrier": 72})
    assert_close(payoffdsl.price(solved, market(), greeks="none").price, 99, slack=0.02)


def test_a_ladder_in_a_term_simulates_once(work):
    payoffdsl.ladder(callable_note(), market(), {"coupon": [2, 3]}, paths=64)
    assert work["simulated"] == 1


def test_small_moves_keep_the_kernel_and_the_normals(work):
    subject = callable_note()
    payoffdsl.ladder(subject, market(), {"vol": [-0.002, 0.001, 0.002]}, paths=64)
    assert compiler_of(subject).compilations == 1
    assert work["drawn"] <= 2 < work["simulated"]


def test_a_large_move_gets_a_rule_that_is_right_for_it(work):
    """At a rate of 18% it is hardly worth calling, so most rules have no edge to tune."""
    (rung,) = payoffdsl.ladder(callable_note(), market(0.18), {"rates": [-0.15]}).rungs
    assert_close(rung.price, np.interp(0, GRID, on_a_grid()), slack=0.02)


def test_no_answer_depends_on_what_was_kept(work, monkeypatch):
    def asked():
        subject = callable_note().with_terms({"coupon": 3})
        return payoffdsl.ladder(subject, market(), {"vol": [0.01]}, paths=256).rungs[0].price

    payoffdsl.ladder(callable_note(), market(), {"vol": [0.02, 0.01]}, paths=64)
    after_others = asked()
    forget(monkeypatch, room=0)
    assert asked() == after_others
    assert not training_paths._LEVELS._kept


def test_paths_take_double_precision_where_single_would_cancel(work):
    bound = bind(callable_note(), market(), None)
    compilation = bound.compilation
    level = compilation.policy.decisions[0].right.choice.args[0]
    cancelling = (level + 1e12).max(1) - 1e12
    paths = training_paths.TrainingPaths([level, cancelling], compilation.simulation, [0])
    for levels, again in paths.blocks(bound.known, 8192, keep_normals=False)[1]:
        assert again == pytest.approx(levels, abs=1e-3)
