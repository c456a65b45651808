"""Issuers' worked examples, replayed. Most run the library's own files."""

import datetime

import pytest
from support import product, write_path

import payoffdsl
from payoffdsl.inputs import library


def bundled(name, **terms):
    return payoffdsl.load_product(library.paths(name)[0], terms)


def run(note, folder, *steps):
    """Replays a path of (date, levels): each holds from its date until the next."""
    starts = [(datetime.date.fromisoformat(day), levels) for day, *levels in steps]
    rows = []
    for count in range(3700):
        day = starts[0][0] + datetime.timedelta(count)
        rows.append([day, *[levels for start, levels in starts if start <= day][-1]])
    return payoffdsl.replay(note, write_path(folder, rows, note.underlyings))


def total(note, folder, *steps):
    return pytest.approx(run(note, folder, *steps).total, abs=1e-9)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ([("2026-10-01", 105, 110), ("2027-01-01", 110, 115)], 10.5526),
        (
            [
                ("2026-10-01", 115, 110),
                ("2027-01-01", 80, 75),
                ("2027-04-01", 85, 55),
                ("2029-07-01", 110, 80),
            ],
            10.8289,
        ),
        (
            [
                ("2026-10-01", 55, 50),
                ("2027-01-01", 105, 50),
                ("2027-04-01", 90, 50),
                ("2029-07-01", 45, 110),
            ],
            4.50,
        ),
    ],
)
def test_jpmorgan_contingent_yield_note(path, expected, tmp_path):
    assert (
        total(bundled("phoenix", initial=[100, 100], barrier=[70, 70]), tmp_path, *path) == expected
    )


def test_a_printed_barrier_rules_and_the_coupon_rounds_up(tmp_path):
    payments = run(bundled("phoenix"), tmp_path, ("2026-10-01", 2500, "4421.89")).payments
    assert (payments[0].amount, payments[0].paid_on) == (0.2763, datetime.date(2026, 10, 26))


@pytest.mark.parametrize(
    ("terms", "examples"),
    [
        ({}, {105: 1050, 200: 1690, 95: 1050, 5: 200, 85: 1150, 84.99: 999.9}),
        ({"upside": "139%", "cap": 99, "buffer": "20%"}, {105: 1069.5, 95: 1050, 5: 250}),
    ],
)
def test_morgan_stanley_dual_directional(terms, examples, tmp_path):
    for final, expected in examples.items():
        assert (
            total(
                bundled("twin_win", **terms), tmp_path, ("2026-01-02", 100), ("2030-01-01", final)
            )
            == expected
        )


@pytest.mark.parametrize(
    ("formula", "examples"),
    [
        (
            "max(p, 1.53) if p >= 1 else 2 - p if p - 1 >= -20% else p + 20%",
            {120: 1530, 180: 1800, 95: 1050, 5: 250, 80: 1200},
        ),
        (
            "1 + 125% * (p - 1) if p > 1 else 1 + (1 - p) / 2 if p >= 70% else p",
            {105: 1062.5, 95: 1025, 15: 150},
        ),
    ],
)
def test_morgan_stanley_jump_and_worst_of(formula, examples, tmp_path):
    note = product(
        f"let p = min(spot / spot at 2026-01-02)\non 2030-01-02:\n    pay 1000 * ({formula})",
        "A, B",
    )
    for final, expected in examples.items():
        assert (
            total(note, tmp_path, ("2026-01-02", 100, 100), ("2030-01-01", 300, final)) == expected
        )


def test_jpmorgan_lookback(tmp_path):
    path = ("2026-01-02", 100), ("2026-01-20", 90), ("2026-01-22", 104), ("2027-06-01", 36)
    assert total(bundled("buffered_lookback"), tmp_path, *path) == 500


def test_bnp_memory(tmp_path):
    note = bundled("phoenix_memory", coupon="2.6%", autocall=["110%"] * 8)
    path = ("2026-01-02", 100, 100, 100), ("2026-02-01", 69, 100, 100), ("2026-09-01", 70, 100, 100)
    assert [x.amount for x in run(note, tmp_path, *path).payments[:2]] == pytest.approx([78, 26])


@pytest.mark.parametrize(("final", "expected"), [(100, 200), (60, 100), (59, 59)])
def test_natixis_athena(final, expected, tmp_path):
    assert (
        total(
            bundled("athena"),
            tmp_path,
            ("2026-01-02", 100),
            ("2026-02-01", 90),
            ("2035-06-01", final),
        )
        == expected
    )


