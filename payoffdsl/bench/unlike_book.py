"""Draws a made-up book such as a desk has: no two notes alike, all running, all on surfaces.

The notes are Phoenixes on one to four of ten shares. Three in ten have a daily knock-in, and one in
seven is callable. The seed is fixed, and a smaller book is the start of a larger one.
"""

from __future__ import annotations

import datetime
import math
import random
from pathlib import Path

TODAY = datetime.date(2026, 12, 16)
YESTERDAY = TODAY - datetime.timedelta(1)
_SHARES = (
    "ALFA",
    "BRAVO",
    "CHARLIE",
    "DELTA",
    "ECHO",
    "FOXTROT",
    "GOLF",
    "HOTEL",
    "INDIA",
    "JULIET",
)
# Eight expiries by ten strikes, as a broker's sheet has, out to the longest note.
_EXPIRY_DAYS = (30, 91, 182, 365, 547, 730, 1095, 1826)
_MONEYNESS = (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4)
_HISTORY_DAYS = 420  # of closes: enough for the oldest note that is drawn
_VOL_MOVE = 0.003  # from yesterday to today, so that P&L has every surface to fit again
_QUOTE_NOISE = 0.0005  # in vol: a tight market's
_NOTE = """\
currency EUR
underlyings {basket}
calendar TARGET

terms:
    notional       = 1000
    strike_date    = {struck}
    maturity       = strike_date + {months} months
    coupon         = {coupon}%
    coupon_barrier = {barrier}%
    knock_in       = {knock_in}%

let worst = min(spot / spot at strike_date)
state missed = 0

on every {period} months after strike_date until maturity:
    if worst >= coupon_barrier:
        pay notional * coupon * (1 + missed) on today + 5 business days as "coupon"
        missed = 0
    else:
        missed = {after_a_miss}
    if n >= {first_call} and not last and {call}:
        pay notional on today + 5 business days as "call"
        stop

on maturity:
    if {breach}:
        pay notional * min(worst, 100%) on today + 5 business days as "capital at risk"
    else:
        pay notional on today + 5 business days as "redemption"
"""
_DAILY_BREACH = "any(worst < knock_in over every business day after strike_date until maturity)"

_Closes = dict[datetime.date, list[float]]


def _closes(draws: random.Random, vols: list[float]) -> _Closes:
    """They are calm and fall a little, so that few notes have been called or knocked in."""
    levels: list[float] = [draws.choice([25, 60, 140, 900, 5200]) for _ in _SHARES]
    closes = {}
    for days_ago in range(_HISTORY_DAYS, -1, -1):
        day = TODAY - datetime.timedelta(days_ago)
        if day.weekday() >= 5:
            continue
        common = draws.gauss(0, 1)
        for index, vol in enumerate(vols):
            shock = 0.75 * common + 0.66 * draws.gauss(0, 1)
            move = 0.6 * vol / 16 * shock - 0.0002
            levels[index] = round(levels[index] * math.exp(move), 2)
        closes[day] = levels.copy()
    return closes


def _smile(draws: random.Random, at_the_money: float, days: int) -> list[float]:
    """SSVI with a correlation of −0.6, and noise."""
    variance = at_the_money**2 * days / 365
    vols = []
    for moneyness in _MONEYNESS:
        x = 0.7 / math.sqrt(variance + 0.01) * math.log(moneyness)
        shape = 1 - 0.6 * x + math.sqrt((x - 0.6) ** 2 + 0.64)
        vols.append(round(at_the_money * math.sqrt(shape / 2) + draws.gauss(0, _QUOTE_NOISE), 4))
    return vols


def _market(draws: random.Random, day: datetime.date, closes: _Closes, vols: list[float]) -> str:
    """Both days quote the same expiries and strikes. Every other share pays cash dividends."""
    vol_move = _VOL_MOVE if day == TODAY else 0.0
    expiries = ", ".join(str(YESTERDAY + datetime.timedelta(days)) for days in _EXPIRY_DAYS)
    lines = [f"date = {day}", 'fixings = "closes.csv"', 'funding_spread = "40bp"', "", "[rates]"]
    lines.append(f'EUR = {{ "1y" = {0.021 + vol_move / 20:.5f}, "2y" = 0.022, "5y" = 0.025 }}')
    for index, name in enumerate(_SHARES):
        level = closes[YESTERDAY][index]
        lines += ["", f"[underlyings.{name}]", f"spot = {closes[day][index]}"]
        if index % 2:
            paid = (f"{year}-05-{10 + index} = {0.03 * level:.2f}" for year in range(2027, 2032))
            lines.append(f"dividends = {{ {', '.join(paid)} }}")
        else:
            lines.append("dividend_yield = 0.02")
        strikes = [round(level * moneyness, 2) for moneyness in _MONEYNESS]
        quotes = [_smile(draws, vols[index] + vol_move, days) for days in _EXPIRY_DAYS]
        lines.append(f"vol = {{ expiries = [{expiries}], strikes = {strikes}, vols = {quotes} }}")
    return "\n".join([*lines, "", "[correlations]", "default = 0.55", ""])


def _note(draws: random.Random, closes: _Closes) -> str:
    months = draws.choice([12, 18, 24, 24, 36, 36, 60])
    period = draws.choice([1, 3, 3, 3, 6])
    if months == 60:
        period = max(period, 3)
    has_memory = draws.random() < 0.6
    barrier = draws.choice([60, 65, 70, 75])
    basket = draws.sample(_SHARES, draws.choice([1, 1, 2, 3, 3, 3, 4]))
    oldest = min(330, 20 * months)  # in days; a note has at least a third of its life left
    struck = draws.choice([day for day in closes if 5 < (TODAY - day).days < oldest])
    coupon = round(draws.uniform(6, 12) * period / 12, 3)
    knock_in = barrier - draws.choice([0, 5, 10])
    first_call = draws.choice([6, 12]) // period
    if months == 12:
        first_call -= 1
    return _NOTE.format(
        basket=", ".join(basket),
        struck=struck,
        months=months,
        period=period,
        coupon=coupon,
        barrier=barrier,
        knock_in=knock_in,
        after_a_miss="missed + 1" if has_memory else "0",
        first_call=max(first_call, 1),
        call="issuer chooses" if draws.random() < 0.15 else "worst >= 100%",
        breach=_DAILY_BREACH if draws.random() < 0.3 else "worst < knock_in",
    )


def write(folder: Path, notes: int) -> None:
    """book.csv, a file for each note, closes.csv, yesterday.toml and today.toml."""
    draws = random.Random(1)
    vols = [draws.uniform(0.17, 0.34) for _ in _SHARES]
    closes = _closes(draws, vols)
    rows = [",".join(["date", *_SHARES])]
    rows += [",".join([str(day), *map(str, levels)]) for day, levels in closes.items()]
    texts = {
        "closes.csv": "\n".join(rows) + "\n",
        "yesterday.toml": _market(draws, YESTERDAY, closes, vols),
        "today.toml": _market(draws, TODAY, closes, vols),
        "book.csv": "id,product,quantity\n",
    }
    for number in range(1, notes + 1):
        texts[f"note{number}.payoff"] = _note(draws, closes)
        sold = draws.choice([250, 500, 1000, 3000])
        texts["book.csv"] += f"T{number},note{number}.payoff,{-sold}\n"
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
