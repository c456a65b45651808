"""Rates' conventions against QuantLib's own indices, and the tables that describe rates."""

import datetime

import pytest
import QuantLib as ql
from support import TODAY, errors_of

from payoffdsl.base.calendars import from_quantlib, to_quantlib
from payoffdsl.base.errors import Collector
from payoffdsl.market.rate_indices import looks_like_a_rate, read_rate, tenor_in
from payoffdsl.market.rate_options import read_options
from payoffdsl.vendors.entries import Entry

OVERNIGHT = {
    "SOFR": ql.Sofr,
    "ESTR": ql.Estr,
    "SONIA": ql.Sonia,
    "SARON": ql.Saron,
    "TONA": ql.Tonar,
}
YEAR_OF_DAYS = [TODAY + datetime.timedelta(count) for count in range(365)]


def rate_of(value):
    return read_rate("R", Entry(value), Collector())[0]


def refusal(function, *arguments):
    return errors_of(function, *arguments)[0].message


def fixing_days(index):
    return [day for day in YEAR_OF_DAYS if index.isValidFixingDate(to_quantlib(day))]


def assert_has_the_periods_of(rate, day, swap):
    coupons = [ql.as_coupon(flow) for flow in swap.fixedLeg()]
    ends = [from_quantlib(coupon.accrualEndDate()) for coupon in coupons]
    dates, fractions = rate.periods(day)
    assert dates == [from_quantlib(swap.startDate()), *ends]
    assert fractions == pytest.approx([coupon.accrualPeriod() for coupon in coupons], abs=1e-14)


@pytest.mark.parametrize("name", [*OVERNIGHT, "EURIBOR 1W", "EURIBOR 3M", "EURIBOR 12M"])
def test_an_index_has_quantlibs_currency_calendar_lag_and_day_count(name):
    index = OVERNIGHT[name]() if name in OVERNIGHT else ql.Euribor(ql.Period(name.split()[1]))
    rate = rate_of(name)
    assert rate.currency == index.currency().code()
    assert [*filter(rate.calendar.is_business_day, YEAR_OF_DAYS)] == fixing_days(index)
    for day in fixing_days(index):
        start = index.valueDate(to_quantlib(day))
        if name.endswith("M") and index.fixingCalendar().isEndOfMonth(start):
            continue  # QuantLib's Euribor then ends on a month's last day too, and ours does not
        end = index.maturityDate(start)
        dates, fractions = rate.periods(day)
        assert dates == [from_quantlib(start), from_quantlib(end)]
        assert fractions == pytest.approx([index.dayCounter().yearFraction(start, end)], abs=1e-14)


@pytest.mark.parametrize("name", OVERNIGHT)
def test_a_swap_on_an_overnight_index_has_the_periods_of_quantlibs(name):
    index = OVERNIGHT[name]()
    for day in fixing_days(index)[3::20]:
        ql.Settings.instance().evaluationDate = to_quantlib(day)
        swap = ql.MakeOIS(ql.Period("3Y"), index, 0.03, endOfMonth=False)
        assert_has_the_periods_of(rate_of(f"{name} 3Y"), day, swap)


def test_a_euribor_swap_rate_has_the_periods_of_quantlibs():
    index = ql.EuriborSwapIsdaFixA(ql.Period("5Y"))
    for day in fixing_days(index)[3::20]:
        swap = ql.MakeVanillaSwap(
            index.tenor(),
            index.iborIndex(),
            0.03,
            effectiveDate=index.valueDate(to_quantlib(day)),
            fixedLegTenor=index.fixedLegTenor(),
            fixedLegDayCount=index.dayCounter(),
            fixedLegConvention=index.fixedLegConvention(),
        )
        assert_has_the_periods_of(rate_of("EURIBOR 5Y"), day, swap)


def test_an_index_is_a_swap_rate_past_a_year():
    assert rate_of("SOFR 12M").frequency is None
    assert rate_of("SOFR 13M").frequency == (12, 0)
    assert rate_of({"index": "EURIBOR", "tenor": "6m"}) == rate_of("EURIBOR 6M")


@pytest.mark.parametrize("spelling, name", [("€STR", "ESTR"), ("ester", "ESTR"), ("TONAR", "TONA")])
def test_other_spellings_of_an_index(spelling, name):
    assert rate_of(spelling) == rate_of(name)


def test_a_tables_keys_override_its_index_and_a_stub_comes_last():
    table = {"index": "SOFR", "tenor": "14m", "frequency": "6m", "lag": 0, "spread": "10bp"}
    table |= {"roll": "Unadjusted", "day_count": "Act/365F", "currency": "chf"}
    rate, quotes = read_rate("R", Entry(table), Collector())
    dates = [
        datetime.date(*day) for day in [(2026, 1, 2), (2026, 7, 2), (2027, 1, 2), (2027, 3, 2)]
    ]
    assert rate.periods(dates[0]) == (dates, [181 / 365, 184 / 365, 59 / 365])
    assert (rate.currency, quotes) == ("CHF", {rate.spread: 0.001})


