"""The warnings that go with an answer."""

from __future__ import annotations

from payoffdsl.base.errors import Diagnostic
from payoffdsl.engines.choice import default_notices
from payoffdsl.inputs.products import Product
from payoffdsl.sampling.options import Options, Sampling


def engine_notice(options: Options, sampling: Sampling) -> list[str]:
    return [] if options.get("engine") else default_notices(sampling.engine)


def messages(
    product: Product, options: Options, sampling: Sampling, *notes: Diagnostic
) -> tuple[str, ...]:
    """Every warning once, on one line each."""
    lines = [item.one_line() for item in (*product.warnings, *notes)]
    return tuple(dict.fromkeys([*engine_notice(options, sampling), *lines]))
