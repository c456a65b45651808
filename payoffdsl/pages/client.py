"""A short page for the client, made from the product file alone."""

from __future__ import annotations

import datetime
import html
from collections import defaultdict
from collections.abc import Mapping, Sequence

from payoffdsl.analysis.events import events_of
from payoffdsl.analysis.what_if import FlatPaths
from payoffdsl.answers.figures import money, rounded
from payoffdsl.answers.tables import Table
from payoffdsl.base.blas import one_blas_thread
from payoffdsl.charts.payouts import paths_chart
from payoffdsl.desk.diagram import payoff_diagram
from payoffdsl.desk.outlook import barriers_in
from payoffdsl.desk.worked_examples import Example, worked_examples
from payoffdsl.graph.nodes import Node
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.sample_paths import SamplePaths
from payoffdsl.pages.layout import page, tables_html
from payoffdsl.pages.phrases import Phrases, in_words, listed, spaced
from payoffdsl.pages.sentences import Clause, Sentences
from payoffdsl.product.notional import notional_of
from payoffdsl.product.values import Schedule, Watch
from payoffdsl.syntax import tree

# These three keep the page short enough to print. A longer table is cut in the middle.
_MOST_DATES = 48  # rows in the table of dates
_MOST_EXAMPLE_ROWS = 12
_MOST_LEVELS = 4  # underlyings that get a column in a worked example
_SEGMENTS_OF_A_PATH = 12  # in its chart; the worked examples bend at twelfths of the product's life


def _short(day: datetime.date) -> str:
    return f"{day.day} {day:%b %Y}"


def _list(clauses: Sequence[Clause]) -> str:
    items = "".join(f"<li>{html.escape(x.text)}{_list(x.parts)}</li>" for x in clauses)
    return f"<ul>{items}</ul>" if items else ""


def _by_date(words: Phrases) -> list[str]:
    """The terms that have a figure for each date."""
    parts = (x for item in (*words.file.lets, *words.file.blocks) for x in item.walk())
    indexed = {
        x.operand.span.text
        for x in parts
        if isinstance(x, tree.Index) and x.position.span.text == "n"
    }
    return [
        name for name, x in words.terms.items() if name in indexed or isinstance(x, tree.Column)
    ]


def _terms(product: Product, words: Phrases) -> Table:
    rows = [
        ["underlyings" if product.underlyings[1:] else "underlying", ", ".join(product.underlyings)]
    ]
    rows.append(["currency", product.currency])
    for name in words.terms:
        value = words.payoff.terms.get(name)
        is_dates = isinstance(value, list) and not isinstance(value[0], Node)
        if not (isinstance(value, Schedule | Watch) or is_dates):
            label = f"{spaced(name)}, date by date" if name in _by_date(words) else spaced(name)
            rows.append([label, words.term(name)])
    return Table("Terms", ["", ""], rows, text_columns=(0, 1))


def _dates(paths: SamplePaths) -> Table:
    rows = [
        [
            _short(x.date),
            ", ".join(map(_short, x.paid_on)),
            "may end early" if "may end" in x.events else "",
        ]
        for x in events_of(paths.unrun)
    ]
    return Table("Dates", ["observed", "paid", ""], rows, text_columns=(0, 1, 2))


def _level(paths: SamplePaths, example: Example, name: str, day: datetime.date) -> str:
    level = float(example.close(name, day) or 0)
    if name in paths.rates:
        return f"{level:.2%}"
    return f"{level / paths.initial[name]:.1%}" if paths.is_scale_free else rounded(level)


def _example(title: str, example: Example, paths: SamplePaths, notional: float | None) -> Table:
    run = example.run
    names = list(paths.initial)[:_MOST_LEVELS]
    paid: dict[datetime.date, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for payment in (x for x in run.payments if x.amount):
        paid[payment.fixed_on][payment.label] += payment.amount
    rows = [
        [
            _short(day),
            *(_level(paths, example, name, day) for name in names),
            ", ".join(paid[day]) or "nothing",
            money(sum(paid[day].values())),
        ]
        for day in paths.observations
        if day <= example.end
    ]
    verb = "pay" if run.total < 0 else "receive"
    caption = f"A {title} path: you {verb} {run.currency} {money(abs(run.total))} in all"
    if notional:
        caption += f", which is {run.total / notional:.1%} of the notional"
    notes = []
    if example.end < paths.unrun.dates[-1]:
        notes.append(f"It ends early, on {_short(example.end)}.")
    if used := [x for x in example.run.events if x.kind == "right" and x.value]:
        notes.append(f"You use your right on {_short(used[0].date)}.")
    header = ["date", *names, "payment", run.currency]
    return Table(caption, header, rows, " ".join(notes), (0, len(header) - 2))


def _examples_chart(paths: SamplePaths, examples: Mapping[str, Example]) -> str:
    """The three paths of the first underlying, which is the one that does worst."""
    name, initial = next(iter(paths.initial.items()))
    is_rate = name in paths.rates
    unit = 1 if is_rate else initial
    curves = {}
    for label, example in examples.items():
        days = _spread_evenly(paths.start, example.end, _SEGMENTS_OF_A_PATH)
        curves[label] = [(day, float((example.close(name, day) or 0) / unit)) for day in days]
    title = f"Three examples: {name}" if is_rate else f"Three examples: {name}, against its start"
    return paths_chart(title, curves, ticks=_spread_evenly(paths.start, paths.last, 2))


def _spread_evenly(first: datetime.date, last: datetime.date, gaps: int) -> list[datetime.date]:
    return [first + (last - first) * k // gaps for k in range(gaps + 1)]


def _assumptions(paths: SamplePaths) -> str:
    text = "The paths are made up, and are no forecast."
    if paths.is_scale_free and paths.rates != set(paths.initial):
        text += " Levels are shown against their initial ones."
    starts = [
        f"{name} at {f'{float(x):.2%}' if name in paths.rates else rounded(float(x))}"
        for name, x in paths.initial.items()
        if name in paths.rates or not paths.is_scale_free
    ]
    text += f" They start with {listed(starts)}." if starts else ""
    if any(x.written.party == "issuer" for x in paths.unrun.rights):
        text += (
            " The issuer does not use its right in any of them, but may do so when that suits it."
        )
    return text


@one_blas_thread()
def client_page(product: Product) -> str:
    """The page's HTML. It loads nothing, runs no script, and has no price and no Greeks."""
    paths = SamplePaths(product)
    sentences = Sentences(tree_of(product), paths.unrun)
    flat = FlatPaths(paths.struck(), paths.initial, paths.rates)
    blocks = "".join(f"<h3>{html.escape(x.text)}</h3>{_list(x.parts)}" for x in sentences.blocks())
    examples = worked_examples(paths)
    notional = notional_of(paths.unrun, paths.unrun.facts.peek, examples["middling"].run.total)
    diagram = payoff_diagram(flat, barriers_in(product, flat))
    return page(
        "client.html",
        product,
        f"until {in_words(paths.unrun.dates[-1])}",
        blocks=blocks,
        definitions=" ".join(html.escape(text) for text in sentences.definitions()),
        terms=tables_html([_terms(product, sentences.words)]),
        dates=tables_html([_dates(paths)], _MOST_DATES),
        diagram=diagram.html(product.currency, "their initial levels"),
        paths=_examples_chart(paths, examples),
        assumptions=html.escape(_assumptions(paths)),
        examples=tables_html(
            [_example(k, x, paths, notional) for k, x in examples.items()], _MOST_EXAMPLE_ROWS
        ),
    )
