"""One self-contained HTML page about a product."""

from __future__ import annotations

import html
import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Unpack

from payoffdsl.analysis.events import events_of
from payoffdsl.answers import units
from payoffdsl.answers.answer import inputs_of, tables_of
from payoffdsl.answers.figures import amount, digits, percent
from payoffdsl.answers.status import status_tables
from payoffdsl.answers.tables import Table
from payoffdsl.base.blas import one_blas_thread
from payoffdsl.base.errors import Collector
from payoffdsl.base.identity import version
from payoffdsl.charts.boundary import boundary_chart
from payoffdsl.charts.ladders import LadderCurve, ladder_chart
from payoffdsl.charts.payouts import endings_chart, payout_chart
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.diagram import payoff_diagram
from payoffdsl.desk.ladder import VOLS, Ladder, axis_around, ladder
from payoffdsl.desk.moving import Mover
from payoffdsl.desk.outcomes import Outcomes, outcomes
from payoffdsl.desk.outlook import barriers_in, flat_paths
from payoffdsl.desk.price import Valuation, price
from payoffdsl.desk.surface import fits_in, models_table, smile_charts
from payoffdsl.engines.choice import ENGINES
from payoffdsl.inputs.binding import bind, lowered, spots_of
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.records import MarketData
from payoffdsl.pages.layout import page, tables_html, warnings_html
from payoffdsl.pages.phrases import Phrases, in_words, spaced
from payoffdsl.product.payoff import Payoff
from payoffdsl.sampling.estimates import Estimate
from payoffdsl.sampling.options import Options

_PATHS_FOR_EACH_LADDER_PATH = 4  # ladders are a dozen more pricings, and only their shape matters
_FEWEST_LADDER_PATHS = 1024  # below which noise would hide that shape
_MOST_DATED_ROWS = 24  # in the calendar and the calls; a longer table is cut in the middle


def headline(price: Estimate, currency: str, expected: Outcomes | None = None) -> str:
    value, stderr = digits(price)
    cards = [(f"Price, {currency}", value, f"± {stderr} std. error")]
    if expected:
        if expected.calls:
            cards.append(("Early call", percent(expected.early_call_chance.value), "risk-neutral"))
        if expected.notional is not None and expected.loss_chance:
            loss = percent(expected.loss_chance.value)
            cards.append((f"Loss on {amount(expected.notional)}", loss, "risk-neutral"))
        cards.append(("Expected life", f"{expected.expected_life.value:.2f} years", "risk-neutral"))
    card = '<div class="card"><span>{}</span><strong>{}</strong><small>{}</small></div>'
    return (
        '<div class="cards">' + "".join(card.format(*map(html.escape, x)) for x in cards) + "</div>"
    )


def _terms(product: Product, unrun: Payoff) -> Table:
    words = Phrases(tree_of(product), unrun)
    rows = [[spaced(name), words.term(name)] for name in words.terms]
    return Table("Terms", ["term", "value"], rows, text_columns=(0, 1))


def _calendar(unrun: Payoff) -> Table:
    rows = [
        [str(x.date), ", ".join(x.events), ", ".join(map(str, x.paid_on))] for x in events_of(unrun)
    ]
    header = ["observed", "what may happen", "paid"]
    return Table("Calendar of events", header, rows, text_columns=(0, 1, 2))


def _market(bound: Bound) -> Table:
    setting = bound.compilation.setting
    quotes = bound.quotes
    names = {"delta": "spot", "vega": "vol", "rho": "rate", "dividend": "dividend yield"}
    rows = []
    greeks = setting.greeks(quotes)
    for key, parts in greeks.items():
        kind, _, subject = key.partition(".")
        values = [quotes[name] for name in parts]
        if (
            units.is_bucket(key, greeks)
            or (kind == "vega" and not all(name.startswith("vega.") for name in parts))
            or not any(values)
        ):
            continue
        texts = [
            f"{100 * x:.6g}%" if kind in ("vega", "rho", "dividend", "fx") else amount(x)
            for x in sorted(values)
        ]
        rows.append(
            [
                f"{names.get(kind, kind)} {subject}",
                " to ".join(dict.fromkeys((texts[0], texts[-1]))),
            ]
        )
    return Table(f"Market on {setting.date}", ["", "value"], rows)


def _provenance(valuation: Valuation) -> Table:
    packages = [
        "numpy",
        "scipy",
        "QuantLib",
        "sympy",
        *ENGINES[valuation.engine],
    ]
    versions = [
        f"Python {platform.python_version()}",
        f"payoffdsl {version()}",
        *(f"{x} {metadata.version(x)}" for x in packages),
    ]
    rows = [[name, str(value)] for name, value in inputs_of(valuation).rows]
    rows.append(["versions", ", ".join(versions)])
    note = "Hashes are of the text in UTF-8, with Unix line ends. The market's covers its files."
    return Table("", ["", ""], rows, note, (0, 1))