def test_airbag_brochure(tmp_path):
    note, start = bundled("airbag"), ("2026-01-02", 100, 100)
    assert (
        run(note, tmp_path, start, ("2026-02-01", 60, 90), ("2026-12-01", 75, 90))
        .payments[0]
        .amount
        == 7
    )
    assert total(note, tmp_path, start, ("2026-02-01", 55, 90)) == 100
    assert total(note, tmp_path, start, ("2026-02-01", 30, 90)) == 60


def test_kick_out_with_averaging(tmp_path):
    # An average of exactly the initial close does not kick out; in year 3 one high close lifts it.
    path = ("2026-01-02", 100), ("2028-12-28", 101), ("2028-12-29", 100)
    assert total(bundled("kick_out_averaging"), tmp_path, *path) == 130


@pytest.mark.parametrize(("final", "expected"), [(80, 133), (65, 100), (64, 64)])
def test_step_down_kick_out(final, expected, tmp_path):
    assert (
        total(
            bundled("step_down"),
            tmp_path,
            ("2026-01-02", 100),
            ("2026-02-01", 70),
            ("2031-06-01", final),
        )
        == expected
    )


def test_korean_lizards(tmp_path):
    start, low = ("2023-01-05", 100, 100, 100), ("2023-02-01", 70, 100, 100)
    assert total(bundled("korean_els"), tmp_path, start, low) == 10_300
    breach = ("2023-03-02", 54, 100, 100), ("2023-03-10", 70, 100, 100)
    assert total(bundled("korean_els"), tmp_path, start, low, *breach) == 11_200
    samsung = {
        "levels": "[95%, 95%, 90%, 90%, 85%, 85%]",
        "rate": "17.2%",
        "lizard_barrier": "60%",
        "lizard_gain": "rate * 1.5 / 2",
    }
    assert total(bundled("korean_els", **samsung), tmp_path, start, low) == 11_290
    shinhan = {
        "levels": "[90%, 85%, 85%, 80%, 75%, 65%]",
        "lizard_date": "strike_date + 6 months",
        "lizard_barrier": "85%",
        "lizard_gain": "7% / 2",
    }
    assert (
        total(bundled("korean_els", **shinhan), tmp_path, start, ("2023-02-01", 85, 100, 100))
        == 10_350
    )


def test_a_snowball_knocks_out_even_after_a_knock_in(tmp_path):
    found = run(
        bundled("snowball"), tmp_path, ("2022-01-05", 100), ("2022-01-20", 80), ("2022-02-01", 103)
    )
    assert found.ended_on == datetime.date(2022, 4, 6)
    assert found.total == pytest.approx(100 * (1 + 0.112 * 91 / 365))


def test_fixed_coupon_note_delivers_whole_shares(tmp_path):
    *coupons, shares, fraction = run(
        bundled("fixed_coupon_note"), tmp_path, ("2026-01-02", 50)
    ).payments
    assert [x.amount for x in coupons] == [10_000] * 3
    assert (shares.amount / 50, fraction.amount / 50) == pytest.approx((14_204, 0.55), abs=0.005)


def test_an_accumulator_buys_at_most_720000_shares(tmp_path):
    assert total(bundled("accumulator"), tmp_path, ("2026-01-02", 19)) == -720_000


def test_a_reverse_convertible_delivers_the_worst_share_not_the_one_that_touched(tmp_path):
    path = ("2026-01-05", 100, 100, 100), ("2026-03-02", 59, 100, 100), ("2026-04-01", 110, 90, 95)
    found = run(bundled("barrier_reverse_convertible"), tmp_path, *path)
    assert found.payments[-1].amount == pytest.approx(900)
    assert found.total == pytest.approx(900 + 105)


@pytest.mark.parametrize("name", library.names())
def test_every_bundled_product_prices_cleanly(name):
    note, quoted = library.paths(name)
    found = payoffdsl.price(
        payoffdsl.load_product(note), payoffdsl.load_market(quoted), paths=256, engine=None
    )
    assert [text for text in found.warnings if "NumPy" not in text] == []
    assert any(
        x.value
        for key, x in found.greeks.items()
        if key.startswith(("delta.", "hull_white.", "lmm."))
    )
    assert "sample market" in quoted.read_text()
    assert note.read_text().startswith("# ")
