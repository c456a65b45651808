"""Seeded property tests on random products, and on mangled files."""

import math
import random
import re

import pytest
from random_products import as_written, random_market, random_product
from support import CASES, FAST, figure, needs_fast

import payoffdsl
from payoffdsl.inputs import library

BUMPS = {"delta.A": 0.4, "delta.B": 0.4, "vega.A": 0.006, "correlation.A/B": 0.03}


@needs_fast
@pytest.mark.parametrize("seed", range(14))
def test_the_engines_agree_on_the_same_paths(seed):
    inputs = payoffdsl.parse_product(random_product(seed)), random_market(seed)
    fast, plain = (payoffdsl.price(*inputs, paths=128, steps=4, engine=x) for x in (FAST, "numpy"))
    assert fast.price.value == pytest.approx(plain.price.value, rel=1e-9)
    assert fast.greeks.keys() == plain.greeks.keys()
    for key, found in fast.greeks.items():
        assert found.value == pytest.approx(
            plain.greeks[key].value, rel=1e-3, abs=1e-4 + found.stderr / 100
        ), key


@pytest.mark.open_engine
def test_price_and_greeks_agree_with_differences_of_the_payoff_as_written(draw):
    inputs = payoffdsl.parse_product(random_product(f"draw {draw}")), random_market(draw)
    found = payoffdsl.price(*inputs, paths=16384, steps=8)
    for key, (value, stderr) in as_written(*inputs, BUMPS, 100_000, steps=8).items():
        ours = figure(found, key)
        assert abs(ours.value - value) <= 4.5 * math.hypot(ours.stderr, stderr) + 1e-5, key


JUNK = [*"()[]{}:=,.\"'#-+*/^%<>\t\n\0;|\\", "  ", "0", "-1", "1e400", "9" * 30, "2026-13-01"]
JUNK += ["9999-01-01", "nan", "é", "²", "[]", "true", "at", "over", "every", "else", "today"]
JUNK += ["previous", "spot", "n", "1y"]


def mangled(text, generator):
    parts = re.findall(r"[\w.%-]+|\s+|.", text)
    for _ in range(generator.choice([1, 1, 2, 4])):
        place = generator.randrange(len(parts))
        parts[place] = generator.choice(
            [
                "",
                generator.choice(JUNK),
                generator.choice(parts),
                generator.choice(parts),
                parts[place] + generator.choice(JUNK),
            ]
        )
    return "".join(parts)


def without_comments(path):
    return re.sub(r"#.*\n", "\n", path.read_text())


def survives(action):
    """Whether the input was accepted. Any exception but a clean, printable error fails the test."""
    try:
        action()
    except payoffdsl.PayoffError as cause:
        assert "error: " in str(cause)
        return False
    return True


def price_briefly(note, quoted):
    found = payoffdsl.price(note, quoted, paths=16, steps=1, greeks="none", engine="numpy")
    assert math.isfinite(found.price.value)


def fuzz_product(seed):
    generator = random.Random(seed)
    name = generator.choice(
        [
            "phoenix",
            "athena",
            "himalaya",
            "tarf",
            "airbag",
            "cliquet",
            "fixed_coupon_note",
            "up_and_out_call",
            "buffered_lookback",
        ]
    )
    note, quoted = library.paths(name)
    text = mangled(without_comments(note), generator)
    return survives(
        lambda: price_briefly(payoffdsl.parse_product(text), payoffdsl.load_market(quoted))
    )


def fuzz_market(seed):
    generator = random.Random(seed)
    folder = (
        CASES
        / "models"
        / generator.choice(
            ["heston_digital", "quanto", "local_vol_digital", "hull_white_down_and_out"]
        )
    )
    text = mangled(without_comments(folder / "market.toml"), generator)
    return survives(
        lambda: price_briefly(
            payoffdsl.load_product(folder / "product.payoff"), payoffdsl.parse_market(text)
        )
    )


def fuzz_fixings(seed):
    generator, folder = random.Random(seed), CASES / "terms" / "seasoned"
    long = "date;underlying;close\n01.01.2026;A;100\n2 Apr 2026;A;68,5\n2026-07-02;A;66\n"
    tables = {
        "fixings.csv": mangled(
            generator.choice([long, (folder / "fixings.csv").read_text()]), generator
        )
    }
    text = (folder / "market.toml").read_text()
    return survives(
        lambda: price_briefly(
            payoffdsl.load_product(folder / "product.payoff"), payoffdsl.parse_market(text, tables)
        )
    )


@pytest.mark.parametrize("first", [0, pytest.param(150, marks=pytest.mark.long)])
@pytest.mark.parametrize("fuzz", [fuzz_product, fuzz_market, fuzz_fixings])
def test_mangled_files_give_only_clean_errors(fuzz, first):
    accepted = [fuzz(seed) for seed in range(first, first + 150)]
    assert 0 < sum(accepted) < len(accepted)
