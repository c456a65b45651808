"""What must hold for any trade on any date, with no outside answer. `--long` draws 500 trades."""

import math
import re

from random_trades import FIXINGS, Trade
from support import needs_fast

import payoffdsl
from payoffdsl.inputs.binding import bind
from payoffdsl.rights import training_formulas

OPTIONS = {"paths": 2048, "threads": 1}
# A small move of each kind of input, by the first or the last word of its Greek.
MOVES = {
    **dict.fromkeys(("delta", "cash_dividend", "decrement_points", "coupon", "kappa"), 0.2),
    **dict.fromkeys(("vega", "vol", "barrier"), 0.003),
    **dict.fromkeys(("rho", "dividend", "sigma", "v0", "theta"), 0.001),
    **dict.fromkeys(("correlation", "xi", "mixing", "a", "decay"), 0.02),
}
# These are set to a value, and not shifted.
VALUES = {"term.coupon": 2, "term.barrier": 0.75, "mixing.A": 0.7, "mixing.B": 0.7}
KNOCK_IN_JUMP = 25


def size_of(greek):
    words = greek.split(".")
    if words[0] == "vega" and len(words) > 3:
        return None  # the fit would smooth away a visible dent in one quote of a surface
    if greek == "delta.EURUSD":
        return 0.002
    if words[0] in ("heston", "hull_white", "term"):
        return 0.02 if words[-1] == "rho" else MOVES[words[-1]]
    return MOVES.get(words[2] if words[0] == "lmm" else words[0])


class Checks:
    """Collects every miss of one trade, so that a failure shows them all."""

    def __init__(self):
        self.misses = []

    def close(self, what, one, other, stderrs, slack):
        if not abs(one - other) <= 5 * math.hypot(*stderrs) + slack:
            self.misses.append(f"{what}: {one:.6g} is not {other:.6g}, with errors {stderrs}")


def is_searched(trade, market):
    """A payment that is left to the search keeps its jumps. So few paths cross one in a small move
    that the error bar of the difference is unsound."""
    return any(bind(trade.product, market, None).compilation.treated.searched)


def check_greeks(checks, trade, market, valuation):
    """A small move changes the price by its Greek times the move."""
    greeks = valuation.greeks
    movable = [key for key in greeks if key != "theta" and size_of(key) and greeks[key].value]
    for key in trade.generator.sample(movable, min(len(movable), 3)):
        size = size_of(key)
        base = VALUES.get(key, 0)
        scenarios = {"up": {key: base + size}, "down": {key: base - size}}
        up, down = payoffdsl.stress(trade.product, market, scenarios, **OPTIONS).scenarios
        expected = greeks[key].value * size
        stderrs = greeks[key].stderr * size, (up.change.stderr + down.change.stderr) / 2
        slack = 0.01 * abs(expected) + 1e-4
        if "chooses" in trade.text:  # the Greek holds the rule, and a scenario fits it again
            slack = 0.05 * abs(expected) + 2e-3
        if is_searched(trade, market):
            slack += KNOCK_IN_JUMP / OPTIONS["paths"]
        if "chooses" in trade.text and trade.date in FIXINGS:  # a kink, if today's choice turns
            slack += abs(up.change.value + down.change.value) / 2
        checks.close(key, (up.change.value - down.change.value) / 2, expected, stderrs, slack)


def check_gamma(checks, trade, market, valuation):
    """A ladder's curvature is the gamma."""
    gamma = valuation.greeks["gamma.A"]
    size = 0.2
    down, up = payoffdsl.ladder(trade.product, market, {"delta.A": [-size, size]}, **OPTIONS).rungs
    curvature = (up.greeks["delta.A"].value - down.greeks["delta.A"].value) / (2 * size)
    slack = 0.1 * abs(gamma.value) + 2e-3
    stderr = gamma.stderr
    if is_searched(trade, market):  # the two rungs' noise then does not cancel
        stderr = math.hypot(up.greeks["delta.A"].stderr, down.greeks["delta.A"].stderr) / (2 * size)
    checks.close("gamma", curvature, gamma.value, (gamma.stderr, stderr), slack)


