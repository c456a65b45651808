"""Quoted vols of caplets and swaptions, to which a model of rates can be fitted."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace

from payoffdsl.base.errors import Collector
from payoffdsl.market.rate_indices import Rate, read_rate, tenor_in
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.raw_quotes import is_gap

_CONVENTIONS = ("index", "frequency", "day_count", "calendar", "roll", "lag")


@dataclass(frozen=True)
class RateOption:
    expiry: datetime.date
    rate: Rate  # named by its tenor
    strike: float | None  # None at the money
    vol: float
    shift: float | None  # None for a normal vol


def read_options(
    currency: str, entry: Entry, is_swaption: bool, today: datetime.date, problems: Collector
) -> list[RateOption]:
    """Swaptions have `tenors`, and a row of vols for each expiry. Caplets have one `tenor`."""
    own = "tenors" if is_swaption else "tenor"
    keys = entry.keys(
        ["kind", "expiries", own, "vols"], ["shift", "strike", *_CONVENTIONS], problems
    )
    if (kind := keys["kind"].text().lower()) not in ("normal", "lognormal"):
        raise keys["kind"].wrong('must be "normal" or "lognormal"')
    shift = keys.get("shift", Entry(0)).number(0, 0.2) if kind == "lognormal" else None
    strike = keys["strike"].number(-0.2, 0.5) if "strike" in keys else None
    expiries, tenors = keys["expiries"].rows(), keys[own].rows() if is_swaption else [keys[own]]
    rows = [row.rows() if is_swaption else [row] for row in keys["vols"].rows()]
    if [*map(len, rows)] != [len(tenors)] * len(expiries):
        raise keys["vols"].wrong(f"must have {len(tenors)} for each of {len(expiries)} expiries")

    def rate(tenor: Entry) -> Rate:
        yearly = {"frequency": "1y"} if is_swaption and tenor_in(tenor)[0] > 12 else {}
        given = {key: keys[key] for key in _CONVENTIONS if key in keys}
        table = {**yearly, **given, "currency": currency, "tenor": tenor}
        return read_rate(str(tenor.value), replace(entry, value=table), problems)[0]

    rates, found = [*map(rate, tenors)], []
    for expiry, row in zip(expiries, rows, strict=True):
        if expiry.date(today) <= today:
            raise expiry.wrong(f"must all be after the market's date, {today}")
        for underlying, vol in (x for x in zip(rates, row, strict=True) if not is_gap(x[1])):
            if not (1e-5 < vol.number() < 0.05 if shift is None else 0.02 < vol.number() < 3):
                hint = 'write a normal vol as "85bp", and a lognormal one as "25%"'
                raise vol.wrong(f"holds {vol.number():g}, which is no {kind} vol", hint)
            found.append(RateOption(expiry.date(today), underlying, strike, vol.number(), shift))
    return found
