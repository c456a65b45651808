"""Every bundled product through every command, alone and in one book. Most run with `--long`."""

import csv
import datetime
import json
import math
import tomllib

import pytest
from click.testing import CliRunner
from support import needs_fast

import payoffdsl
from payoffdsl.cli.group import payoff
from payoffdsl.inputs import library
from payoffdsl.inputs.binding import lowered
from payoffdsl.inputs.markets import data_of
from payoffdsl.rights import training_formulas

FEW_PATHS = ("--paths", "256", "--threads", "1")
SCENARIOS = '[crash]\nspot = "-20%"\nvol = "5%"\n[later]\nrates = "50bp"\ndays = 3\n'
QUICK = ("digital",)
BOOK_DATE = datetime.date(2026, 1, 5)


@pytest.fixture(autouse=True)
def rough_rules(monkeypatch):
    monkeypatch.setattr(training_formulas, "_MOST_PATHS", 2**13)


def run(*arguments):
    result = CliRunner().invoke(payoff, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert not {"nan", "inf", "-inf"} & set(result.stdout.lower().replace(",", " ").split())
    return result.stdout


def answer(*arguments):
    return json.loads(run(*arguments, "--json"))


def write_history(path, levels, first, last):
    """Closes that wander a few percent about these levels."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["date", *levels])
        for k in range((last - first).days + 1):
            closes = [f"{float(x) * (1 + 0.04 * math.sin(k / 40)):.6f}" for x in levels.values()]
            writer.writerow([first + datetime.timedelta(k), *closes])


@needs_fast
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.long) for x in library.names()]
)
def test_a_bundled_product_goes_through_every_command(name, tmp_path):
    note, quotes = library.paths(name)
    product, market = payoffdsl.load_product(note), payoffdsl.load_market(quotes)
    priced = (note, "--market", quotes, *FEW_PATHS)
    run("check", note)
    run("client", note, "--output", tmp_path / "client.html")
    valuation = answer("price", *priced, "--greeks", "all")
    price = valuation["price"]["value"]
    for question in ("outcomes", "explain", "status"):
        run(question, *priced)
    run("compare", *priced)
    run("report", *priced, "--output", tmp_path / "report.html")
    rungs = answer("ladder", *priced, "--axis", "rates=0,1bp", "--greeks", "none")["rungs"]
    assert rungs[0]["price"]["value"] == pytest.approx(price)

    (tmp_path / "scenarios.toml").write_text(SCENARIOS)
    run("stress", *priced, "--scenarios", tmp_path / "scenarios.toml")
    assert answer("pnl", note, "--from", quotes, "--to", quotes, *FEW_PATHS)["total"]["value"] == 0

    slopes = {key: x["value"] for key, x in valuation["greeks"].items() if "[" not in key}
    terms = lowered(product).term_inputs
    term = next(key for key in reversed(terms) if slopes.get(key) and len(terms[key]) == 1)
    target = ("--for", term.removeprefix("term."), f"--price={price}")
    run("solve", *priced, *target)
    (cell,) = answer("quote", *priced, *target, "--axis", "rates=0")["cells"]
    assert cell["value"] is not None

    dates = lowered(product).dates
    levels = {x: data_of(market).levels[x] for x in product.underlyings}
    history = tmp_path / "history.csv"
    write_history(history, levels, market.date - datetime.timedelta(14), dates[-1])
    run("replay", note, "--fixings", history)
    run("backtest", note, "--history", history, "--market", quotes)


def one_market(folder):
    """The sample markets as one. Where two name the same thing, the later market's is taken."""
    documents = [tomllib.loads(library.paths(x)[1].read_text()) for x in library.names()]
    merged = {"rates": {}, "underlyings": {}, "fx": {}, "correlations": {}}
    for document in sorted(documents, key=lambda x: x["date"] <= BOOK_DATE and x["date"].year):
        for section, entries in merged.items():
            entries |= document.get(section, {})
    merged["hull_white"] = {"USD": {"a": 0.03, "sigma": 0.009}}
    merged["correlations"] = {"default": 0.5}
    for pair in ("EURUSD", "EURKRW", "HKDKRW", "USDHKD"):
        merged["fx"].setdefault(pair, {"vol": 0.1})
    levels = data_of(payoffdsl.market_from_dict({**merged, "date": BOOK_DATE})).levels
    history = folder / "history.csv"
    write_history(history, levels, datetime.date(2020, 12, 1), BOOK_DATE)
    return [
        payoffdsl.market_from_dict({**merged, "date": day, "fixings": str(history)})
        for day in (BOOK_DATE, BOOK_DATE + datetime.timedelta(1))
    ]


@needs_fast
@pytest.mark.long
def test_all_the_bundled_products_make_one_book(tmp_path):
    rows = [f"{name},{library.paths(name)[0]},1\n" for name in library.names()]
    book = tmp_path / "book.csv"
    book.write_text("id,product,quantity\n" + "".join(rows))
    today, tomorrow = one_market(tmp_path)
    options = {"paths": 256, "threads": 1, "resume": False}
    scenarios = tomllib.loads(SCENARIOS)
    for result in (
        payoffdsl.price_book(book, today, **options),
        payoffdsl.status(book, today, **options),
        payoffdsl.stress(book, today, scenarios, **options),
        payoffdsl.pnl(book, today, tomorrow, **options),
    ):
        assert [trade.error for trade in result.trades if hasattr(trade, "error")] == []
        assert [trade.id for trade in result.trades] == library.names()
        assert "digital" in str(result) and "digital" in result.to_csv()
