"""The benchmark's products in DAL's script language, priced by its AAD on one thread."""

from __future__ import annotations

import datetime
import importlib.util
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from payoffdsl.bench import dupire
from payoffdsl.bench.cases import CORRELATION, TODAY, Case, for_model

Reader = Callable[[Mapping[str, float]], list[float]]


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
            if day == 1:
                on(day, "safe = 1")
            on(day, f"IF {level} < 60 THEN safe = 0 END")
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


def _correlations(dal: Any, count: int) -> Any:
    return dal.DoubleMatrix_((CORRELATION + (1 - CORRELATION) * np.eye(count)).tolist())


def _flat(dal: Any, case: Case) -> tuple[Any, Reader]:
    if len(case.vols) == 1:
        model, suffixes = dal.BSModelData_New(100.0, case.vols[0], case.rate, 0.0), [""]
    else:
        indices = [f"EQ[{letter}]" for letter in case.names]
        spots, yields = [100.0] * len(indices), [0.0] * len(indices)
        matrix = _correlations(dal, len(indices))
        model = dal.CorrelatedBSModelData_New(indices, spots, case.vols, yields, case.rate, matrix)
        suffixes = [f":{index}" for index in indices]
    return model, lambda results: [results[f"d_{x}{y}"] for x in ("spot", "vol") for y in suffixes]


def _local(dal: Any, case: Case) -> tuple[Any, Reader]:
    """DAL gives a sensitivity to each node of its grid, which is chained to delta and vega."""
    indices = [f"EQ[{name}]" for name in case.names]
    levels, times = dupire.LEVELS, dupire.TIMES
    parts = [dal.HybridDeterministicRateData_New("rate", "USD", case.rate)]
    for name, index, vol in zip(case.names, indices, case.vols, strict=True):
        grid = dal.DoubleMatrix_(dupire.local_vols(vol).tolist())
        surface = dal.LocalVolSurfaceData_New(name, levels.tolist(), times.tolist(), grid)
        parts.append(
            dal.HybridLocalVolEquityData_New(name, index, "USD", name, 100.0, 0.0, surface, 7 / 365)
        )
    matrix = _correlations(dal, len(indices))
    joint = dal.HybridConstantCorrelationData_New("correlation", list(case.names), matrix)

    def read(results: Mapping[str, float]) -> list[float]:
        deltas, vegas = [], []
        for index, vol in zip(indices, case.vols, strict=True):
            nodes = [
                results[f"d_lvol:{index}:{i}:{j}"] for i, j in np.ndindex(len(levels), len(times))
            ]
            by_spot, by_vol = (float(np.vdot(nodes, x)) for x in dupire.slopes(vol))
            deltas.append(results[f"d_spot:{index}"] + by_spot)
            vegas.append(by_vol)
        return deltas + vegas

    return dal.HybridModelData_New("model", "USD", parts, joint), read


def greeks(
    name: str, paths: int, width: float, model: str = "black_scholes"
) -> tuple[list[float], float]:
    """The deltas and then the vegas, and the seconds that the valuation took."""
    dal, script, is_flat = _import(), _script(name), model == "black_scholes"
    dates = [dal.Date_(*(TODAY + datetime.timedelta(day)).timetuple()[:3]) for day in (0, *script)]
    lines = [x if is_flat else x.replace("spot()", "FIX(EQ[A])") for x in script.values()]
    product = dal.Product_New(dates[1:], lines)
    data, read = (_flat if is_flat else _local)(dal, for_model(name, model))
    valuation = dal.ScriptValuationSettings_(evaluation_date=dates[0])
    simulation = dal.MonteCarloSettings_(
        method="sobol", use_bb=True, enable_aad=True, smooth=width, compiled=True
    )
    started = time.perf_counter()
    result = dal.MonteCarlo_ValueWithSettings(
        product, data, paths, valuation=valuation, simulation=simulation
    )
    seconds = time.perf_counter() - started
    return read(result), seconds
