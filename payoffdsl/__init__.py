"""payoffdsl: a term sheet in, a price and unbiased Greeks out.

The names in `__all__` are the public API. Every module is internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from payoffdsl.base.errors import Diagnostic, PayoffError
    from payoffdsl.desk.backtest import Backtest, backtest
    from payoffdsl.desk.book import Book, price_book
    from payoffdsl.desk.calibrate import Calibration, calibrate
    from payoffdsl.desk.calibrate_rates import RateCalibration, calibrate_rates
    from payoffdsl.desk.compare import Comparison, compare
    from payoffdsl.desk.explain import Explanation, explain
    from payoffdsl.desk.ladder import Ladder, ladder
    from payoffdsl.desk.outcomes import Outcomes, outcomes
    from payoffdsl.desk.pnl import Pnl, pnl
    from payoffdsl.desk.price import Valuation, price
    from payoffdsl.desk.quote import Quote, quote
    from payoffdsl.desk.replay import Replay, replay
    from payoffdsl.desk.solve import Solution, solve
    from payoffdsl.desk.status import Standings, status
    from payoffdsl.desk.stress import Stress, stress
    from payoffdsl.desk.surface import SurfaceFit, surface
    from payoffdsl.inputs.markets import Market, load_market, market_from_dict, parse_market
    from payoffdsl.inputs.products import Product, load_product, parse_product
    from payoffdsl.pages.client import client_page
    from payoffdsl.pages.report import report
    from payoffdsl.sampling.estimates import Estimate

__all__ = [
    "Backtest",
    "Book",
    "Calibration",
    "Comparison",
    "Diagnostic",
    "Estimate",
    "Explanation",
    "Ladder",
    "Market",
    "Outcomes",
    "PayoffError",
    "Pnl",
    "Product",
    "Quote",
    "RateCalibration",
    "Replay",
    "Solution",
    "Standings",
    "Stress",
    "SurfaceFit",
    "Valuation",
    "backtest",
    "calibrate",
    "calibrate_rates",
    "client_page",
    "compare",
    "explain",
    "ladder",
    "load_market",
    "load_product",
    "market_from_dict",
    "outcomes",
    "parse_market",
    "parse_product",
    "pnl",
    "price",
    "price_book",
    "quote",
    "replay",
    "report",
    "solve",
    "status",
    "stress",
    "surface",
]

# Imported on first use, so that `payoff check` does not wait for sympy or Matplotlib.
_HOMES = {
    "base.errors": "Diagnostic PayoffError",
    "desk.backtest": "Backtest backtest",
    "desk.book": "Book price_book",
    "desk.calibrate": "Calibration calibrate",
    "desk.calibrate_rates": "RateCalibration calibrate_rates",
    "desk.compare": "Comparison compare",
    "desk.explain": "Explanation explain",
    "desk.ladder": "Ladder ladder",
    "desk.outcomes": "Outcomes outcomes",
    "desk.pnl": "Pnl pnl",
    "desk.price": "Valuation price",
    "desk.quote": "Quote quote",
    "desk.replay": "Replay replay",
    "desk.solve": "Solution solve",
    "desk.status": "Standings status",
    "desk.stress": "Stress stress",
    "desk.surface": "SurfaceFit surface",
    "inputs.markets": "Market load_market market_from_dict parse_market",
    "inputs.products": "Product load_product parse_product",
    "pages.client": "client_page",
    "pages.report": "report",
    "sampling.estimates": "Estimate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"payoffdsl.{module}"), name)
        raise AttributeError(f"module 'payoffdsl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
