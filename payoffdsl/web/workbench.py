"""What the workbench's page can ask for, and the results that follow each edit."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable

from payoffdsl.answers.answer import tables_of
from payoffdsl.base import limits
from payoffdsl.base.errors import Diagnostic, PayoffError, Span, error
from payoffdsl.base.text import decode, source_of
from payoffdsl.desk.outcomes import outcomes
from payoffdsl.desk.price import price
from payoffdsl.desk.solve import as_written, solve
from payoffdsl.desk.surface import models_table
from payoffdsl.estimate.pricing import Pricing
from payoffdsl.inputs import library
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.pages.layout import tables_html, warnings_html
from payoffdsl.pages.report import diagram_html, headline, main_ladder, outcome_charts, report
from payoffdsl.sampling.estimates import estimate_of
from payoffdsl.sampling.options import Sampling
from payoffdsl.syntax import tree
from payoffdsl.web import questions
from payoffdsl.web.requests import Json, Request

_SETTING = re.compile(
    r'^[ \t]*(?:\[(?P<section>[^]\n]*)\]|(?P<key>"[^"\n]*"|[\w-]+) *= *'
    r'(?P<value>"[^"\n]*"|[-+\d][\w.+-]*))[ \t]*(#.*)?$',
    re.M,
)
_MOST_FIELDS = 200  # in the market's form; any further entries are edited as text


def _range(span: Span) -> Json:
    end = Span(span.source, span.end, span.end)
    return {"start": [span.line - 1, span.column - 1], "end": [end.line - 1, end.column - 1]}


def problem(item: Diagnostic) -> Json:
    location = {"file": item.span.source.name, **_range(item.span)} if item.span else {}
    return {"severity": item.severity, "message": item.message, "hint": item.hint, **location}


def _field(group: str, name: str, span: Span) -> Json:
    return {
        "group": group,
        "name": name,
        "text": span.source.text[span.start : span.end],
        **_range(span),
    }


def _term_fields(product: Product) -> list[Json]:
    return [
        {**_field("", term.name, term.written), "numeric": _is_numeric(term.value)}
        for term in tree_of(product).terms
        if term.written
        and "\n" not in tree_of(product).source.text[term.written.start : term.written.end]
    ]


def _is_numeric(value: tree.Expr) -> bool:
    dated = tree.DateLiteral | tree.PeriodOf | tree.Every
    parts = list(value.walk())
    return any(isinstance(x, tree.Number) for x in parts) and not any(
        isinstance(x, dated) for x in parts
    )


def _market_fields(text: str) -> list[Json]:
    source = source_of(text, "market", limits.MARKET_BYTES)
    section = ""
    fields: list[Json] = []
    for setting in _SETTING.finditer(source.text):
        section = (setting["section"] or section).removeprefix("underlyings.").replace('"', "")
        if setting["key"] and len(fields) < _MOST_FIELDS:
            span = Span(source, *setting.span("value"))
            fields.append(_field(section, setting["key"].strip('"'), span))
    return fields


def check(request: Request) -> Json:
    problems: list[Diagnostic] = []
    answer: Json = {}
    try:
        product = request.product()
        problems += product.warnings
        answer["terms"] = _term_fields(product)
        answer["usual"] = questions.usual_entries(product)
    except PayoffError as cause:
        problems += cause.diagnostics
    try:
        answer["market"] = _market_fields(request.text("market"))
        problems += request.market().warnings
    except PayoffError as cause:
        problems += cause.diagnostics
    return {**answer, "problems": [problem(item) for item in problems]}


def first_price(request: Request) -> Json:
    """Something to see while the Greeks and the charts are worked out."""
    product, market, options = request.inputs(divisor=2)
    pricing = Pricing(bind(product, market, None), Sampling.of(options), "none", check_steps=False)
    estimate = estimate_of(pricing.run().by_scramble["price"])
    return {"panels": {"headline": headline(estimate, product.currency)}}


def figures(request: Request) -> Json:
    product, market, options = request.inputs()
    valuation = price(product, market, **options)
    expected = outcomes(product, market, **options)
    bound = bind(product, market, None)
    panels = {
        "headline": headline(valuation.price, valuation.currency, expected)
        + warnings_html(valuation.warnings),
        "outcome-charts": diagram_html(product, market)
        + outcome_charts(expected, valuation, bound),
        "greeks": tables_html(tables_of(valuation)),
        "models": tables_html([models_table(bound)]),
        "outcomes": tables_html(tables_of(expected)),
    }
    return {"panels": panels, "price": valuation.price.value, "notional": expected.notional}


def ladders(request: Request) -> Json:
    product, market, options = request.inputs(divisor=4)
    by_level, drawn = main_ladder(product, market, options)
    return {"panels": {"ladder-charts": drawn, "ladder": tables_html(tables_of(by_level))}}


def solved(request: Request) -> Json:
    product, market, options = request.inputs()
    term = request.text("term")
    target = request.text("price")
    solution = solve(product, market, term, target, fee=request.text("fee", "0"), **options)
    return {"text": as_written(solution), "html": questions.shown(solution)}


def reported(request: Request) -> Json:
    product, market, options = request.inputs()
    return {"html": report(product, market, **options)}


def decoded(request: Request) -> Json:
    """An opened file's bytes as text, by the same rules as on the command line."""
    try:
        data = base64.b64decode(request.text("bytes"))
    except ValueError:
        raise error("the file did not arrive whole") from None
    return {"text": source_of(decode(data, "the file"), "the file", limits.SHEET_BYTES).text}


def bundled_products(request: Request) -> Json:
    texts = {
        name: [path.read_text(encoding="utf-8") for path in library.paths(name)]
        for name in library.names()
    }
    return {"first": library.DEFAULT, "products": texts}


ACTIONS: dict[str, Callable[[Request], Json]] = {
    "library": bundled_products,
    "decode": decoded,
    "check": check,
    "price": first_price,
    "figures": figures,
    "ladders": ladders,
    "solve": solved,
    "report": reported,
    "client": questions.client,
    "valuation": questions.valuation,
    "quote": questions.quoted,
    "status": questions.followed,
    "pnl": questions.explained,
    "stress": questions.stressed,
    "replay": questions.on_levels,
}
