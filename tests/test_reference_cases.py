"""Products whose answers were obtained independently; `expected.json` says how."""

import json
import math

import pytest
from support import CASES, ENGINES, case, figure

import payoffdsl


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "path", sorted(CASES.glob("*/*/expected.json")), ids=lambda p: p.parent.name
)
def test_case(path, engine):
    expected = json.loads(path.read_text())
    # The slow engine runs a sixteenth of the paths, and so may be four times as noisy.
    fewer = 16 if engine == "numpy" else 1
    options = {"paths": expected["paths"] // fewer, "greeks": expected["greeks"], "engine": engine}
    valuation = payoffdsl.price(*case(path.parent.name), **options)
    assert valuation.warnings == ()
    for key, wanted in expected["values"].items():
        found = figure(valuation, key)
        allowed = 5 * math.hypot(found.stderr, wanted["stderr"]) + wanted["slack"]
        assert abs(found.value - wanted["value"]) <= allowed, key
        assert found.stderr <= wanted["max_stderr"] * math.sqrt(fewer) * (
            1.5 if fewer > 1 else 1
        ), key
