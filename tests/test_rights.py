"""Issuers' calls and holders' puts, against grids and QuantLib."""

import json
import math

import numpy as np
import pytest
import QuantLib as ql
from quantlib_prices import START, flat, heston_process, process
from scipy.ndimage import gaussian_filter1d
from support import (
    TODAY,
    assert_close,
    case,
    case_arguments,
    command,
    errors_of,
    market,
    product,
    text_of,
    write_path,
)

import payoffdsl
from payoffdsl.inputs.binding import bind
from payoffdsl.rights import policy

MONTHLY = "every 30 days after 2026-01-01 until 2026-12-27"


def bermudan(amount, condition="holder chooses"):
    return product(f"on {MONTHLY}:\n    if {condition}:\n        pay {amount}\n        stop")


def quantlib_put(engine, strike):
    exercise = ql.BermudanExercise([START + 30 * k for k in range(1, 13)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine)
    return option


@pytest.mark.parametrize(
    ("strike", "amount", "condition"),
    [
        (110, "max(110 - A, 0)", "holder chooses"),
        (100, "100 - A", "A < 100 and holder chooses"),
        (90, "90 - A", "the holder chooses"),
    ],
)
def test_bermudan_puts_are_quantlibs(strike, amount, condition):
    def put(vol):
        engine = ql.FdBlackScholesVanillaEngine(process(vol, rates=flat(0.06)), 720, 800)
        return quantlib_put(engine, strike)

    def vega(vol):
        return (put(vol + 0.005).NPV() - put(vol - 0.005).NPV()) / 0.01

    found = payoffdsl.price(bermudan(amount, condition), market(0.06), greeks="all")
    assert_close(found.price, put(0.25).NPV(), slack=0.004)
    assert_close(found.greeks["delta.A"], put(0.25).delta(), slack=0.001)
    assert_close(found.greeks["gamma.A"], put(0.25).gamma(), slack=0.0002)
    assert_close(found.greeks["vega.A"], vega(0.25), slack=0.3)
    assert_close(found.greeks["volga.A"], (vega(0.27) - vega(0.23)) / 0.04, slack=5)


def test_under_heston_the_rule_reads_the_variance():
    parameters = {"v0": 0.06, "kappa": 1, "theta": 0.06, "xi": 0.6, "rho": -0.6}
    model = ql.HestonModel(heston_process(*parameters.values()))
    expected = quantlib_put(ql.FdHestonVanillaEngine(model, 120, 200, 60), 110).NPV()
    quoted = market(A={"heston": parameters, "dividend_yield": 0.01})
    assert_close(payoffdsl.price(bermudan("110 - A"), quoted, greeks="none").price, expected, 0.02)


def note(clause, breach="level < 60%"):
    return product(f"""
        terms:
            coupon = 2.5
            days = every 91 days after 2026-01-01 until 2027-12-30
        let level = A / A at 2026-01-01
        state missed = 0
        on days:
            if level >= 80%:
                pay coupon * (1 + missed)
                missed = 0
            else:
                missed = missed + 1
            {clause}
        on 2027-12-30:
            pay 100 * min(level, 1) if {breach} else 100
    """)


def ending(condition, amount=100):
    lines = [f"if not last and {condition}:", f"    pay {amount}", "    stop", ""]
    return ("\n" + " " * 12).join(lines)


GRID = np.arange(-2.5, 2.5, 0.001) + 0.0005


def quarter_back(values, vol):
    years = 91 / 365
    smooth = gaussian_filter1d(values, vol * math.sqrt(years) / 0.001, mode="nearest", truncate=6)
    return np.interp(GRID + (0.03 - vol**2 / 2) * years, GRID, smooth) * math.exp(-0.03 * years)


def on_a_grid(vol=0.25, put=0, knock_in=0.6):
    """Backwards, by the coupons missed and whether it has been knocked in."""
    low, paying = (np.clip((math.log(x) - GRID) / 0.001 + 0.5, 0, 1) for x in (knock_in, 0.8))
    paying = 1 - paying
    after = {(m, k): 100 * np.exp(GRID * k).clip(0, 1) for m in range(9) for k in (0, 1)}
    for n in range(8, 0, -1):
        if n < 8:
            after = {key: np.minimum(100, np.maximum(put, x)) for key, x in after.items()}

        def value(m, k, after=after):
            return paying * (2.5 * (1 + m) + after[0, k]) + (1 - paying) * after[m + 1, k]

        after = {
            (m, k): quarter_back(low * value(m, 1) + (1 - low) * value(m, k), vol)
            for m in range(n)
            for k in (0, 1)
        }
    return after[0, 0]


@pytest.mark.parametrize("put", [0, 80])
def test_a_call_and_a_put_beside_memory_and_a_knock_in(put):
    clause = ending("issuer chooses") + (ending("holder chooses", put) if put else "")
    inputs = note(clause, "min(level over days) < 60%"), market()
    found = payoffdsl.price(*inputs)

    def price(spot=0.0, **changes):
        return np.interp(spot, GRID, on_a_grid(put=put, **changes))

    assert_close(found.price, price(), slack=0.01)
    assert_close(found.greeks["delta.A"], (price(0.005) - price(-0.005)), slack=0.001)
    assert_close(found.greeks["vega.A"], (price(vol=0.255) - price(vol=0.245)) / 0.01, slack=0.5)
    assert found.rights.shortfall < 0.01


def test_a_right_that_switches_a_coupon_is_worth_the_best_dates_option():
    body = """
        state fixed = false
        on [2026-07-01, 2027-01-01]:
            pay 100 if fixed else A
            if not fixed and holder chooses:
                fixed = true
    """
    put = ql.blackFormula(ql.Option.Put, 100, 100, 0.25 * math.sqrt(181 / 365))
    assert_close(payoffdsl.price(product(body), market(0)).price, 200 + put, slack=0.002)


@pytest.mark.parametrize("seed", range(6))
def test_a_right_never_hurts_whoever_holds_it(seed):
    generator = np.random.default_rng(seed)
    party, sign = [("issuer", -1), ("holder", 1)][seed % 2]
    quoted = market(generator.uniform(0, 0.08), A={"vol": generator.uniform(0.1, 0.5)})
    amount = f"{generator.uniform(60, 110):.1f} + {generator.uniform(0, 0.3):.2f} * A"
    without, having = (
        payoffdsl.price(note(x), quoted, greeks="none").price
        for x in ("", ending(f"{party} chooses", amount))
    )
    assert sign * (having.value - without.value) > -3 * (having.stderr + without.stderr)


def test_a_callable_note_needs_no_search():
    assert not any(bind(*case("callable2"), None).compilation.treated.searched)


def test_the_digits_do_not_depend_on_the_threads():
    runs = [
        json.loads(command("price", *case_arguments("callable1"), "--json", "--threads", n).stdout)
        for n in (1, 3)
    ]
    assert runs[0]["greeks"] == runs[1]["greeks"]
    assert runs[0]["rights"] == runs[1]["rights"]


def test_the_desks_questions():
    callable1, quoted = case("callable1")
    coupon = payoffdsl.solve(callable1, quoted, "coupon", 98, paths=8192).value
    (rung,) = payoffdsl.ladder(callable1, quoted, {"coupon": [coupon]}, paths=8192).rungs
    assert_close(rung.price, 98, slack=0.005)
    found = payoffdsl.outcomes(callable1, quoted, paths=4096)
    assert [x.chance for x in found.exercises] == [x.chance for x in found.calls]
    # The first boundary, from a grid, is at a log performance of -0.0899.
    assert_close(found.calls[0].chance, 0.5 + math.erf(0.0896 / 0.1248 / 2**0.5) / 2, slack=0.015)
    explained = payoffdsl.explain(callable1, quoted, paths=256)
    assert explained.rights.boundary[0].level == pytest.approx(math.exp(-0.0899), abs=0.008)
    assert "█" in str(explained)
    assert "Exercise boundary" in payoffdsl.report(callable1, quoted, paths=256)


@pytest.fixture
def fits(monkeypatch):
    """Gets an entry whenever rules are fitted."""
    found, fit = [], policy.trained
    monkeypatch.setattr(policy, "trained", lambda *given: found.append(1) or fit(*given))
    return found


def test_solve_holds_a_rule_on_two_underlyings_between_its_refits(fits):
    callable2, quoted = case("callable2")
    found = payoffdsl.solve(callable2.with_terms({"coupon": 2}), quoted, "coupon", 99.1597)
    assert found.value == pytest.approx(2.5, abs=0.01)  # the grid's price is at this coupon
    assert 2 <= len(fits) <= 3


def test_solve_holds_a_rule_where_a_trial_needs_another_kernel(fits):
    note = product("""
        terms:
            coupon = 2.5
        on every 3 months after 2026-01-01 until 2027-01-01:
            if coupon > 3:
                pay 1 if A > 120 else 0
            pay coupon
            if not last and issuer chooses:
                pay 100
                stop
        on 2027-01-01:
            pay min(A, 100)
        """)
    found = payoffdsl.solve(note, market(), "coupon", 97, paths=4096)
    assert len(fits) <= 2  # at the start, and at the answer
    solved = note.with_terms({"coupon": found.value})
    assert_close(payoffdsl.price(solved, market(), greeks="none").price, 97, slack=0.02)


def test_a_rule_reads_missed_coupons_whatever_their_size():
    note = product("""
        terms:
            coupon = 2.5
        state missed = 0
        on every 3 months after 2026-01-01 until 2027-01-01:
            if A >= 90:
                pay coupon * (1 + missed)
                missed = 0
            else:
                missed = missed + 1
            if not last and issuer chooses:
                pay 100
                stop
        on 2027-01-01:
            pay min(A, 100)
        """)
    for decision in bind(note, market(), None).compilation.policy.decisions:
        assert len(decision.features) == 2  # the level, and the count


def test_exercised_rights(tmp_path):
    callable1, closes = (
        case("callable1")[0],
        {"2026-01-01": 100, "2026-04-02": 90, "2026-07-02": 95},
    )
    path = write_path(tmp_path, closes.items())
    assert payoffdsl.replay(callable1, path).total == 5
    assert payoffdsl.replay(callable1.with_exercised(["2026-07-02"]), path).total == 105
    arguments = ["replay", case_arguments("callable1")[0], "--fixings", path, "--exercised"]
    assert "ended on 2026-04-02" in command(*arguments, "2026-04-02").stdout
    assert "2026-04-02" in command(*arguments, "2026-04-05").stderr
    twice = callable1.with_exercised(["2026-04-02", "issuer=2026-07-02"])
    assert "had no right" in errors_of(payoffdsl.replay, twice, path)[0].message
    assert "ever exercised" in payoffdsl.backtest(callable1, path).warnings[0]

    rows = [
        f"{x},{case_arguments('callable1')[0]},1,{day}"
        for x, day in enumerate(["", "2 Jul 2026", "2026-10-01"])
    ]
    (tmp_path / "book.csv").write_text("\n".join(["id,product,quantity,Exercised", *rows]))
    later = market(date="2026-08-01", extra={"fixings": {"A": closes}})
    running, called, early = payoffdsl.price_book(tmp_path / "book.csv", later, paths=256).trades
    assert (running.price.value > 90, called.price.value) == (True, 0)
    assert "cannot have been exercised" in early.error


def test_a_right_dated_today_is_still_open():
    body = f"on {TODAY}:\n    if issuer chooses:\n        pay 7\n        stop\n"
    body += "on 2027-01-01:\n    pay A / 10"
    found = payoffdsl.price(product(body), market(), paths=64)
    assert (found.price.value, found.status.ended_on) == (7, None)


@pytest.mark.parametrize(
    "body",
    [
        "let x = issuer chooses\non 2027-01-01:\n    pay 1 if x else 0",
        "on 2027-01-01:\n    if A > 1 or issuer chooses:\n        pay 1",
        "on 2027-01-01:\n    if not holder chooses:\n        pay 1",
        "on 2027-01-01:\n    pay sum(1 if holder chooses else 0 over [2026-06-01])",
    ],
)
def test_a_right_outside_an_if_is_refused(body):
    assert "condition of an `if`" in errors_of(payoffdsl.parse_product, text_of(body))[0].message


def test_rights_that_do_not_matter_draw_a_warning():
    idle = product("on 2027-01-01:\n    pay 1\n    if issuer chooses:\n        stop")
    assert "never matter" in idle.warnings[0].message
    assert payoffdsl.price(idle, market(0), paths=16).price.value == 1
    found = payoffdsl.price(bermudan("A", "issuer chooses"), market(), paths=16)
    assert "does not matter" in " ".join(found.warnings)


def test_a_rule_that_may_be_poor_draws_a_warning(monkeypatch):
    from payoffdsl.rights import learning

    monkeypatch.setattr(learning, "tuned", lambda rule, *_: rule)
    note = product(
        f"on {MONTHLY}:\n    if holder chooses:\n        pay abs(A - B) - 5\n        stop", "A, B"
    )
    quoted = market(A={"dividend_yield": 0.2}, B={"dividend_yield": 0.2})
    assert "too low" in " ".join(payoffdsl.price(note, quoted, paths=16, greeks="none").warnings)
