"""Fits a model of rates to quoted vols of caplets and swaptions. The fits are in `rate_fits`."""

from __future__ import annotations

import datetime
import math
import pkgutil
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.base.errors import error
from payoffdsl.desk.rate_fits.quoted_options import QuotedOptions, RateFit
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.market.records import MarketData
from payoffdsl.market.specs.registry import rate_calibrations
from payoffdsl.vendors.entries import as_toml

_POOR_FIT = 0.05  # a root-mean-square miss of this fraction of the vols draws a warning


@dataclass(frozen=True)
class FittedOption:
    expiry: datetime.date
    tenor: str
    kind: str  # normal or lognormal
    quoted: float
    fitted: float


def _row(option: FittedOption) -> list[str]:
    scale, unit = (1e4, "bp") if option.kind == "normal" else (100, "%")
    quoted = option.quoted * scale
    fitted = option.fitted * scale
    vols = [f"{quoted:.2f}{unit}", f"{fitted:.2f}{unit}", f"{fitted - quoted:+.2f}"]
    return [str(option.expiry), option.tenor, *vols]


@dataclass(frozen=True)
class RateCalibration(Answer):
    model: str
    currency: str
    parameters: dict[str, Any]  # as the market file has them
    rms_miss: float  # as a fraction of the vols
    quotes: tuple[FittedOption, ...]
    warnings: tuple[str, ...]
    _text: str = field(repr=False, compare=False)

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(quote) for quote in self.quotes]

    def _tables(self) -> list[Table]:
        title = f"{self.model} for {self.currency}"
        header = ["expiry", "tenor", "quoted", "fitted", "miss"]
        rows = [_row(quote) for quote in self.quotes]
        note = f"The misses are {self.rms_miss:.1%} of the vols. In the market, write:"
        return [
            Table(title, header, rows, note, text_columns=(0, 1)),
            Table("", [], [], self._text),
        ]


def _currency_to_fit(market: MarketData, currency: str | None) -> str:
    codes = [code for code, options in market.rate_options.items() if options]
    code = (currency or (codes[0] if len(codes) == 1 else "")).upper()
    if code not in codes:
        hint = "add [swaptions.CCY] or [caplets.CCY]"
        if codes:
            hint = f"those with some are: {', '.join(codes)}"
        raise error(f"name a currency of {market.name} that has caplet or swaption vols", hint=hint)
    return code


def _model_to_fit(market: MarketData, currency: str, model: str | None) -> str:
    sections = list(rate_calibrations())
    if not model:
        spec = market.rate_specs.get(currency)
        return spec.section if spec and spec.calibration else sections[0]
    section = model.replace("-", "_")
    if section not in sections:
        raise error(f"there is no model of rates `{section}`", hint="use " + " or ".join(sections))
    return section


@noting_inputs
def calibrate_rates(
    market: Market, model: str | None = None, *, currency: str | None = None
) -> RateCalibration:
    """`model` is `hull_white` or `lmm`: by default the one in the market, or else the first."""
    data = data_of(market)
    code = _currency_to_fit(data, currency)
    section = _model_to_fit(data, code, model)
    quoted = QuotedOptions(data, code)
    fit: RateFit = pkgutil.resolve_name(rate_calibrations()[section])(quoted)
    miss = math.sqrt(np.mean((fit.vols / quoted.vols - 1) ** 2))
    quotes = []
    for option, vol in zip(quoted.options, fit.vols.tolist(), strict=True):
        kind = "normal" if option.shift is None else "lognormal"
        quotes.append(FittedOption(option.expiry, option.rate.name, kind, option.vol, vol))
    warnings = [item.one_line() for item in data.warnings]
    if miss > _POOR_FIT:
        warnings.append(f"the fit is poor: it misses by {miss:.1%} of the vols")
    text = f"{section}.{code} = {as_toml(fit.parameters)}"
    return RateCalibration(
        section, code, fit.parameters, miss, tuple(quotes), tuple(warnings), text
    )
