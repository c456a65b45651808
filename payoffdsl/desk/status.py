"""Where a trade stands, or each trade of a book: what has happened, and what comes next."""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

from payoffdsl.analysis.events import KeyDate, coupon_clauses, events_of
from payoffdsl.answers.answer import Answer, noting_inputs
from payoffdsl.answers.figures import amount, chance_text, rounded
from payoffdsl.answers.notices import engine_notice
from payoffdsl.answers.records import plain_data
from payoffdsl.answers.status import status_tables
from payoffdsl.answers.tables import Table
from payoffdsl.answers.workbook import Tab, tab_of
from payoffdsl.base.errors import Diagnostic
from payoffdsl.book.questions import Question
from payoffdsl.book.runner import FailedTrade, Holding, Subject, each_trade, left_out
from payoffdsl.desk.outlook import Distance, Outlook, flat_paths, outlook
from payoffdsl.graph.ops import Op
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.markets import Market, data_of, fingerprint_of
from payoffdsl.inputs.products import Product, tree_of
from payoffdsl.market.setting import setting_for
from payoffdsl.product.payoff import Payoff
from payoffdsl.product.status import Status, status_of
from payoffdsl.sampling.estimates import Estimate
from payoffdsl.sampling.options import Options, Sampling

_NEXT_DATES = 4  # that are listed: a year of a quarterly note
_SOON = 7  # days; a date this near, or a breach this recent, moves a trade up the list
_LIKELY = 0.05  # and so does this chance of a knock-in
_MOST_MISSED_SHOWN = 12  # the latest coupons; the note under the table counts them all
_PATHS = 16_384  # gives any chance a standard error under 0.4%, and keeps a book quick


@dataclass(frozen=True)
class Coupon:
    date: datetime.date
    label: str
    amount: float
    missed: bool


@dataclass(frozen=True)
class Standing:
    id: str
    quantity: float
    currency: str
    attention: str  # the first thing to know about it
    status: Status
    coupons: tuple[Coupon, ...]
    next_dates: tuple[KeyDate, ...]
    barriers: tuple[Distance, ...]
    call_chance: Estimate | None  # by the next date; None if it has no such clause left
    knock_in_chance: Estimate | None


def _nearest(trade: Standing) -> Distance | None:
    """The barrier fewest standard deviations away, preferring those observed by the next date."""
    due = [x for x in trade.barriers if x.date <= trade.next_dates[0].date] or trade.barriers
    return min(
        due,
        key=lambda x: abs(x.deviations) if x.deviations is not None else math.inf,
        default=None,
    )


def _away(barrier: Distance) -> str:
    return f"{1e4 * barrier.distance:+.0f}bp" if barrier.is_rate else f"{barrier.distance:+.1%}"


def _event(trade: Standing) -> str:
    return "knock-in" if any(x.kind == "knock-in" for x in trade.barriers) else "breach"


def _urgency(trade: Standing, today: datetime.date) -> tuple[int, float, str]:
    """The trade's rank in a book, with 0 the most urgent; its order in that rank; and why."""
    if not trade.next_dates:
        return 5, 0, f"ended on {trade.status.ended_on}" if trade.status.ended_on else "ends today"
    day = trade.next_dates[0].date
    risk = trade.knock_in_chance
    for breach in (x for x in trade.status.watched if x.is_breach):
        if (today - breach.date).days < _SOON:
            return 0, -breach.date.toordinal(), f"a barrier was breached on {breach.date}"
    if risk and risk.value >= _LIKELY:
        return 1, -risk.value, f"{chance_text(risk)} chance of a {_event(trade)} by {day}"
    if (day - today).days <= _SOON:
        return 2, day.toordinal(), f"observed on {day}"
    if (near := _nearest(trade)) and near.deviations is not None:
        name = near.kind.removesuffix("barrier") + " barrier"
        return 3, abs(near.deviations), f"the {name.strip()} is {_away(near)} away"
    return 4, day.toordinal(), f"nothing until {day}"


