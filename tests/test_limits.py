"""Past a limit the command refuses by name, under a cap on its memory and processor time."""

import pytest
from support import above, assert_close, case_arguments, command, market, product, text_of

import payoffdsl

DAILY = "every day after 2026-01-01 until"
DOUBLING = "let x0 = A\n" + "".join(f"let x{i + 1} = x{i} + x{i}\n" for i in range(5000))
SQUARING = "let x0 = 10\n" + "".join(f"let x{i + 1} = x{i} * x{i}\n" for i in range(60))
LISTING = "let x0 = 2027-01-01\n" + "".join(f"let x{i + 1} = [x{i}, x{i}]\n" for i in range(60))


resource = pytest.importorskip("resource")


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        (f"on {DAILY} 9999-12-31:\n    pay 1", "limit on dates"),
        (f"on {DAILY} 2150-01-01:\n    pay 1", "dates in one schedule"),
        ("on every 1e30 days after 2026-01-01 until 2027-01-01:\n    pay 1", "limit on dates"),
        ("on 2027-01-01:\n    pay 9^9^9^9", "digits of a number"),
        ("terms:\n    x = 9\non 2027-01-01:\n    pay x^x^x^x", "digits of a number"),
        ("on 2027-01-01:\n    pay " + "(" * 10_000 + "1" + ")" * 10_000, "nesting of brackets"),
        ("on 2027-01-01:\n    pay " + "-" * 10_000 + "A", "nesting of a formula"),
        (DOUBLING + "on 2027-01-01:\n    pay x5000", "nesting of a formula"),
        (SQUARING + "on 2027-01-01:\n    pay x60", "digits of a number"),
        (LISTING + "on x60:\n    pay 1", "dates in one schedule"),
        (f"on {DAILY} 2070-01-01:\n    pay sum(A * n over {DAILY} 2070-01-01)", "graph"),
        ("# " + "x" * 600_000, "size of a product file"),
    ],
    ids=range(12),
)
def test_a_runaway_product(body, limit, tmp_path):
    (tmp_path / "note.payoff").write_text(text_of(body))
    run = command("check", tmp_path / "note.payoff", preexec_fn=capped)
    assert run.returncode == 2
    assert limit in run.stderr
    assert len(run.stderr) < 2000


def test_lets_that_double_are_shared_not_copied():
    note = product(
        DOUBLING.partition("let x61")[0] + "on 2027-01-01:\n    pay 1 if x60 > 105 * 2 ^ 60 else 0"
    )
    assert payoffdsl.price(note, market(0), paths=4096).price.value == pytest.approx(
        0.3745, abs=0.01
    )


def test_a_comparison_that_would_double_at_each_let_is_searched_instead():
    lets = "".join(f"let x{i + 1} = max(x{i} * 1.001, x{i} + 1)\n" for i in range(60))
    note = product(f"let x0 = A\n{lets}on 2027-01-01:\n    pay 1 if x60 > 165 else 0")
    assert_close(payoffdsl.price(note, market(0), paths=4096).price, above(105, rate=0))


def test_too_many_underlyings_or_paths():
    with pytest.raises(payoffdsl.PayoffError, match="number of underlyings"):
        product("on 2027-01-01:\n    pay 1", ", ".join(f"U{i}" for i in range(51)))
    run = command("price", *case_arguments("digital"), "--paths", 10**12)
    assert (run.returncode, "number of paths" in run.stderr) == (2, True)


def test_twenty_underlyings_over_ten_years_of_closes():
    names = [f"U{i}" for i in range(20)]
    closes = "every business day after 2026-01-01 until today"
    note = product(
        f"calendar TARGET\non 2036-01-02:\n    pay 1 if any(min(spot) < 5 over {closes}) else 0",
        ", ".join(names),
    )
    found = payoffdsl.price(note, market(**{name: {} for name in names}), paths=64, greeks="none")
    assert 0 < found.price.value < 0.1
