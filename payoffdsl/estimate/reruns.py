"""Remembers each batch's sums, so that a pricing on more paths runs only the new ones."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator

from payoffdsl.base.arrays import Array
from payoffdsl.base.parallel import on_threads
from payoffdsl.estimate.pricing import Figures, Pricing
from payoffdsl.sampling.batches import Task
from payoffdsl.sampling.paths import SCRAMBLES


class Reruns:
    """The sums of the batches run so far. All its pricings must have one seed and one engine."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, Array] = {}

    def run(self, pricing: Pricing) -> Figures:
        """The same figures as `pricing.run()` gives."""

        def sums(task: Task) -> Array:
            # A run's last batch may be cut short, and then cannot stand for the whole of it.
            last_path = min(task.paths, (task.first + task.points) * SCRAMBLES)
            key = pricing.bound.known, pricing.order, task.first, task.points, last_path
            if key not in self._sums:
                self._sums[key] = pricing.sums(task)
            return self._sums[key]

        def dispatch(tasks: Iterable[Task]) -> Iterator[Array]:
            return on_threads(sums, tasks, pricing.sampling.threads)

        return pricing.run(dispatch=dispatch)