def _summary(trade: Standing | FailedTrade) -> dict[str, Any]:
    if isinstance(trade, FailedTrade):
        return {"id": trade.id, "attention": trade.error}
    near = _nearest(trade)
    return {
        **{key: getattr(trade, key) for key in ("id", "quantity", "currency", "attention")},
        "ended_on": trade.status.ended_on,
        "coupons_paid": sum(not x.missed for x in trade.coupons),
        "coupons_missed": sum(x.missed for x in trade.coupons),
        "next_date": trade.next_dates[0].date if trade.next_dates else None,
        "nearest_barrier": near and near.kind,
        "distance": near and near.distance,
        "deviations": near and near.deviations,
        **{k: x for k in ("call_chance", "knock_in_chance") if (x := getattr(trade, k))},
    }


def _barrier_row(barrier: Distance) -> list[str]:
    if barrier.level is None:
        level = ""
    elif barrier.is_rate:
        level = f"{barrier.level:z.3%}"
    else:
        level = rounded(barrier.level)
    deviations = "" if barrier.deviations is None else f"{barrier.deviations:+.2f}"
    return [
        barrier.kind,
        barrier.formula,
        barrier.underlying or "all",
        level,
        _away(barrier),
        deviations,
        str(barrier.date),
        chance_text(barrier.chance),
    ]


def _details(trade: Standing) -> list[Table]:
    tables = [Table(f"{trade.id}: {trade.attention}", [], []), *status_tables(trade.status)]
    if missed := [[str(x.date), x.label] for x in trade.coupons if x.missed]:
        paid = [x.amount for x in trade.coupons if not x.missed]
        note = f"{len(missed)} missed. {len(paid)} paid, which came to {amount(sum(paid))}."
        tables.append(
            Table("Coupons missed", ["date", "label"], missed[-_MOST_MISSED_SHOWN:], note, (0, 1))
        )
    if not trade.next_dates:
        return tables
    day = trade.next_dates[0].date
    chances = trade.call_chance, trade.knock_in_chance
    rows = [[str(x.date), ", ".join(x.events)] for x in trade.next_dates]
    tables.append(Table("Next dates", ["date", "what may happen"], rows, "", (0, 1)))
    if trade.barriers:
        header = ["", "clause", "on", "level", "distance", "std. devs", "next", "crossed"]
        note = f"Standard deviations are of the move until {day}, or until a later observation."
        note += f" Crossed is the chance of that by {day}."
        tables.append(
            Table("Barriers", header, [*map(_barrier_row, trade.barriers)], note, (0, 1, 2))
        )
    rows = [
        [f"chance of a {k}", chance_text(x)]
        for k, x in zip(("call", _event(trade)), chances, strict=True)
        if x
    ]
    if rows:
        tables.append(Table(f"By {day} (risk-neutral)", ["", "value"], rows))
    return tables


def _book_row(trade: Standing | FailedTrade) -> list[str]:
    if isinstance(trade, FailedTrade):
        return [trade.id, "failed", *[""] * 6]
    summary = _summary(trade)
    near = _nearest(trade)
    return [
        trade.id,
        trade.attention,
        f"{summary['coupons_paid']}/{summary['coupons_missed']}",
        str(summary["next_date"] or ""),
        *(_barrier_row(near)[4:6] if near else ["", ""]),
        *(chance_text(x) if x else "" for x in (trade.call_chance, trade.knock_in_chance)),
    ]


