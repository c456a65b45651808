"""A good, a middling and a bad path for a product, each run by `replay`."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

from payoffdsl.base.errors import Collector, error
from payoffdsl.desk.replay import Replay, replayed
from payoffdsl.inputs.products import Product
from payoffdsl.inputs.sample_paths import Close, SamplePaths
from payoffdsl.market.setting import looks_like_a_pair
from payoffdsl.product.notional import notional_of

# Changes in %: soon, half way, and at the end. The plainest come first.
_SHAPES = (
    (4, 16, 30), (-3, -5, 12), (-3, -12, -20), (-6, -20, -34), (-10, -32, -52), (1, 3, 6),
    (-16, -34, -12), (-24, -46, -16), (-22, -46, 4), (-16, -19, 2), (-1, -2, -3), (8, 30, 60),
)  # fmt: skip
_SLUMP = (-36, -54, -62)  # for a product that loses on none of those
_LAG = 3  # points by which each later share does better, so that one is the worst
_RATE_PER_POINT = Fraction(5, 10_000)
_CALM = 4  # an exchange rate moves this many times less


@dataclass(frozen=True)
class Example:
    close: Close
    run: Replay
    end: datetime.date


def _path(paths: SamplePaths, shape: Sequence[int]) -> Close:
    """Rounded at each observation, so that a reader can follow the sums."""
    life = paths.last - paths.start

    def level(place: int, name: str, points: int) -> Fraction:
        if name in paths.rates:  # later ones move less, so that a spread moves too
            return paths.initial[name] + points * _RATE_PER_POINT / (place + 1)
        is_pair = looks_like_a_pair(name)
        return paths.initial[name] * (
            1 + Fraction(points + _LAG * place, 100 * (_CALM if is_pair else 1))
        )

    line = paths.through(
        {
            paths.start + life * step // 12: {
                name: level(place, name, points) for place, name in enumerate(paths.initial)
            }
            for step, points in zip((1, 6, 12), shape, strict=True)
        }
    )

    def close(name: str, day: datetime.date) -> Fraction:
        initial = paths.initial[name]
        tick = Fraction(1, 10_000) if name in paths.rates else initial / 1000
        return initial + round(((line(name, day) or 0) - initial) / tick) * tick

    return close


def _run(product: Product, close: Close) -> Iterator[Replay]:
    """With no right used; and with the holder's last, if that is offered."""
    with Collector():  # a formula may have no value on some path
        yield (plain := replayed(product, close))
        days = [x.date for x in plain.events if x.kind == "right" and "holder" in x.text.lower()]
        if days:
            yield replayed(product.with_exercised([f"holder={days[-1]}"]), close)


def worked_examples(paths: SamplePaths) -> dict[str, Example]:
    """By the total paid. Of paths that pay alike, the plainest is taken."""
    found: dict[float, Example] = {}
    spares: list[Example] = []
    product = paths.product.with_exercised([])
    par = notional_of(paths.unrun, paths.unrun.facts.peek) or 0
    for shape in (*_SHAPES, _SLUMP):
        if shape is _SLUMP and not min(found, default=par) >= par > 0:
            break
        close = _path(paths, shape)
        if run := max(_run(product, close), key=lambda x: x.total, default=None):
            example = Example(close, run, run.ended_on or paths.last)
            spares += [example] * (found.setdefault(round(run.total, 6), example) is not example)
    if not found:
        raise error(f"{product.name} has no value on any of the sample paths")
    ranked = sorted(
        [*found.values(), *spares[: max(3 - len(found), 0)]], key=lambda x: -x.run.total
    )
    return {"good": ranked[0], "middling": ranked[len(ranked) // 2], "bad": ranked[-1]}
