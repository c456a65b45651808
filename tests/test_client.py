"""The client's page, and replays of a few rows."""

import html
import re

import pytest
from support import case, errors_of, product

import payoffdsl
from payoffdsl.inputs import library


def bundled(name):
    return payoffdsl.load_product(library.paths(name)[0])


def words_of(subject):
    page = payoffdsl.client_page(subject).partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


@pytest.mark.parametrize("name", library.names())
def test_every_bundled_product_has_three_examples_in_order(name):
    text = words_of(bundled(name))
    found = re.findall(r"A (\w+) path: you (receive|pay) \w+ ([\d,.]+) in all", text)
    totals = [float(x.replace(",", "")) * (1 if verb == "receive" else -1) for _, verb, x in found]
    assert [kind for kind, *_ in found] == ["good", "middling", "bad"]
    assert totals[0] >= totals[1] >= totals[2] != totals[0]
    assert not re.search(r"delta\.|vega|[<>_*]|==", text)


def test_a_phoenix_in_plain_words():
    text = words_of(bundled("phoenix_memory"))
    for sentence in (
        "If the worst performance is at or above the coupon barrier (70%), you receive EUR 15 as",
        "as much again for each one missed",
        "below the knock-in (60%) at any daily close from 5 January 2026 to 3 January 2028",
        "A good path: you receive EUR 1,120.00 in all",
    ):
        assert sentence in text


def test_an_example_is_what_replay_gives_on_its_rows():
    subject = case("phoenix1")[0]
    text = words_of(subject).partition("A bad path")[2]
    levels = re.findall(r"\d{4} ([\d.]+%)", text)
    assert f"USD {payoffdsl.replay(subject, levels).total:.2f} in all" in text
    assert len(levels) == 8


def test_users_text_stays_text():
    subject = product('product "<b>"\non 2027-01-01:\n    pay A as "<script>$x"')
    page = payoffdsl.client_page(subject)
    assert ("<script" in page, "<b>" in page, "&lt;script&gt;$x" in page) == (False, False, True)


@pytest.mark.parametrize(
    ("rows", "total"),
    [
        ("observation,worst\n1,90%\n2,65%\n3,105%", 1045),
        ("date,SX5E,DAX,CAC\n2026-04-02,90%,99%,99%\n2026-07-02,99%,101%,100%", 30),
        ("Review date;Level (% of initial)\n1st;69,5\nFinal;62,5", 1000),
        ("date,level\n1,69%\n2027-05-05,59%\nfinal,65%", 650),
        ("worst,remark,observation\n90%,,Obs. 1\n105%,called,2.0", 1030),
        ("observation,return\n1,-35%\nfinal,-50%", 500),
    ],
)
def test_an_issuers_few_rows(rows, total, tmp_path):
    (tmp_path / "example.csv").write_text(rows)
    found = payoffdsl.replay(bundled("phoenix_memory"), tmp_path / "example.csv")
    assert found.total == pytest.approx(total)
    assert "straight line" in found.warnings[0]


def test_percentages_are_of_the_printed_initial_levels():
    found = payoffdsl.replay(bundled("phoenix"), ["69.9%", "70.1%", "100%"])
    assert found.total == pytest.approx(10 + 2 * 0.2763)
    assert "RTY 2959.94" in found.warnings[0]
    assert "13 levels" in errors_of(payoffdsl.replay, bundled("phoenix"), ["90%"] * 13)[0].message
