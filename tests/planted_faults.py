"""Plants small faults, one at a time, in a copy of the project, and says which the tests miss.

    python tests/planted_faults.py [NUMBER...]

Each fault is a file, a piece of it, what that becomes, and the test files that should notice.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# ruff: noqa: E501
FAULTS = [
    ("base/spellings", "2000 if int(year) < 69", "2000 if int(year) < 29", "saved_files"),
    ("base/spellings", '.get(match[2], 10_000)', '.get(match[2], 1_000)', "language"),
    ("base/calendars", "ql.Thirty360.European", "ql.Thirty360.BondBasis", "language"),
    ("base/calendar_names", '"Sweden": "Stockholm SEK"', '"Iceland": "Stockholm SEK"', "language"),
    ("base/calendars", '"modified preceding": ql.ModifiedPreceding', '"modified preceding": ql.Preceding', "language"),
    ("syntax/lines", '"≤": "<="', '"≤": "<"', "language saved_files"),
    ("product/operators", '"<=": operator.le', '"<=": operator.lt', "language"),
    ("product/context", "day > self.history.date", "day >= self.history.date", "running_trades"),
    ("product/schedules", "start.actual < day.actual < end.actual", "start.actual < day.actual <= end.actual", "language"),
    ("product/status", "payment.paid_on >= date", "payment.paid_on > date", "running_trades"),
    ("product/over_dates", "since < watch.start else", "since <= watch.start else", "language running_trades"),
    ("graph/exact", "(1 if x >= 0 else -1)", "(1 if x >= -1 else -1)", "language"),
    ("graph/facts", "c, d = -d, -c", "c, d = -c, -d", "jumps"),
    ("market/reader", "if day > self.date:", "if day >= self.date:", "models"),
    ("market/setting", "key: 2 * math.sqrt(quotes[key])", "key: math.sqrt(quotes[key])", "models"),
    ("market/setting", "market.default_correlation if j < assets else 0.0", "market.default_correlation if j <= assets else 0.0", "models"),
    ("fitting/quotes", "(np.array(self.strikes) / self.forward)", "(np.array(self.strikes) / (self.forward - self.floor))", "models"),
    ("market/cash", "(-self.curves.carry(self.asset, 0, time)).exp()", "(self.curves.carry(self.asset, 0, time) * 0).exp()", "models"),
    ("models/simulation", '"funding_spread") * (time / YEAR)', '"funding_spread") * (time / 360)', "models"),
    ("models/hull_white", "of_integral * 0.5", "of_integral * 0.4", "models"),
    ("models/heston", "(kappa * weight + 1) / xi", "1 / xi", "models"),
    ("models/drivers", "pull * driver.share * (", "pull * (", "models"),
    ("jumps/splitting", "reaches = yield inner, whole - Fraction(1, 2), True", "reaches = yield inner, whole, True", "jumps"),
    ("jumps/pieces", "top.max(start) if low and high else top", "top", "jumps"),
    ("jumps/solving", "_NEWTON_STEPS = 5", "_NEWTON_STEPS = 1", "jumps"),
    ("compiler/compilation", "flow.paid >= date", "flow.paid > date", "running_trades"),
    ("sampling/estimates", "_STUDENT = 2.1812 / 2", "_STUDENT = 1.7 / 2", "engines"),
    ("sampling/batches", "(index < self.paths)", "(index <= self.paths)", "engines"),
    ("search/family", "(len(others) + 1) * probe.jump", "len(others or [0]) * probe.jump", "jumps"),
    ("estimate/step_error", "(usual[key] - finer[key])", "(finer[key] - usual[key])", "surfaces"),
    ("answers/units", '"volga": (1e-4,', '"volga": (1e-2,', "desk command"),
    ("desk/outcomes", "if day < payoff.dates[-1]", "if day <= payoff.dates[-1]", "desk"),
    ("desk/calibrate", '("v0", "kappa", "theta", "sigma", "rho")', '("theta", "kappa", "v0", "sigma", "rho")', "models"),
    ("desk/unknowns", "abs(found.stderr / found.slope)", "abs(found.stderr * found.slope)", "desk"),
    ("desk/backtest", ".days / 365 for x in launches", ".days / 360 for x in launches", "desk"),
    ("book/totals", "key: quantity * values", "key: abs(quantity) * values", "book"),
    ("desk/valuing", "payment.paid_on >= start", "payment.paid_on > start", "following"),
    ("desk/pnl", "move * move / 2", "move * move", "following"),
    ("analysis/barriers", "~holds if self.holds else holds", "holds", "following"),
    ("analysis/coupons", "(size, size / period)", "(size, size * period)", "quotes"),
    ("sampling/coupling", "(end - time) * (1 - fraction)", "(end - time)", "following"),
]  # fmt: skip


def is_caught(copy, module, piece, fault, tests):
    path = copy / "payoffdsl" / f"{module}.py"
    text = path.read_text(encoding="utf-8")
    assert text.count(piece) == 1, f"{module} no longer holds `{piece}` once"
    path.write_text(text.replace(piece, fault), encoding="utf-8")
    files = [f"tests/test_{name}.py" for name in tests.split()]
    line = [sys.executable, "-B", "-m", "pytest", "-x", "-n0", *files]
    status = subprocess.run(line, cwd=copy, capture_output=True).returncode
    path.write_text(text, encoding="utf-8")
    return status == pytest.ExitCode.TESTS_FAILED


if __name__ == "__main__":
    chosen, missed = [*map(int, sys.argv[1:])] or range(len(FAULTS)), 0
    with tempfile.TemporaryDirectory() as folder:
        skip = shutil.ignore_patterns(".*", "__pycache__")
        copy = shutil.copytree(ROOT, Path(folder) / "project", ignore=skip)
        for number in chosen:
            caught = is_caught(copy, *FAULTS[number])
            missed += not caught
            print(number, "caught" if caught else "MISSED", *FAULTS[number][:2], flush=True)
    sys.exit(missed > 0)