def with_rights_used(product, warnings):
    used = re.findall(r"the (\w+) is taken to use this right on ([\d-]+)", " ".join(warnings))
    return product.with_exercised([f"{party}={day}" for party, day in used])


def check_theta(checks, trade, market, valuation):
    """`days = 1` is theta, and so is all of the P&L of a day on which nothing else changes."""
    theta = valuation.greeks["theta"]
    stressed = payoffdsl.stress(trade.product, market, {"day": {"days": 1}}, **OPTIONS)
    product = with_rights_used(trade.product, stressed.warnings)
    profit = payoffdsl.pnl(product, market, trade.by_hand(days=1), **OPTIONS)
    figures = {
        "days": stressed.scenarios[0].change,
        "time": profit.parts["time"],
        "total": profit.total,
    }
    for what, x in figures.items():
        checks.close(what, x.value, theta.value, (x.stderr, theta.stderr), 3e-3)


def check_scenario(checks, trade, market):
    """A scenario is the price on a market written out by hand, with the cash paid meanwhile."""
    pick = trade.generator.choice
    moves = {"spot": pick([0.8, 1.1]), "vol": 0.02, "rates": 0.005, "days": pick([0, 1, 9])}
    stressed = payoffdsl.stress(trade.product, market, {"moved": moves}, **OPTIONS)
    product = with_rights_used(trade.product, stressed.warnings)
    by_hand = payoffdsl.price(product, trade.by_hand(**moves), greeks="none", **OPTIONS)
    cash = sum(x.amount for x in by_hand.status.paid if x.paid_on >= trade.date)
    price = stressed.scenarios[0].price
    stderrs = price.stderr, by_hand.price.stderr
    checks.close(f"{moves}", price.value, by_hand.price.value + cash, stderrs, 0.01)


def check_book(trade, market, valuation, folder):
    """A book of one trade gives that trade's own answer. One question is drawn."""
    (folder / "note.payoff").write_text(trade.text)
    book = folder / "book.csv"
    book.write_text("id,product,quantity\none,note.payoff,1\n")
    question = trade.generator.choice(["price", "stress", "pnl", "status"])
    if question == "price":
        (row,) = payoffdsl.price_book(book, market, greeks="all", **OPTIONS).trades
        assert (row.price, row.greeks) == (valuation.price, valuation.greeks)
        return
    arguments = {"stress": [{"x": {"spot": 0.9, "days": 2}}], "pnl": [trade.by_hand(1.01, days=1)]}
    alone, in_a_book = (
        getattr(payoffdsl, question)(subject, market, *arguments.get(question, []), **OPTIONS)
        for subject in (trade.product, book)
    )
    if question == "stress":
        assert alone.scenarios == in_a_book.scenarios
    elif question == "pnl":
        assert (alone.total, alone.parts) == (in_a_book.total, in_a_book.parts)
    else:
        ((one,), (other,)) = (answer.to_dict()["trades"] for answer in (alone, in_a_book))
        assert one | {"id": ""} == other | {"id": ""}


@needs_fast
def test_a_trades_answers_agree_with_each_other(trade_draw, tmp_path, monkeypatch):
    monkeypatch.setattr(training_formulas, "_MOST_PATHS", 2**14)  # a trade fits some twenty rules
    trade = Trade(trade_draw)
    market = trade.market()
    valuation = payoffdsl.price(trade.product, market, greeks="all", **OPTIONS)
    checks = Checks()
    check_greeks(checks, trade, market, valuation)
    check_gamma(checks, trade, market, valuation)
    check_theta(checks, trade, market, valuation)
    check_scenario(checks, trade, market)
    assert not checks.misses, f"on {trade.date}"
    check_book(trade, market, valuation, tmp_path)