def diagram_html(product: Product, market: Market) -> str:
    paths = flat_paths(product, data_of(market))
    diagram = payoff_diagram(paths, barriers_in(product, paths))
    return diagram.html(product.currency, "today's levels")


def outcome_charts(expected: Outcomes, valuation: Valuation, bound: Bound) -> str:
    """The charts of the total payout, of when the product ends, and of any exercise boundary."""
    payout = expected.payout
    maturity = bound.compilation.payoff.dates[-1]
    early = {call.date: call.chance.value for call in expected.calls if call.date < maturity}
    return (
        payout_chart(payout.edges, payout.chances, expected.notional, expected.currency)
        + endings_chart(early, maturity, 1 - expected.early_call_chance.value)
        + boundary_chart(valuation.rights)
    )


def _ladder_charts(
    by_level: Ladder, spots: Mapping[str, float], barriers: Mapping[float, str]
) -> str:
    """The price and the deltas along a ladder in spot; or with no spots, the price and rho."""
    ((axis, points),) = by_level.axes.items()

    def greek(kind: str, name: str, scale: float) -> LadderCurve:
        return LadderCurve(name, [rung.greeks[f"{kind}.{name}"] for rung in by_level.rungs], scale)

    if spots:
        xlabel = "all spots, against today's"
        title = f"Delta, {by_level.currency} per 1% of today's spot"
        slopes = [greek("delta", name, spot / 100) for name, spot in spots.items()]
    else:
        code = axis.partition(".")[2]
        xlabel = f"shift of all {code} rates"
        title = f"Rho, {by_level.currency} per basis point"
        slopes = [greek("rho", code, 1e-4)]
    prices = LadderCurve("price", [rung.price for rung in by_level.rungs], 1.0)
    price_chart = ladder_chart(f"Price, {by_level.currency}", xlabel, points, [prices], barriers)
    return price_chart + ladder_chart(title, xlabel, points, slopes, barriers)


def main_ladder(product: Product, market: Market, options: Options) -> tuple[Ladder, str]:
    """A ladder in spot, or in rates for a product on rates alone, and its charts as HTML."""
    name, points, marks = axis_around(product, market)
    if name != "spot":  # a lognormal forward cannot be shifted below its floor
        mover = Mover(product, data_of(market), options.get("steps"))
        points = [
            x for x in points if x >= 0 or _binds(product, mover.moved({name: x}).market, options)
        ]
    by_level = ladder(product, market, {name: points}, **options)
    return by_level, _ladder_charts(by_level, spots_of(product, market), marks)


def _binds(product: Product, market: MarketData, options: Options) -> bool:
    with Collector():
        return bool(bind(product, market, options.get("steps")))
    return False


@one_blas_thread()
def report(product: Product, market: Market, **options: Unpack[Options]) -> str:
    """The page's HTML. It loads nothing and runs no script."""
    valuation = price(product, market, **options)
    expected = outcomes(product, market, **options)
    bound = bind(product, market, options.get("steps"))
    fewest = min(valuation.paths, _FEWEST_LADDER_PATHS)
    ladder_paths = max(valuation.paths // _PATHS_FOR_EACH_LADDER_PATH, fewest)
    fewer: Options = {**options, "paths": ladder_paths}
    by_level, ladder_charts = main_ladder(product, market, fewer)
    ladders = tables_of(by_level)
    if rooms := [x.vol_room(bound.known) for x in bound.compilation.simulation.models.values()]:
        shifts = [x for x in VOLS if x >= -min(rooms) / 2]  # well clear of a vol of zero
        ladders += tables_of(ladder(product, market, {"vol": shifts}, **fewer))
    summary, *details = tables_of(expected)
    unrun = lowered(product)
    return page(
        "report.html",
        product,
        f"valued on {in_words(market.date)}",
        headline=headline(valuation.price, valuation.currency, expected),
        warnings=warnings_html(valuation.warnings),
        terms=tables_html(
            [_terms(product, unrun), _market(bound), *status_tables(valuation.status)]
        ),
        models=tables_html([replace(models_table(bound), title="")]),
        smiles=smile_charts(fits_in(bound)),
        calendar=tables_html([_calendar(unrun)], _MOST_DATED_ROWS),
        diagram=diagram_html(product, market),
        outcome_charts=outcome_charts(expected, valuation, bound),
        outcomes=tables_html([summary, *details[:-1]], _MOST_DATED_ROWS),
        flows=tables_html(details[-1:]),
        greeks=tables_html([tables_of(valuation)[0]]),
        ladder_charts=ladder_charts,
        ladders=tables_html(ladders),
        provenance=tables_html([_provenance(valuation)]),
        source=html.escape(tree_of(product).source.text),
    )