@dataclass(frozen=True)
class Standings(Answer):
    date: datetime.date
    trades: tuple[Standing | FailedTrade, ...]  # the most urgent first
    paths: int
    resumed: int  # trades taken from an earlier, unfinished run
    warnings: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        return [plain_data(_summary(trade)) for trade in self.trades]

    def _tabs(self) -> list[Tab]:
        trades = [x for x in self.trades if isinstance(x, Standing)]
        lists: dict[str, list[tuple[str, Sequence[object]]]] = {
            "Barriers": [(x.id, x.barriers) for x in trades],
            "Coupons": [(x.id, x.coupons) for x in trades],
            "Payments": [(x.id, x.status.paid + x.status.unpaid) for x in trades],
            "Next dates": [(x.id, x.next_dates) for x in trades],
        }
        records = {
            name: [{"id": key, **plain_data(item)} for key, items in owned for item in items]
            for name, owned in lists.items()
        }
        return super()._tabs() + [tab_of(k, x, self._unit) for k, x in records.items() if x]

    def _tables(self) -> list[Table]:
        if len(self.trades) == 1 and isinstance(self.trades[0], Standing):
            return _details(self.trades[0])
        header = ["id", "attention", "coupons", "next", "nearest", "std. devs", "call", "knock-in"]
        note = "Coupons are those paid and missed. Chances are risk-neutral, and by the next date."
        return [
            Table(f"Status on {self.date}", header, [*map(_book_row, self.trades)], note, (0, 1))
        ]


def _coupons(unrun: Payoff, payoff: Payoff, past: Status, today: datetime.date) -> list[Coupon]:
    """The coupons so far. One is missed if its clause could have paid on a date, and none did."""
    clauses = coupon_clauses(unrun, by_label=True)
    paid = {(x.fixed_on, x.line): x.amount for x in (*past.paid, *past.unpaid)}
    paying = {day for (day, line), x in paid.items() if x and any(line == y.line for y in clauses)}
    waiting = {
        (x.decided, x.span) for x in payoff.flows if not (x.amount.static and x.condition.static)
    }
    coupons = []
    for flow in unrun.flows:
        is_past = flow.span in clauses and flow.decided <= (past.ended_on or today)
        if not is_past or (flow.decided, flow.span) in waiting:
            continue
        size = paid.get((flow.decided, flow.span.line))
        if size:
            coupons.append(Coupon(flow.decided, flow.label, size, missed=False))
        elif flow.decided not in paying and (flow.guard.op != Op.CONST or size == 0):
            coupons.append(Coupon(flow.decided, flow.label, 0.0, missed=True))
    return coupons


def _standing(
    market: Market, product: Product, sampling: Sampling, notes: list[Diagnostic]
) -> Standing:
    today = market.date
    paths = flat_paths(product, data_of(market))
    payoff = paths.payoff
    unrun = lowered(product)
    notes += [*setting_for(data_of(market), tree_of(product))[2], *payoff.warnings]
    past = status_of(payoff, payoff.facts.peek, today)
    dates = [x for x in events_of(payoff) if x.date > today][:_NEXT_DATES]
    ahead = outlook(product, market, paths, unrun, dates[0].date, sampling) if dates else Outlook()
    coupons = tuple(_coupons(unrun, payoff, past, today))
    chances = ahead.call_chance, ahead.knock_in_chance
    standing = Standing(
        "", 1.0, product.currency, "", past, coupons, tuple(dates), ahead.barriers, *chances
    )
    return replace(standing, attention=_urgency(standing, today)[2])


def _named(holding: Holding[Standing]) -> Standing:
    return replace(holding.answer, id=holding.id, quantity=holding.quantity)


@noting_inputs
def status(
    trades: Subject,
    market: Market,
    *,
    scheduler: str | None = None,
    resume: bool = True,
    **options: Unpack[Options],
) -> Standings:
    """What has happened to each trade, what comes next, and how near its barriers are.

    `trades` is a product, or a book file, which is run as `price_book` runs it.
    """
    sampling = Sampling.of({**options, "paths": options.get("paths") or _PATHS})
    ask = functools.partial(_standing, market)
    question = Question("status", (fingerprint_of(market),), ask, Standing)
    ledger = each_trade(trades, question, _named, sampling, scheduler, resume)
    by_urgency = sorted(ledger.done, key=lambda trade: _urgency(trade, market.date)[:2])
    warnings = (*engine_notice(options, sampling), *left_out(ledger), *ledger.warnings)
    return Standings(
        market.date, (*ledger.failed, *by_urgency), sampling.paths, ledger.resumed, warnings
    )