def test_a_bare_table_has_no_lag_no_roll_and_counts_365():
    friday, saturday = datetime.date(2026, 1, 2), datetime.date(2026, 1, 3)
    rate = rate_of({"currency": "USD", "tenor": "1d", "calendar": "TARGET"})
    assert rate.periods(friday) == ([friday, saturday], [1 / 365])


def test_a_period_is_never_empty():
    rate = rate_of({"currency": "USD", "tenor": "1d", "day_count": "30/360"})
    assert rate.periods(datetime.date(2026, 1, 30))[1] == [1 / 360]


@pytest.mark.parametrize(
    "key, accepted, refused",
    [
        ("lag", 30, 31),
        ("lag", 0, -1),
        ("lag", 3, 1.5),
        ("spread", 0.2, 0.201),
        ("spread", -0.2, -0.201),
        ("frequency", "2y", "25m"),
        ("frequency", "1m", "30d"),
        ("roll", "preceding", "backwards"),
        ("day_count", "Actual/360", "Act/364"),
        ("index", "SOFR", "LIBOR"),
    ],
)
def test_each_key_of_a_rate_has_its_bounds(key, accepted, refused):
    table = {"currency": "USD", "tenor": "2y"}
    rate_of(table | {key: accepted})
    assert errors_of(rate_of, table | {key: refused})


def test_a_rate_needs_a_currency_and_a_tenor_of_up_to_a_century():
    assert "has no `currency`" in refusal(rate_of, {"tenor": "1y"})
    assert "needs a tenor" in refusal(rate_of, "EURIBOR")
    assert [tenor_in(Entry(text)) for text in ("100y", "36500d")] == [(1200, 0), (0, 36500)]
    for text in ("1201m", "36501d", "0d", "soon"):
        assert "must be a tenor" in refusal(tenor_in, Entry(text))


def test_names_that_look_like_rates():
    assert all(map(looks_like_a_rate, ["USD_SOFR", "cms10y", "Fed Funds"]))
    assert not any(map(looks_like_a_rate, ["SONY", "DAYTONA", "ESTRELLA"]))


CAPLETS = {"kind": "normal", "expiries": ["1y"], "tenor": "6m", "vols": [0.01]}
LOGNORMAL = CAPLETS | {"kind": "Lognormal", "vols": [0.3]}


def options_in(table):
    return read_options("USD", Entry(table), "tenors" in table, TODAY, Collector())


def test_swaptions_are_read_by_expiry_and_tenor_without_their_gaps():
    table = {"kind": "normal", "expiries": ["1y", "2y"], "tenors": ["1y", "13m"], "lag": 2}
    options = options_in(table | {"vols": [["90bp", "80bp"], ["n/a", "70bp"]]})
    assert [(x.expiry.year, x.rate.tenor, x.rate.frequency, x.vol) for x in options] == [
        (2027, (12, 0), None, 0.009),
        (2027, (13, 0), (12, 0), 0.008),
        (2028, (13, 0), (12, 0), 0.007),
    ]
    assert {(x.strike, x.shift, x.rate.lag) for x in options} == {(None, None, 2)}
    (quarterly,) = options_in(
        table | {"tenors": ["2y"], "frequency": "3m", "vols": [[0.01], [None]]}
    )
    assert quarterly.rate.frequency == (3, 0)


def test_a_caplet_has_one_period_and_a_lognormal_vol_a_shift():
    (caplet,) = options_in(LOGNORMAL | {"tenor": "2y", "strike": "4%"})
    assert (caplet.rate.frequency, caplet.strike, caplet.shift) == (None, 0.04, 0)
    assert options_in(LOGNORMAL | {"shift": "1%"})[0].shift == 0.01


@pytest.mark.parametrize(
    "table, key, accepted, refused",
    [
        (CAPLETS, "vols", [0.0499], [0.05]),
        (CAPLETS, "vols", [1.01e-5], [1e-5]),
        (LOGNORMAL, "vols", [0.0201], [0.02]),
        (LOGNORMAL, "vols", [2.99], [3]),
        (LOGNORMAL, "shift", 0.2, 0.201),
        (LOGNORMAL, "shift", 0, -0.001),
        (CAPLETS, "strike", 0.5, 0.501),
        (CAPLETS, "strike", -0.2, -0.201),
        (CAPLETS, "expiries", ["1d"], [TODAY]),
        (CAPLETS, "vols", [0.01], [0.01, 0.01]),
        (CAPLETS, "kind", "NORMAL", "black"),
    ],
)
def test_each_key_of_an_option_has_its_bounds(table, key, accepted, refused):
    assert len(options_in(table | {key: accepted})) == 1
    assert errors_of(options_in, table | {key: refused})
