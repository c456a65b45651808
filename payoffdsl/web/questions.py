"""What the workbench works out only when it is asked to."""

from __future__ import annotations

import base64
import re

from payoffdsl.analysis.coupons import is_named_as_a_coupon
from payoffdsl.answers.answer import Answer, tables_of, workbook_of
from payoffdsl.answers.units import percent_terms
from payoffdsl.base import limits
from payoffdsl.base.text import source_of
from payoffdsl.desk.pnl import pnl
from payoffdsl.desk.price import price
from payoffdsl.desk.quote import quote
from payoffdsl.desk.replay import replay
from payoffdsl.desk.status import status
from payoffdsl.desk.stress import stress
from payoffdsl.inputs.axes import axes_in
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.examples import percentages_in
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.scenarios import scenarios_in
from payoffdsl.pages.client import client_page
from payoffdsl.pages.layout import tables_html, warnings_html
from payoffdsl.product.notional import notional_of
from payoffdsl.product.terms import literal_inputs
from payoffdsl.vendors.entries import parse_toml
from payoffdsl.web.requests import Json, Request

_QUOTE_PATHS_FOR_EACH_PATH = 4  # a quote is sent on, so it gets more paths than a refresh does
_MOST_QUOTE_PATHS = 32_768  # as many as a cell starts with on the command line
_MOST_ROWS = 150  # a longer table is cut in the middle; the workbook has it whole


def usual_entries(product: Product) -> Json:
    """What the forms start with: the coupon, par, and an axis around a barrier."""
    file = tree_of(product)
    payoff = lowered(product)
    numbers = {k.removeprefix("term."): x for k, x in literal_inputs(file).items() if "[" not in k}
    coupons = sorted(filter(is_named_as_a_coupon, numbers), key=lambda name: "coupon" not in name)
    term = next(
        iter([*coupons, *(x for x in numbers if re.search("participation|strike", x))]), None
    )
    patterns = "knock|protect|trigger", "barrier|target|cap|strike", "^(?!notional)"
    others = (x for pattern in patterns for x in numbers if re.search(pattern, x) and x != term)
    axis = ""
    if other := next(others, None):
        scale, sign = (100, "%") if other in percent_terms(file) else (1, "")
        value = float(numbers[other]) * scale
        # A barrier moves by five points, and anything else by a tenth of itself.
        step = 5 if sign and value >= 30 else value / 10
        axis = f"{other}=" + ",".join(f"{value + k * step:.6g}{sign}" for k in (-1, 0, 1))
    is_note = notional_of(payoff, payoff.facts.peek) is not None
    return {"term": term, "price": "100%" if is_note else "0", "axis": axis}


def shown(answer: Answer) -> str:
    return warnings_html(getattr(answer, "warnings", ())) + tables_html(
        tables_of(answer), _MOST_ROWS
    )


def _answered(answer: Answer) -> Json:
    return {"html": shown(answer), "workbook": base64.b64encode(workbook_of(answer)).decode()}


def valuation(request: Request) -> Json:
    product, market, options = request.inputs()
    return _answered(price(product, market, greeks="all", **options))


def quoted(request: Request) -> Json:
    product, market, options = request.inputs()
    options["paths"] = min(_QUOTE_PATHS_FOR_EACH_PATH * (options["paths"] or 0), _MOST_QUOTE_PATHS)
    axes = axes_in([line for line in request.text("axes").split("\n") if line.strip()])
    term = request.text("term")
    target = request.text("price")
    fee = request.text("fee", "0")
    return _answered(quote(product, market, term, target, axes, fee=fee, **options))


def followed(request: Request) -> Json:
    product, market, options = request.inputs()
    return _answered(status(product, market, **options))


def explained(request: Request) -> Json:
    product, market, options = request.inputs()
    return _answered(pnl(product, market, request.market("later"), **options))


def stressed(request: Request) -> Json:
    product, market, options = request.inputs()
    source = source_of(request.text("scenarios"), "scenarios", limits.MARKET_BYTES)
    return _answered(stress(product, market, scenarios_in(parse_toml(source)), **options))


def on_levels(request: Request) -> Json:
    return _answered(replay(request.product(), percentages_in(request.text("levels"))))


def client(request: Request) -> Json:
    return {"html": client_page(request.product())}
