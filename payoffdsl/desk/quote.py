"""One term, solved for over a grid of others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import with_error
from payoffdsl.answers.notices import messages
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.tables import Table
from payoffdsl.answers.units import percent_terms
from payoffdsl.answers.workbook import Percentage, Tab, tab_of
from payoffdsl.base import limits
from payoffdsl.base.errors import Diagnostic, PayoffError, error
from payoffdsl.base.spellings import exact_number
from payoffdsl.compiler.cache import Bound
from payoffdsl.desk.moving import Moved, Mover
from payoffdsl.desk.unknowns import OutOfReach, Solved, Target, Unknown
from payoffdsl.inputs.axes import number
from payoffdsl.inputs.markets import Market, data_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.inputs.scenarios import move_kind
from payoffdsl.inputs.variants import basket_in, check_scale_free, on_underlyings, term_setting
from payoffdsl.market.records import MarketData
from payoffdsl.product.terms import as_text, overridden, shape
from payoffdsl.sampling.estimates import Estimate
from payoffdsl.sampling.options import Options, Sampling

_PATHS = 32_768  # that a cell starts with; they are doubled until its coupon is precise enough
_MOST_PATHS = 262_144  # a noisy cell's precision, against the wait for the whole grid
_COUPON_ERROR = 1.5e-4  # the standard error aimed for: two of them are 3 bp a year
_BASKET = ("underlyings", "underlying", "basket")


@dataclass(frozen=True)
class Cell:
    at: dict[str, str]
    value: float | None = None  # None if there is no solution
    stderr: float | None = None
    per_period: Estimate | None = None  # a coupon, as a fraction of the notional
    per_year: Estimate | None = None
    paths: int | None = None
    reason: str | None = None  # why there is no solution


_Pick = Callable[[Cell], Estimate | None]
_View = tuple[str, _Pick, bool]  # a grid's title, its figure, and whether that is shown in %
_COUPONS: dict[str, _Pick] = {"a period": lambda x: x.per_period, "a year": lambda x: x.per_year}


def _value(cell: Cell) -> Estimate | None:
    return None if cell.value is None else Estimate(cell.value, cell.stderr or 0.0)


def _cell_name(at: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {text}" for name, text in at.items())


@dataclass(frozen=True)
class Quote(Answer):
    term: str
    axes: dict[str, tuple[str, ...]]
    cells: tuple[Cell, ...]  # the first axis varies slowest
    currency: str
    paths: int | None  # None if each cell took as many as it needed
    seed: int
    warnings: tuple[str, ...]
    _target: str = field(repr=False, compare=False)
    _is_percent: bool = field(repr=False, compare=False)

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(cell) for cell in self.cells]

    def _unit(self, column: str) -> str:
        is_percent = self._is_percent and column in ("value", "stderr")
        return "%" if is_percent else super()._unit(column)

    def _views(self) -> list[_View]:
        """The grids to show: the term, and its coupon a period and a year where those differ."""
        views: list[_View] = [(self.term, _value, self._is_percent)]
        for title, pick in _COUPONS.items():
            pairs = [(x.value, cell.value or 0) for cell in self.cells if (x := pick(cell))]
            if self._is_percent and pairs and all(itertools.starmap(math.isclose, pairs)):
                views[0] = (f"{self.term} {title}", _value, True)
            elif pairs:
                views.append((f"{self.term} {title}", pick, True))
        return views

    def _grid(self, show: Callable[[Cell], Any]) -> tuple[list[str], list[list[Any]]]:
        """A header, and rows with what `show` gives for each cell. The last axis runs across."""
        names = list(self.axes)
        across = self.axes[names.pop()] if names[1:] else ()
        header = [*names, *([f"{list(self.axes)[-1]} {x}" for x in across] or [self.term])]
        width = len(across) or 1
        rows = [self.cells[first : first + width] for first in range(0, len(self.cells), width)]
        return header, [[*(row[0].at[x] for x in names), *map(show, row)] for row in rows]

    def _tables(self) -> list[Table]:
        tables = []
        for title, pick, is_percent in self._views():
            header, rows = self._grid(pick)
            texts = [[_text(entry, is_percent) for entry in row] for row in rows]
            tables.append(
                Table(f"{_with_unit(title, is_percent)}, at {self._target}", header, texts)
            )
        unsolved = [[_cell_name(cell.at), cell.reason] for cell in self.cells if cell.reason]
        if unsolved:
            tables.append(Table("No solution", ["cell", "why"], unsolved, text_columns=(0, 1)))
        return tables

    def _tabs(self) -> list[Tab]:
        tabs = []
        count = max(len(self.axes) - 1, 1)  # of the columns that say which row it is
        for index, (title, pick, is_percent) in enumerate(self._views()):
            header, rows = self._grid(pick)
            header[count:] = [f"{x} ({_with_unit(title, is_percent)})" for x in header[count:]]
            kind = Percentage if is_percent else float
            numbers = [
                [*map(_typed, row[:count]), *(x and kind(x.value) for x in row[count:])]
                for row in rows
            ]
            tabs.append(Tab(f"Grid {index + 1}" if index else "Grid", header, numbers))
        records = [x | {"at": {k: _typed(v) for k, v in x["at"].items()}} for x in self._records()]
        return [*tabs, tab_of("Cells", records, self._unit)]


def _with_unit(title: str, is_percent: bool) -> str:
    return f"{title}, %" if is_percent else title


def _text(entry: str | Estimate | None, is_percent: bool) -> str:
    """An entry of a grid as it is printed: a value of an axis, a solution, or the lack of one."""
    if entry is None:
        return "none"
    if isinstance(entry, str):
        return entry
    return with_error(entry, 100 if is_percent else 1)


def _typed(text: str) -> float | str:
    """A value of an axis, as a number for the workbook if it is one."""
    number = exact_number(text)
    if number is None:
        return text
    return Percentage(number) if "%" in text else float(number)


class _Variants:
    """Gives each cell's product and market. Making one checks every value of every axis."""

    def __init__(self, product: Product, market: MarketData, axes: Mapping[str, Sequence[str]]):
        self.product = product
        self.market = market
        file = tree_of(product)
        self.baskets = [x for x in axes if x in _BASKET and all(t.name != x for t in file.terms)]
        self.moves = [x for x in axes if move_kind(product, x)]
        self.settings = {
            (name, text): term_setting(product, name.removeprefix("term."), text)
            for name in axes
            if name not in (*self.baskets, *self.moves)
            for text in axes[name]
        }
        for setting in self.settings.values():
            overridden(file, dict([setting]))
        self.numbers = {text: number(text) for name in self.moves for text in axes[name]}

    def at(self, point: Mapping[str, str], steps: int | None) -> Moved:
        product = self.product
        for name in self.baskets:
            check_scale_free(product, basket_in(point[name]))
            product = on_underlyings(product, basket_in(point[name]), {})
        product = product.with_terms(dict(filter(None, map(self.settings.get, point.items()))))
        moves = {name: self.numbers[point[name]] for name in self.moves}
        return Mover(product, self.market, steps).moved_along(moves)


