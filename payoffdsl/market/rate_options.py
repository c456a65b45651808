"""Quoted vols of caplets and swaptions, to which a model of rates can be fitted."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace

from payoffdsl.base.errors import Collector
from payoffdsl.market.rate_indices import LONGEST_TERM_RATE, Rate, read_rate, tenor_in
from payoffdsl.vendors.entries import Entry
from payoffdsl.vendors.raw_quotes import is_gap

_CONVENTIONS = ("index", "frequency", "day_count", "calendar", "roll", "lag")

# Outside these bounds a figure is in the wrong unit, or is a vol of the other kind.
_LEAST_NORMAL_VOL = 1e-5  # a tenth of a basis point
_MOST_NORMAL_VOL = 0.05  # 500 basis points
_LEAST_LOGNORMAL_VOL = 0.02  # above any usual normal vol
_MOST_LOGNORMAL_VOL = 3  # 3% is likelier than 300%
_MOST_SHIFT = 0.2  # usual shifts are a few percent
_LEAST_STRIKE = -0.2  # no shift reaches lower
_MOST_STRIKE = 0.5  # 0.5% is likelier than 50%


@dataclass(frozen=True)
class RateOption:
    """One quoted caplet or swaption."""

    expiry: datetime.date
    rate: Rate  # named by its tenor
    strike: float | None  # None at the money
    vol: float
    shift: float | None  # None for a normal vol


def _checked_vol(entry: Entry, kind: str) -> float:
    vol = entry.number()
    if kind == "normal":
        is_plausible = _LEAST_NORMAL_VOL < vol < _MOST_NORMAL_VOL
    else:
        is_plausible = _LEAST_LOGNORMAL_VOL < vol < _MOST_LOGNORMAL_VOL
    if not is_plausible:
        hint = 'write a normal vol as "85bp", and a lognormal one as "25%"'
        raise entry.wrong(f"holds {vol:g}, which is no {kind} vol", hint)
    return vol


def read_options(
    currency: str, entry: Entry, is_swaption: bool, today: datetime.date, problems: Collector
) -> list[RateOption]:
    """Swaptions have `tenors`, and a row of vols for each expiry. Caplets have one `tenor`."""
    tenor_key = "tenors" if is_swaption else "tenor"
    keys = entry.keys(
        ["kind", "expiries", tenor_key, "vols"], ["shift", "strike", *_CONVENTIONS], problems
    )
    if (kind := keys["kind"].text().lower()) not in ("normal", "lognormal"):
        raise keys["kind"].wrong('must be "normal" or "lognormal"')
    shift = keys.get("shift", Entry(0)).number(0, _MOST_SHIFT) if kind == "lognormal" else None
    strike = keys["strike"].number(_LEAST_STRIKE, _MOST_STRIKE) if "strike" in keys else None
    expiries = keys["expiries"].rows()
    if is_swaption:
        tenors = keys["tenors"].rows()
        rows = [row.rows() for row in keys["vols"].rows()]
    else:
        tenors = [keys["tenor"]]
        rows = [[vol] for vol in keys["vols"].rows()]
    if [*map(len, rows)] != [len(tenors)] * len(expiries):
        raise keys["vols"].wrong(f"must have {len(tenors)} for each of {len(expiries)} expiries")

    def underlying(tenor: Entry) -> Rate:
        table: dict[str, object] = {}
        if is_swaption and tenor_in(tenor)[0] > LONGEST_TERM_RATE:
            table["frequency"] = "1y"
        table |= {key: keys[key] for key in _CONVENTIONS if key in keys}
        table |= {"currency": currency, "tenor": tenor}
        rate, _ = read_rate(str(tenor.value), replace(entry, value=table), problems)
        return rate

    rates = [underlying(tenor) for tenor in tenors]
    options = []
    for expiry, row in zip(expiries, rows, strict=True):
        day = expiry.date(today)
        if day <= today:
            raise expiry.wrong(f"must all be after the market's date, {today}")
        for rate, vol in zip(rates, row, strict=True):
            if not is_gap(vol):
                options.append(RateOption(day, rate, strike, _checked_vol(vol, kind), shift))
    return options
