"""Whole commands on a desk's book, in which no two notes are alike."""

from __future__ import annotations

from collections.abc import Iterator

from payoffdsl.base.parallel import cores
from payoffdsl.bench import dal_peer, unlike_book
from payoffdsl.bench.rows import Reading
from payoffdsl.bench.timer import Timer
from payoffdsl.bench.whole_commands import timed_command

_PATHS = 16384  # what a desk would run overnight, and what the targets are stated for
_BOOK = ("book", "--market", "unlike/today.toml")
_PNL = ("pnl", "--from", "unlike/yesterday.toml", "--to", "unlike/today.toml")


def _on_notes(timer: Timer, command: tuple[str, ...], notes: int) -> tuple[float, float]:
    """Seconds and peak MB. A note that cannot be priced fails the command, and so the section."""
    unlike_book.write(timer.folder / "unlike", notes)
    options = ["--paths", str(timer.scaled_paths(_PATHS)), "--engine", timer.engine]
    return timed_command(timer, *command, "unlike/book.csv", *options, "--csv")


def _cost_a_note(timer: Timer, command: tuple[str, ...], notes: int, most: float) -> Reading:
    seconds, _ = _on_notes(timer, command, notes)
    each = seconds * cores() / notes
    title = f"`payoff {command[0]}` on {notes} unlike notes"
    detail = f"{seconds:.1f} s on {cores()} cores"
    if not dal_peer.is_installed():
        return Reading(f"seconds × cores a note: {title}", each, detail=detail)
    paths = timer.scaled_paths(_PATHS)
    run = timer.median(lambda: dal_peer.greeks("phoenix3", paths, 2.0, "local_vol")[1])
    detail += f"; a DAL run takes {run:.2f} s"
    return Reading(f"DAL runs a note: {title}", each / run, at_most=most, detail=detail)


def book(timer: Timer) -> Iterator[Reading]:
    yield _cost_a_note(timer, _BOOK, timer.scaled(40), most=2)


def pnl(timer: Timer) -> Iterator[Reading]:
    yield _cost_a_note(timer, _PNL, timer.scaled(10), most=5)


def growth(timer: Timer) -> Iterator[Reading]:
    few = timer.scaled(40)
    many = 10 * few
    few_seconds, few_peak = _on_notes(timer, _BOOK, few)
    seconds, peak = _on_notes(timer, _BOOK, many)
    title = f"{many} unlike notes over {few}"
    detail = f"{few_seconds:.1f} to {seconds:.1f} s"
    yield Reading(f"{title}: time", seconds / few_seconds, at_most=10, detail=detail)
    detail = f"{few_peak:.0f} to {peak:.0f} MB"
    yield Reading(f"{title}: peak memory", peak / few_peak, at_most=1.25, detail=detail)
    yield Reading(f"peak MB of a worker: {many} unlike notes", peak, at_most=1500)
