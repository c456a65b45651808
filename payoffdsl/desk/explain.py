"""Lists a product's indicators, and splits each Greek among them."""

from __future__ import annotations

import datetime
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import sympy

from payoffdsl.answers import units
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import digits, with_error
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.rights import Rights, boundary_tables, rights_of
from payoffdsl.answers.tables import Table
from payoffdsl.base.errors import Span
from payoffdsl.compiler.cache import Bound
from payoffdsl.compiler.compilation import Compilation
from payoffdsl.estimate.attribution import attribute
from payoffdsl.graph.nodes import JUMP, LEVEL, Node
from payoffdsl.graph.ops import Op
from payoffdsl.graph.walk import leaves, postorder
from payoffdsl.inputs.binding import bind
from payoffdsl.inputs.markets import Market, data_of, market_from_dict
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.jumps.boundaries import Boundaries, boundaries_of
from payoffdsl.jumps.rounding import without_fine_steps
from payoffdsl.jumps.symbolic import symbolic
from payoffdsl.market.records import Curve
from payoffdsl.product import checking
from payoffdsl.product.payoff import History
from payoffdsl.sampling.estimates import Estimate, estimate_of
from payoffdsl.sampling.options import Options, Sampling

_NOTATION = (
    "A comparison changes where g = 0. Formulas are for the first date, t. Under Black-Scholes "
    "A(t) = S·exp((r − q − σ²/2)·t + σ·(w + c·u)), where u is the position on the ray."
)
_MOST_DATES_LISTED = 12  # a barrier with more dates shows only its total; JSON and CSV have them


@dataclass(frozen=True)
class Indicator:
    """A comparison in the file, for one set of underlyings, over all its dates."""

    line: int
    source: str
    dates: tuple[datetime.date, ...]
    method: str
    g: str | None  # None where it is too long to be of use
    root: str | None
    derivatives: dict[str, str]  # ∂g/∂θ, by the name of θ's Greek


@dataclass(frozen=True)
class BoundaryTerm:
    line: int
    source: str
    total: Estimate
    by_date: dict[datetime.date, Estimate]


@dataclass(frozen=True)
class Split:
    """One Greek, as its pathwise part plus a boundary term for each barrier."""

    total: Estimate
    pathwise: Estimate
    boundary: Estimate
    barriers: tuple[BoundaryTerm, ...]


@dataclass(frozen=True)
class Explanation(Answer):
    indicators: tuple[Indicator, ...]
    roots: int  # left on the ray once monotone combinations are merged
    greeks: dict[str, Split]  # empty without a market
    warnings: tuple[str, ...]
    rights: Rights | None  # None without a market
    _spots: dict[str, float] = field(repr=False, compare=False)

    def _unit(self, column: str) -> str:
        return super()._unit("delta.any" if column in ("value", "stderr") else column)

    def _records(self) -> list[dict[str, Any]]:
        records: list[dict[str, Any]] = []
        for key, split in self.greeks.items():
            records.append(
                {
                    "greek": key,
                    "part": "pathwise",
                    "line": None,
                    "date": None,
                    **plain_data(split.pathwise),
                }
            )
            records += [
                {
                    "greek": key,
                    "part": term.source,
                    "line": term.line,
                    "date": str(day),
                    **plain_data(x),
                }
                for term in split.barriers
                for day, x in term.by_date.items()
            ]
        return records or [plain_data(indicator) for indicator in self.indicators]

    def _tables(self) -> list[Table]:
        tables = []
        for item in self.indicators:
            span = f"{len(item.dates)}, from {item.dates[0]} to {item.dates[-1]}"
            rows = [
                ["dates", span if item.dates[1:] else str(item.dates[0])],
                ["root found by", item.method],
            ]
            rows += [[name, text] for name, text in (("g", item.g), ("root u", item.root)) if text]
            rows += [[f"∂g/∂θ for {key}", text] for key, text in item.derivatives.items()]
            tables.append(Table("", [f"line {item.line}", item.source], rows, text_columns=(0, 1)))
        summary = f"Merged, they leave {self.roots} roots on the ray. {_NOTATION}"
        tables.append(
            Table("", [], [], summary if tables else "No comparison depends on the path.")
        )
        kinds = ("delta.", "vega.", "rho.")
        shown = [
            key
            for key in self.greeks
            if key.startswith(kinds) and not units.is_bucket(key, self.greeks)
        ]
        return [*tables, *boundary_tables(self.rights), *map(self._split_table, shown)]

    def _repr_html_(self) -> str:
        if not (self.rights and self.rights.boundary):
            return super()._repr_html_()
        from payoffdsl.charts.boundary import boundary_chart  # Matplotlib is slow to import

        return boundary_chart(self.rights) + super()._repr_html_()

    def _split_table(self, key: str) -> Table:
        split = self.greeks[key]
        scale, unit = units.desk_unit(key, self._spots, set())
        rows = [["pathwise", with_error(split.pathwise, scale)]]
        for term in split.barriers:
            rows.append([f"line {term.line}: {term.source}", with_error(term.total, scale)])
            if 1 < len(term.by_date) <= _MOST_DATES_LISTED:
                rows += [[f"    {day}", digits(x, scale)[0]] for day, x in term.by_date.items()]
        rows.append(["total", with_error(split.total, scale)])
        return Table(f"{key}, {unit}", ["part", "value"], rows)