def _solved(unknown: Unknown, target: Target, may_add_paths: bool) -> tuple[Solved, int]:
    """One cell's solution, and the number of paths that it took to make it precise enough."""
    while True:
        solution = unknown.solved(target)
        paths = unknown.sampling.paths
        excess = solution.per_year.stderr / _COUPON_ERROR if solution.per_year else 0
        if excess <= 1 or paths >= _MOST_PATHS or not may_add_paths:
            return solution, paths
        unknown.sampling = replace(unknown.sampling, paths=2 * paths)


def _naming_cells(note: Diagnostic, cell_names: Sequence[str], solved: int) -> Diagnostic:
    """A warning that only some cells draw says which."""
    if len(cell_names) == solved:
        return note
    others = f" and {len(cell_names) - 1} more" if len(cell_names) > 1 else ""
    return replace(note, message=f"at {cell_names[0]}{others}, {note.message}")


@noting_inputs
def quote(
    product: Product,
    market: Market,
    term: str,
    price: float | str,
    axes: Mapping[str, Sequence[object]],
    *,
    fee: float | str = 0,
    notional: float | None = None,
    **options: Unpack[Options],
) -> Quote:
    """Solves as `solve` does, in each cell. An axis is a term, `tenor`, `underlyings` with values
    such as `"A+B"`, or a move of the market as in `ladder`."""
    grid = {name: tuple(map(as_text, values)) for name, values in axes.items()}
    if not (grid and all(grid.values())) or term in grid:
        raise error("a quote needs axes with at least one value each, other than the term itself")
    limits.LADDER_RUNGS.check(count := math.prod(map(len, grid.values())))
    sampling = Sampling.of({**options, "paths": options.get("paths") or _PATHS})
    variants = _Variants(product, data_of(market), grid)
    target = Target(price, fee, notional)
    cells: list[Cell] = []
    faults: list[PayoffError] = []
    drawn: dict[Diagnostic, list[str]] = {}  # each warning, and the cells that drew it
    longest: dict[object, Solved] = {}  # by basket; time steps are checked on these alone
    first_alike: dict[object, Bound | None] = {}  # of the cells that differ only in numeric terms
    for point in itertools.product(*grid.values()):
        at = dict(zip(grid, point, strict=True))
        part = sampling.part(len(cells), count)
        try:
            varied, data, _, of_moves = variants.at(at, sampling.steps)
            kind = shape(tree_of(varied)), *(at[name] for name in variants.moves)
            unknown = Unknown(varied, data, term, part, first_alike.get(kind))
            solution, paths = _solved(unknown, target, not options.get("paths"))
            first_alike.setdefault(kind, solution.fitted)
        except PayoffError as cause:
            if not isinstance(cause, OutOfReach):
                faults.append(cause)
            cells.append(Cell(at, reason="; ".join(x.one_line() for x in cause.diagnostics)))
            continue
        of_cell = [*varied.warnings, *of_moves, *solution.bound.warnings, *solution.warnings]
        for note in dict.fromkeys(of_cell):
            drawn.setdefault(note, []).append(_cell_name(at))
        longest[varied.underlyings] = max(
            longest.get(varied.underlyings, solution),
            solution,
            key=lambda solved: solved.bound.compilation.payoff.dates[-1],
        )
        cells.append(
            Cell(
                at,
                solution.at.value,
                solution.at.stderr,
                solution.per_period,
                solution.per_year,
                paths,
            )
        )
    if len(faults) == count:
        raise faults[0]
    solved = sum(cell.value is not None for cell in cells)
    notes = [_naming_cells(note, cell_names, solved) for note, cell_names in drawn.items()]
    for solution in longest.values():
        checked = solution.checked(replace(sampling, progress=None))
        notes += [note for note in checked if note not in drawn]
    less_fee = "" if str(fee) == "0" else f" less a fee of {fee}"
    return Quote(
        term,
        grid,
        tuple(cells),
        product.currency,
        options.get("paths"),
        sampling.seed,
        messages(product, options, sampling, *notes),
        f"a price of {price}{less_fee}",
        term.partition("[")[0] in percent_terms(tree_of(product)),
    )
