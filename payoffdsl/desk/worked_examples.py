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
_RATE_PER_POINT = Fraction(5, 10_000)  # a rate moves 5 bp where a share moves 1%
_CALM = 4  # an exchange rate moves this many times less
_TWELFTHS = (1, 6, 12)  # of the product's life, at which a shape's three changes are reached


@dataclass(frozen=True)
class Example:
    close: Close
    run: Replay
    end: datetime.date


def _path(paths: SamplePaths, shape: Sequence[int]) -> Close:
    """The closes for one shape, rounded to 0.1% or to 1 bp so that a reader can follow the sums."""
    life = paths.last - paths.start

    def level(index: int, name: str, points: int) -> Fraction:
        if name in paths.rates:  # later ones move less, so that a spread moves too
            return paths.initial[name] + points * _RATE_PER_POINT / (index + 1)
        is_pair = looks_like_a_pair(name)
        return paths.initial[name] * (
            1 + Fraction(points + _LAG * index, 100 * (_CALM if is_pair else 1))
        )

    unrounded = paths.through(
        {
            paths.start + life * step // 12: {
                name: level(index, name, points) for index, name in enumerate(paths.initial)
            }
            for step, points in zip(_TWELFTHS, shape, strict=True)
        }
    )

    def close(name: str, day: datetime.date) -> Fraction:
        initial = paths.initial[name]
        tick = Fraction(1, 10_000) if name in paths.rates else initial / 1000
        return initial + round(((unrounded(name, day) or 0) - initial) / tick) * tick

    return close


def _run(product: Product, close: Close) -> Iterator[Replay]:
    """Replays the path with no right used, and then with the holder's last if one is offered."""
    with Collector():  # a formula may have no value on some path
        yield (plain := replayed(product, close))
        days = [x.date for x in plain.events if x.kind == "right" and "holder" in x.text.lower()]
        if days:
            yield replayed(product.with_exercised([f"holder={days[-1]}"]), close)


def worked_examples(paths: SamplePaths) -> dict[str, Example]:
    """The best, middle and worst paths by the total paid; of those that tie, the plainest."""
    by_total: dict[float, Example] = {}
    spares: list[Example] = []
    product = paths.product.with_exercised([])
    par = notional_of(paths.unrun, paths.unrun.facts.peek) or 0
    for shape in (*_SHAPES, _SLUMP):
        if shape is _SLUMP and not min(by_total, default=par) >= par > 0:
            break
        close = _path(paths, shape)
        if run := max(_run(product, close), key=lambda x: x.total, default=None):
            example = Example(close, run, run.ended_on or paths.last)
            total = round(run.total, 6)
            if total in by_total:
                spares.append(example)
            else:
                by_total[total] = example
    if not by_total:
        raise error(f"{product.name} has no value on any of the sample paths")
    ranked = sorted(
        [*by_total.values(), *spares[: max(3 - len(by_total), 0)]], key=lambda x: -x.run.total
    )
    return {"good": ranked[0], "middling": ranked[len(ranked) // 2], "bad": ranked[-1]}