def _stand_in_market(product: Product) -> Market:
    """Flat Black-Scholes, dated before all that the product reads, so that nothing is known."""
    payoff = checking.lower(tree_of(product), History())
    days = [payoff.dates[0]]
    for node in payoff.graph.nodes.values():
        days += [node.value[1]] if node.op == Op.LEVEL and node.value[1] else []
        days += [node.value[0]] if node.op == Op.EXTREME else []
    return market_from_dict(
        {
            "date": min(days) - datetime.timedelta(1),
            "rates": {product.currency: 0},
            "underlyings": {name: {"spot": 100, "vol": 0.2} for name in product.underlyings},
            "correlations": {"default": 0},
        }
    )


class _Location(NamedTuple):
    """Where a comparison is written, and the date and underlyings of this use of it."""

    span: Span
    day: datetime.date
    underlyings: frozenset[str]


def _location(compilation: Compilation, comparison: Node) -> _Location:
    """A comparison belongs to the date of the last level that it reads."""
    levels = [compilation.simulation.level(leaf) for leaf in leaves([comparison], Op.LEVEL, LEVEL)]
    day = compilation.setting.date + datetime.timedelta(math.ceil(max(x.time for x in levels)))
    origin = compilation.graph.origins.get(comparison)
    span = origin.span if origin else compilation.flows[-1].span
    return _Location(span, day, frozenset(x.asset for x in levels))


def _is_flat(compilation: Compilation) -> bool:
    """Whether the market is Black-Scholes with flat curves, as the printed formulas assume."""
    setting = compilation.setting
    return not (
        compilation.simulation.rates or setting.quantos or setting.rates[0][1].dates
    ) and all(
        isinstance(asset.vol, Curve)
        and not (asset.vol.dates or asset.dividend_yield.dates or asset.cash_dividends)
        and not (asset.decrement or asset.decrement_points or asset.foreign_currency)
        for asset in setting.assets
    )


def _methods(compilation: Compilation, comparisons: list[Node]) -> dict[Node, str]:
    """For each comparison, how its root is found, in words."""
    treated = compilation.treated
    boundaries = compilation.boundaries
    whole = [x for x, searched in zip(treated.split, treated.searched, strict=True) if not searched]
    whole = without_fine_steps(whole, compilation.facts)
    on_ray = set(postorder(whole, lambda node: node.flags & JUMP))
    general = set(boundaries.general)
    methods = {}
    for node in comparisons:
        if node in on_ray:
            methods[node] = treated.roots[node].method if node in treated.roots else "never crossed"
        elif boundaries.comparisons.get(node) in general:
            methods[node] = "search along its own directions"
        else:
            methods[node] = "search along the line"
    return methods


