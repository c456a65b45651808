"""What a calibration of rates chooses for itself: the model, tenor, shift and pillars."""

import pytest
from pytest import approx
from support import errors_of, market

import payoffdsl

CAPLETS = {"kind": "lognormal", "tenor": "6m", "expiries": ["1y", "2y"], "vols": [0.3, 0.3]}
LMM = {"lmm": {"USD": {"tenor": "6m", "vol": 0.2, "decay": 0.05, "shift": 0.01}}}


def fitted(model=None, rate=0.03, extra=None, **caplets):
    sections = {"caplets": {"USD": CAPLETS | caplets}, **(extra or {})}
    return payoffdsl.calibrate_rates(market(rate, extra=sections), model)


def test_caplets_give_the_markets_own_model_their_vols_and_leave_its_decay():
    fit = fitted(extra=LMM, shift=0.01)
    assert (fit.model, fit.warnings) == ("lmm", ())
    assert (fit.parameters["shift"], fit.parameters["decay"]) == approx((0.01, 0.05), abs=1e-3)
    assert fit.parameters["vol"] == approx({"2027-01-01": 0.3, "2028-01-01": 0.3}, abs=1e-3)


@pytest.mark.parametrize(
    "rate, quoted, shift", [(0.0101, 0, 0), (0.0099, 0, 0.03), (0.02, 0.04, 0.04)]
)
def test_low_forwards_get_a_shift(rate, quoted, shift):
    parameters = fitted("lmm", rate, shift=quoted).parameters
    assert (parameters["tenor"], parameters["shift"]) == ("6m", shift)


def test_long_swaps_get_pillars_past_the_last_expiry():
    swaptions = {"kind": "normal", "expiries": ["18m"], "tenors": ["5y"], "vols": [["90bp"]]}
    fit = payoffdsl.calibrate_rates(market(extra={"swaptions": {"USD": swaptions}}), "lmm")
    assert list(fit.parameters["vol"]) == ["2027-07-01", "2031-01-01"]
    assert fit.quotes[0].fitted == approx(0.009, rel=1e-4)


def test_a_poor_fit_draws_a_warning():
    fit = fitted(expiries=["1y", "2y", "3y"], vols=[0.3, 0.4, 0.3])
    misses = [(quote.fitted / quote.quoted - 1) ** 2 for quote in fit.quotes]
    assert fit.model == "hull_white"
    assert fit.rms_miss == approx((sum(misses) / 3) ** 0.5)
    assert fit.warnings[0].startswith("the fit is poor")


def test_what_cannot_be_fitted():
    assert errors_of(fitted, "sabr")[0].hint == "use hull_white or lmm"
    assert "is not above zero" in errors_of(fitted, rate=-0.001)[0].message
    assert "larger `shift`" in errors_of(fitted, rate=-0.02, extra=LMM, shift=0.05)[0].hint
