"""One self-contained HTML page about a product."""

from __future__ import annotations

import html
import platform
import string
from collections import defaultdict
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Unpack

from payoffdsl.answers import units
from payoffdsl.answers.answer import tables_of
from payoffdsl.answers.figures import amount, digits, percent, shown
from payoffdsl.answers.rights import boundary_chart
from payoffdsl.answers.status import status_tables
from payoffdsl.answers.tables import Table
from payoffdsl.base.identity import digest
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.diagram import payoff_diagram
from payoffdsl.desk.ladder import SPOTS, VOLS, ladder
from payoffdsl.desk.outcomes import Outcomes, outcomes
from payoffdsl.desk.price import Valuation, price
from payoffdsl.desk.surface import fits_in, models_table, smile_charts
from payoffdsl.engines.choice import ENGINES
from payoffdsl.inputs.binding import bind, spots_of
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product, overrides_of, tree_of
from payoffdsl.pages import charts
from payoffdsl.product import checking
from payoffdsl.product.payoff import History
from payoffdsl.product.status import plain
from payoffdsl.sampling.estimates import Estimate
from payoffdsl.sampling.options import Options

ASSETS = Path(__file__).parent / "assets"
_MOST_ROWS = 60


def tables_html(tables: Iterable[Table]) -> str:
    """A daily product's tables are cut in the middle."""

    def short(table: Table) -> Table:
        rows, half = list(table.rows), _MOST_ROWS // 3
        gap = [f"… {len(rows) - 2 * half} more", *[""] * (len(table.header) - 1)]
        rows = [*rows[:half], gap, *rows[-half:]] if len(rows) > _MOST_ROWS else rows
        return Table(table.title, table.header, rows, table.note, table.text_columns)

    return "".join(short(table).html() for table in tables)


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


def _terms(product: Product, bound: Bound) -> Table:
    percents, rows = units.percent_terms(tree_of(product)), []
    for name, value in bound.compilation.payoff.terms.items():
        found = plain(value, bound.known)
        entries = found if isinstance(found, list) else [found]
        texts = [
            f"{100 * x:.8g}%" if name in percents and isinstance(x, float) else shown(x)
            for x in entries
        ]
        is_long = len(texts) > (2 if isinstance(entries[0], str) else 24)
        rows.append(
            [
                name.replace("_", " "),
                f"{len(texts)}, from {texts[0]} to {texts[-1]}" if is_long else ", ".join(texts),
            ]
        )
    return Table("Terms", ["term", "value"], rows, text_columns=(0, 1))


def _calendar(product: Product) -> Table:
    payoff = checking.lower(tree_of(product), History())
    events: dict[str, dict[str, None]] = defaultdict(dict)
    paid: dict[str, dict[str, None]] = defaultdict(dict)
    for flow in payoff.flows:
        events[str(flow.decided)][flow.label] = paid[str(flow.decided)][str(flow.paid)] = None
    for right in payoff.rights:
        events[str(right.day)][f"{right.written.party} chooses"] = None
    for ending in payoff.endings:
        events[str(ending.day)]["may end"] = None
    rows = [[day, ", ".join(events[day]), ", ".join(paid[day])] for day in sorted(events)]
    return Table(
        "Calendar of events", ["observed", "what may happen", "paid"], rows, text_columns=(0, 1, 2)
    )


def _market(bound: Bound) -> Table:
    setting = bound.compilation.setting
    quotes = bound.quotes
    names = {"delta": "spot", "vega": "vol", "rho": "rate", "dividend": "dividend yield"}
    rows = []
    for key, parts in (found := setting.greeks(quotes)).items():
        kind, _, subject = key.partition(".")
        values = [quotes[name] for name in parts]
        if (
            units.is_bucket(key, found)
            or (kind == "vega" and f"heston.{subject}.v0" in parts)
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


def _provenance(product: Product, market: Market, valuation: Valuation, steps: int | None) -> Table:
    packages = [
        "payoffdsl",
        "numpy",
        "scipy",
        "QuantLib",
        "sympy",
        *ENGINES[valuation.engine],
    ]
    versions = [
        f"Python {platform.python_version()}",
        *(f"{x} {metadata.version(x)}" for x in packages),
    ]
    rows = [
        [
            f"product {Path(tree_of(product).source.name).name}",
            "SHA-256 " + digest(tree_of(product).source.text),
        ],
        [f"market {Path(data_of(market).name).name}", "SHA-256 " + fingerprint_of(market)],
        [
            "terms set",
            ", ".join(f"{name} = {text}" for name, text in overrides_of(product).items()) or "none",
        ],
        ["seed", str(valuation.seed)],
        ["paths", str(valuation.paths)],
        ["engine", valuation.engine],
        ["steps a year", str(steps or "default")],
        ["versions", ", ".join(versions)],
    ]
    note = "Hashes are of the text in UTF-8, with Unix line ends. The market's covers its files."
    return Table("", ["", ""], rows, note, (0, 1))


def report(product: Product, market: Market, **options: Unpack[Options]) -> str:
    """The page's HTML. It loads nothing and runs no script."""
    valuation = price(product, market, **options)
    expected = outcomes(product, market, **options)
    bound = bind(product, market, options.get("steps"))
    room = min(
        model.vol_room(bound.known) for model in bound.compilation.simulation.models.values()
    )
    fewer: Options = {**options, "paths": max(valuation.paths // 4, min(valuation.paths, 1024))}
    by_spot = ladder(product, market, {"spot": SPOTS}, **fewer)
    by_vol = ladder(product, market, {"vol": [x for x in VOLS if x >= -room / 2]}, **fewer)
    summary, *details = tables_of(expected)
    notes = "".join(f"<li>{html.escape(text)}</li>" for text in valuation.warnings)
    return string.Template((ASSETS / "report.html").read_text(encoding="utf-8")).substitute(
        style=(ASSETS / "tables.css").read_text(encoding="utf-8"),
        title=html.escape(product.name),
        subtitle=html.escape(
            f"{', '.join(product.underlyings)} · {product.currency} · "
            f"valued on {market.date.day} {market.date:%B %Y}"
        ),
        headline=headline(valuation.price, valuation.currency, expected),
        warnings=f'<ul class="warnings">{notes}</ul>' if notes else "",
        terms=tables_html(
            [_terms(product, bound), _market(bound), *status_tables(valuation.status)]
        ),
        models=tables_html([models_table(bound)]),
        smiles=smile_charts(fits_in(bound)),
        calendar=tables_html([_calendar(product)]),
        diagram=charts.payoff_chart(
            payoff_diagram(product, market, options.get("steps")), product.currency
        ),
        outcome_charts=charts.payout_chart(expected)
        + charts.calls_chart(expected)
        + boundary_chart(valuation.rights),
        outcomes=tables_html([summary, *details[:-1]]),
        flows=tables_html(details[-1:]),
        greeks=tables_html([tables_of(valuation)[0]]),
        ladder_charts="".join(charts.ladder_charts(by_spot, spots_of(product, market))),
        ladders=tables_html([*tables_of(by_spot), *tables_of(by_vol)]),
        provenance=tables_html([_provenance(product, market, valuation, options.get("steps"))]),
        source=html.escape(tree_of(product).source.text),
    )
