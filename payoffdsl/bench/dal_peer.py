"""The benchmark's products in DAL's script language, priced by its AAD on one thread."""

from __future__ import annotations

import datetime
import importlib.util
import os
import time
from typing import Any

from payoffdsl.bench.cases import CORRELATION, PEER_CASES, TODAY


def is_installed() -> bool:
    return importlib.util.find_spec("dal") is not None


def _import() -> Any:
    os.environ["DAL_NUM_THREADS"] = "1"
    import dal

    return dal


def _script(name: str) -> dict[int, str]:
    """By day. Flags only ever multiply cash flows, so they keep their meaning when smoothed."""
    days: dict[int, list[str]] = {}

    def on(day: int, text: str) -> None:
        days.setdefault(day, []).append(text)

    if name == "down_and_out":
        on(7, "alive = 1")
        for day in range(7, 351, 7):
            on(day, "IF spot() <= 80 THEN alive = 0 END")
        on(350, "note PAYS alive * MAX(spot() - 90, 0)")
    else:
        is_daily = name == "phoenix1_daily"
        level = "MIN(FIX(EQ[A]), FIX(EQ[B]), FIX(EQ[C]))" if name == "phoenix3" else "spot()"
        for day in range(1, 729) if is_daily else ():
            on(day, "safe = 1 " * (day == 1) + f"IF {level} < 60 THEN safe = 0 END")
        on(91, "alive = 1 owed = 0")
        for day in range(91, 729, 91):
            on(
                day,
                f"s = {level} owed = owed + 2 IF s >= 70 THEN note PAYS alive * owed owed = 0 END",
            )
            if day < 728:
                on(day, "IF s >= 100 THEN note PAYS alive * 100 alive = 0 END")
        if is_daily:
            on(728, "note PAYS alive * (safe * 100 + (1 - safe) * MIN(s, 100))")
        else:
            on(728, "IF s >= 60 THEN note PAYS alive * 100 ELSE note PAYS alive * s END")
    return {day: " ".join(days[day]) for day in sorted(days)}


def greeks(name: str, paths: int, width: float) -> tuple[list[float], float]:
    """The deltas and then the vegas, and the seconds that the valuation took."""
    dal, case, script = _import(), PEER_CASES[name], _script(name)
    dates = [dal.Date_(*(TODAY + datetime.timedelta(day)).timetuple()[:3]) for day in (0, *script)]
    product = dal.Product_New(dates[1:], list(script.values()))
    if len(case.vols) == 1:
        model, suffixes = dal.BSModelData_New(100.0, case.vols[0], case.rate, 0.0), [""]
    else:
        indices = [f"EQ[{letter}]" for letter in case.names]
        matrix = dal.DoubleMatrix_(
            [[1.0 if a == b else CORRELATION for a in indices] for b in indices]
        )
        spots, yields = [100.0] * len(indices), [0.0] * len(indices)
        model = dal.CorrelatedBSModelData_New(indices, spots, case.vols, yields, case.rate, matrix)
        suffixes = [f":{index}" for index in indices]
    valuation = dal.ScriptValuationSettings_(evaluation_date=dates[0])
    simulation = dal.MonteCarloSettings_(
        method="sobol", use_bb=True, enable_aad=True, smooth=width, compiled=True
    )
    started = time.perf_counter()
    result = dal.MonteCarlo_ValueWithSettings(
        product, model, paths, valuation=valuation, simulation=simulation
    )
    seconds = time.perf_counter() - started
    return [result[f"d_{kind}{suffix}"] for kind in ("spot", "vol") for suffix in suffixes], seconds