def _indicators(
    compilation: Compilation, locations: dict[Node, _Location], currency: str, latex: bool
) -> tuple[Indicator, ...]:
    """Gathers the comparisons that differ only in their dates, with the formulas of the first."""

    def text(formula: Any) -> str:
        return str(sympy.latex(formula)) if latex else str(formula).replace("**", "^")

    methods = _methods(compilation, list(locations))
    alike: dict[object, list[Node]] = defaultdict(list)
    for node, location in locations.items():
        alike[location.span, location.underlyings, methods[node], node.args[0].static].append(node)
    indicators = []
    for nodes in alike.values():
        span, day, _ = locations[nodes[0]]
        method = methods[nodes[0]]
        formulas = symbolic(nodes[0], day, currency, method == "closed form", _is_flat(compilation))
        g = root = None
        derivatives = {}
        if formulas:
            g = None if formulas.g is None else text(formulas.g)
            root = None if formulas.root is None else text(formulas.root)
            derivatives = {key: text(slope) for key, slope in formulas.derivatives.items()}
        dates = tuple(dict.fromkeys(locations[node].day for node in nodes))
        indicators.append(Indicator(span.line, span.text, dates, method, g, root, derivatives))
    return tuple(indicators)


def _splits(
    bound: Bound, sampling: Sampling, boundaries: Boundaries, locations: dict[Node, _Location]
) -> dict[str, Split]:
    """Splits each Greek into its pathwise part and a term for each written comparison and date."""
    groups: dict[tuple[Span, datetime.date], int] = {}
    group_of = {
        node: groups.setdefault((location.span, location.day), len(groups))
        for node, location in locations.items()
    }
    rows: dict[Span, dict[datetime.date, int]] = defaultdict(dict)
    for (span, day), group in groups.items():
        rows[span][day] = group + 1  # row 0 is the pathwise part
    splits = {}
    for key, parts in attribute(bound, sampling, boundaries, group_of).items():
        barriers = tuple(
            BoundaryTerm(
                span.line,
                span.text,
                estimate_of(parts[list(days.values())].sum(axis=0)),
                {day: estimate_of(parts[row]) for day, row in days.items()},
            )
            for span, days in rows.items()
        )
        splits[key] = Split(
            total=estimate_of(parts.sum(axis=0)),
            pathwise=estimate_of(parts[0]),
            boundary=estimate_of(parts[1:].sum(axis=0)),
            barriers=barriers,
        )
    return splits


@noting_inputs
def explain(
    product: Product,
    market: Market | None = None,
    *,
    latex: bool = False,
    **options: Unpack[Options],
) -> Explanation:
    """The indicators, with formulas as text or LaTeX. A market adds the split of each Greek."""
    sampling = Sampling.of(options)
    bound = bind(product, market or _stand_in_market(product), sampling.steps, alone=True)
    compilation = bound.compilation
    plain = compilation.value_with_jumps()
    boundaries = boundaries_of(plain, compilation.simulation, compilation.facts)
    unordered = {node: _location(compilation, node) for node in boundaries.comparisons}
    locations = dict(sorted(unordered.items(), key=lambda item: (item[1].span.start, item[1].day)))
    indicators = _indicators(compilation, locations, product.currency, latex)
    roots = compilation.treated.merged_roots
    if not market:
        return Explanation(indicators, roots, {}, (), None, {})
    splits = _splits(bound, sampling, boundaries, locations)
    warnings = messages(product, options, sampling, *bound.warnings)
    spots = data_of(market).float_spots
    return Explanation(indicators, roots, splits, warnings, rights_of(bound), spots)
