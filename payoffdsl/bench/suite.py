"""Runs the benchmark's sections. `docs/benchmark.md` says what each one means."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from payoffdsl.answers.answer import noting_inputs
from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.bench import against_dal, dal_peer, desk_work, new_text, scaling, whole_commands
from payoffdsl.bench.rows import Benchmark, Reading
from payoffdsl.bench.timer import Timer
from payoffdsl.engines.choice import choose_engine

SECTIONS: dict[str, Callable[[Timer], Iterator[Reading]]] = {
    "new_text": new_text.new_text,
    "accuracy": against_dal.accuracy,
    "speed": against_dal.speed,
    "surfaces": against_dal.surfaces,
    "bump": scaling.bump,
    "dates": scaling.dates,
    "models": scaling.models,
    "rates": scaling.rates,
    "leverage": scaling.leverage,
    "threads": scaling.threads,
    "memory": whole_commands.memory,
    "start": whole_commands.start,
    "rights": whole_commands.rights,
    "quote": whole_commands.quote,
    "book": whole_commands.book,
    "unlike_book": desk_work.book,
    "unlike_pnl": desk_work.pnl,
    "unlike_growth": desk_work.growth,
    "callable_quote": whole_commands.callable_quote,
    "demo": whole_commands.demo,
}
# These watch a whole command with the `resource` module, which Windows lacks.
_NEED_COMMANDS = [
    name
    for name, section in SECTIONS.items()
    if section.__module__ in (whole_commands.__name__, desk_work.__name__)
]


@noting_inputs
def run(
    only: Sequence[str], seconds: float, engine: str | None, progress: Callable[[int, int], None]
) -> Benchmark:
    for name in set(only) - set(SECTIONS):
        raise error(f"the benchmark has no section `{name}`", hint=did_you_mean(name, SECTIONS))
    if not 0.001 <= seconds <= 100:
        raise error("--seconds must be between 0.001 and 100")
    warnings = (
        []
        if dal_peer.is_installed()
        else ["DAL is not installed, so ours stand alone; install the `bench` extra"]
    )
    sections = [
        name for name in only or SECTIONS if os.name == "posix" or name not in _NEED_COMMANDS
    ]
    rows: list[Reading] = []
    with tempfile.TemporaryDirectory() as folder:
        timer = Timer(choose_engine(engine), seconds, Path(folder))
        for done, name in enumerate(sections, 1):
            rows += SECTIONS[name](timer)
            progress(done, len(sections))
    return Benchmark(timer.engine, tuple(rows), tuple(warnings))
