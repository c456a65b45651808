"""Both sides of each threshold at which a surface is refused or warned of."""

import datetime
import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import errors_of

from payoffdsl.fitting.quotes import Quality, Smile
from payoffdsl.market.records import Surface
from payoffdsl.models import fit_checks

JULY = datetime.date(2026, 7, 1)
DECEMBER = datetime.date(2026, 12, 1)
SURFACE = Surface("vol.A", (JULY, DECEMBER), ((80.0, 100.0, 120.0), (70.0, 100.0, 130.0)))
ONE_EXPIRY = Surface("vol.A", (JULY,), ((100.0,),))


def told(sizes, below_zero=0.0, fitted=0.3):
    sizes = np.array(sizes)
    quality = Quality(np.full(6, 0.2), np.full(6, fitted), np.ones(6), sizes, sizes > 0)
    fit = SimpleNamespace(quality=quality, worth_below_zero=below_zero)
    return list(fit_checks.misses("A", SURFACE, fit))


@pytest.mark.parametrize(
    ("good", "bad"),
    [((1e-9, 0.2), (0.0, 0.2)), ((9e99, 0.2), (1e100, 0.2)), ((100, 4.99), (100, 5.01))],
)
def test_an_impossible_forward_or_vol_is_refused(good, bad):
    def check(forward, vol):
        fit_checks.check_forwards("A", ONE_EXPIRY, [Smile(4.0, (100.0,), (vol,), forward)])

    check(*good)
    assert "no local vol gives A a forward of" in errors_of(check, *bad)[0].message


def test_over_a_third_of_the_quotes_missed_by_over_a_quarter_is_an_error():
    assert {x.severity for x in told([0.9, 0.9, 0.25, 0, 0, 0])} == {"warning"}
    (refusal,) = told([0.9, 0.9, 0.251, 0, 0, 0], below_zero=1.0)
    assert refusal.severity == "error"
    assert "misses 3 of 6 quotes" in refusal.message


def test_the_four_worst_quotes_are_named_and_the_rest_counted():
    assert len(told([0.1, 0.2, 0.15, 0.12, 0, 0])) == 4
    *named, rest = told([0.1, 0.2, 0.15, 0.12, 0.06, 0])
    assert [x.message.partition("expiry ")[2] for x in named] == [
        "2026-07-01, strike 100: 30.00% for 20.00%",
        "2026-07-01, strike 120: 30.00% for 20.00%",
        "2026-12-01, strike 70: 30.00% for 20.00%",
        "2026-07-01, strike 80: 30.00% for 20.00%",
    ]
    assert "misses 1 more" in rest.message
    assert "next to no price for" in told([0.1, 0, 0, 0, 0, 0], fitted=math.nan)[0].message


def test_a_put_at_zero_is_told_above_two_basis_points():
    assert told([0] * 6, below_zero=2e-4) == []
    assert len(told([0] * 6, below_zero=2.01e-4)) == 1
    assert "off by 35bp" in told([0] * 6, below_zero=0.0035)[0].hint


@pytest.mark.parametrize(
    ("day", "is_told"), [(39.9, True), (40, False), (500, False), (500.1, True)]
)
def test_a_day_far_from_the_expiries_is_told(day, is_told):
    assert bool(list(fit_checks.beyond_expiries("A", SURFACE, [200, 400], day))) == is_told


def test_the_expiries_are_named_as_a_range_or_as_one_day():
    for surface, quoted in ((SURFACE, "2026-07-01 to 2026-12-01"), (ONE_EXPIRY, "2026-07-01")):
        ((message, _),) = fit_checks.beyond_expiries("A", surface, [200], 900)
        assert message.endswith(f"for A: {quoted}")


def beyond(years, barrier):
    smiles = (
        Smile(1.0, (80.0, 110.0), (0.5, 0.5), 100.0),
        Smile(5.0, (90.0, 120.0), (0.2, 0.1), 105.0),
        Smile(9.0, (10.0, 900.0), (0.5, 0.5), 100.0),
    )
    messages = fit_checks.beyond_strikes("A", SimpleNamespace(smiles=smiles), years, barrier)
    return [message.rpartition(": ")[2] for message, _ in messages]


@pytest.mark.parametrize(
    ("level", "deviations", "is_told"),
    [
        (80, -0.49, False),
        (80, -0.51, True),
        (120, 0.49, False),
        (120, 0.51, True),
        (105, -3.99, True),
        (105, -4.01, False),
        (105, 3.99, True),
        (105, 4.01, False),
    ],
)
def test_a_barrier_is_told_if_far_from_the_strikes_but_within_reach(level, deviations, is_told):
    deviation = 0.4 if deviations < 0 else 0.2  # of each wing, over four years
    expected = ["80 to 120"] if is_told else []
    assert beyond(4.0, level * math.exp(deviations * deviation)) == expected


def test_up_to_the_first_expiry_only_its_strikes_count():
    assert beyond(0.5, 50) == beyond(1.0, 50) == ["80 to 110"]
