"""The entry point: turns whatever goes wrong into a message and an exit status."""

from __future__ import annotations

import gc
import io
import os
import sys
from collections.abc import Sequence

from payoffdsl.base.tuning import BLAS_ENVIRONMENT, GC_THRESHOLD

# Exit statuses.
_FAULT = 1
_BAD_INPUT = 2
_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def _run(arguments: Sequence[str] | None) -> int:
    import click

    from payoffdsl.base.errors import PayoffError
    from payoffdsl.cli.group import payoff

    try:
        payoff.main(arguments, "payoff", standalone_mode=False)
    except PayoffError as cause:
        click.echo(str(cause), err=True)
        return _BAD_INPUT
    except click.ClickException as cause:
        cause.show()
        return _BAD_INPUT
    except click.Abort:
        raise KeyboardInterrupt from None
    return 0


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A legacy code page has no Greek letters or box lines, and a file should lose none.
            is_file = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_file else None, errors="replace")
    gc.set_threshold(GC_THRESHOLD)
    for name, value in BLAS_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    try:
        status = _run(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        status = _INTERRUPTED
    except MemoryError:
        print("error: there is not enough memory; try fewer --threads or --steps", file=sys.stderr)
        status = _BAD_INPUT
    except OSError as cause:  # a full disk, or a pipe that was closed
        print(f"error: {cause.strerror or cause} {cause.filename or ''}".rstrip(), file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python's last flush fails again
        status = _BAD_INPUT
    except Exception as cause:
        if os.environ.get("PAYOFF_DEBUG"):
            raise
        print(
            f"error: a fault in payoffdsl itself, and not in your input: {cause!r}", file=sys.stderr
        )
        print(
            "  help: run it again with PAYOFF_DEBUG=1, and report what that prints", file=sys.stderr
        )
        status = _FAULT
    if arguments is None:  # the process is ours, and Python would go through every graph to end it
        gc.freeze()
    raise SystemExit(status)
