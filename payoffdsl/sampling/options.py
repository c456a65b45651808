"""How many paths to draw, and where to run them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypedDict, cast

from payoffdsl.base import limits
from payoffdsl.base.errors import error
from payoffdsl.base.parallel import cores
from payoffdsl.engines.choice import choose_engine
from payoffdsl.sampling.paths import SCRAMBLES, PathMaker

DEFAULT_PATHS = 65_536  # four times as many halve the error, and take four times as long


class Options(TypedDict, total=False):
    """Keywords that every function that simulates accepts."""

    paths: int | None
    seed: int
    threads: int | None
    engine: str | None
    steps: int | None
    progress: Callable[[int, int], None] | None


@dataclass(frozen=True)
class Sampling:
    """The options of one run, checked and with their defaults filled in."""

    paths: int
    seed: int
    threads: int
    engine: str
    steps: int | None
    progress: Callable[[int, int], None] | None = None
    sobol: bool = True
    leader: PathMaker | None = None  # whose paths to take

    @property
    def options(self) -> Options:
        """The keywords that ask another question in the same way."""
        return cast(Options, {key: getattr(self, key) for key in Options.__annotations__})

    def part(self, index: int, count: int) -> Sampling:
        """The same, for run `index` of `count` that have one progress bar between them."""
        if not (show := self.progress):
            return self
        return replace(self, progress=lambda done, total: show(index * total + done, count * total))

    @staticmethod
    def of(options: Options) -> Sampling:
        if unknown := set(options) - set(Options.__annotations__):
            raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        for key, least in (("paths", SCRAMBLES), ("seed", 0), ("threads", 1), ("steps", 1)):
            if key in given:
                if given[key] != int(given[key]) or given[key] < least:
                    raise error(f"{key} must be a whole number, at least {least}, not {given[key]}")
                given[key] = int(given[key])
        limits.PATHS.check(given.get("paths", 0))
        limits.THREADS.check(given.get("threads", 0))
        limits.PATH_NUMBERS.check(given.get("steps", 0))
        given["engine"] = choose_engine(given.get("engine"))
        given["threads"] = given.get("threads") or cores()
        defaults: dict[str, Any] = {"paths": DEFAULT_PATHS, "seed": 0, "steps": None}
        return Sampling(**(defaults | given))
