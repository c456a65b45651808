"""The runner that every question on a book shares: workers, faults, resuming and shared fits."""

import datetime
import functools
import gc
import os
import pickle
import sqlite3
import time
import weakref
from pathlib import Path

import pytest
from support import TODAY, errors_of, market, text_of

import payoffdsl
from payoffdsl.base import sharing
from payoffdsl.base.errors import Source
from payoffdsl.base.recent import RecentFits
from payoffdsl.book import orders
from payoffdsl.book.dealing import Backlog
from payoffdsl.book.questions import Question
from payoffdsl.book.runner import each_trade
from payoffdsl.inputs.binding import bind
from payoffdsl.sampling.options import Sampling

QUICK = {"paths": 64, "engine": "numpy"}
NOTE = """
    terms:
        strike = 100
    on [2026-04-01, 2026-07-01]:
        if A >= strike:
            pay {} as "coupon"
"""
SMILE = {"expiries": ["1y"], "strikes": [70, 85, 100, 115], "vols": [[0.3, 0.27, 0.25, 0.24]]}
EARLIER = market()
LATER = market(date=TODAY + datetime.timedelta(1), A={"spot": 101, "vol": 0.26})
QUESTIONS = {
    "book": lambda book, **options: payoffdsl.price_book(book, EARLIER, **options),
    "status": lambda book, **options: payoffdsl.status(book, EARLIER, **options),
    "pnl": lambda book, **options: payoffdsl.pnl(book, EARLIER, LATER, **options),
    "stress": lambda book, **options: payoffdsl.stress(
        book, EARLIER, {"down": {"spot": "-10%"}}, **options
    ),
}


def write_book(folder, names="abcd"):
    """A trade on a file of its own for each name."""
    for size, name in enumerate(names, 1):
        (folder / f"{name}.payoff").write_text(text_of(NOTE.format(size)))
    rows = [f"{name},{name}.payoff,{size}" for size, name in enumerate(names, 1)]
    (folder / "book.csv").write_text("\n".join(["id,product,quantity", *rows]))
    return folder / "book.csv"


def interrupted(ask, book, after, **options):
    def interrupt(done, total):
        if done == after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ask(book, progress=interrupt, **{"threads": 1, **QUICK, **options})


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_question_resumes_on_workers_with_the_same_digits(name, tmp_path):
    ask, book = QUESTIONS[name], write_book(tmp_path)
    whole = ask(book, threads=1, **QUICK).to_dict()
    interrupted(ask, book, after=1)
    assert ask(book, resume=False, threads=1, **QUICK).resumed == 0
    shown = []
    resumed = ask(book, threads=2, progress=lambda *counts: shown.append(counts), **QUICK)
    assert resumed.to_dict() == whole | {"resumed": 1}
    assert shown == [(1, 3), (2, 3), (3, 3)]
    assert not list(tmp_path.glob(".*"))


def test_a_book_of_one_trade_has_that_trades_own_status(tmp_path):
    book = write_book(tmp_path, "a")
    alone = payoffdsl.status(payoffdsl.load_product(tmp_path / "a.payoff"), EARLIER, **QUICK)
    assert alone.trades[0].barriers
    assert payoffdsl.status(book, EARLIER, **QUICK).trades == alone.trades


def test_a_finished_run_leaves_the_results_of_unfinished_ones(tmp_path):
    book = write_book(tmp_path)
    interrupted(QUESTIONS["pnl"], book, after=2)
    interrupted(QUESTIONS["book"], book, after=3, seed=1)
    assert QUESTIONS["book"](book, threads=1, **QUICK).resumed == 0
    assert payoffdsl.pnl(book, EARLIER, EARLIER, threads=1, **QUICK).resumed == 0
    assert QUESTIONS["pnl"](book, threads=1, **QUICK).resumed == 2
    assert QUESTIONS["book"](book, threads=1, seed=1, **QUICK).resumed == 3
    assert not list(tmp_path.glob(".*"))


def test_other_scenarios_are_not_resumed(tmp_path):
    book = write_book(tmp_path)
    interrupted(QUESTIONS["stress"], book, after=2)
    other = payoffdsl.stress(book, EARLIER, {"down": {"spot": "-20%"}}, threads=1, **QUICK)
    assert other.resumed == 0


def test_a_run_survives_the_same_run_finishing_beside_it(tmp_path):
    ask = functools.partial(QUESTIONS["book"], write_book(tmp_path), threads=1, **QUICK)
    beside = []
    overtaken = ask(progress=lambda done, total: done == 2 and beside.append(ask()))
    assert beside[0].resumed == 2
    assert (overtaken.total.complete, overtaken.total) == (True, beside[0].total)


@pytest.mark.parametrize(
    ("script", "resumed"),
    [
        ("update replies set reply = '{\"answer\": 3}' where rowid = 1", 1),
        (
            "drop table replies; drop table runs;"  # which leaves it as version 1.0.0 wrote it
            "create table results (key text primary key, result text);"
            "insert into results values ('0', '{\"figures\": {}}')",
            0,
        ),
    ],
)
def test_a_damaged_or_released_resume_file_is_passed_over(script, resumed, tmp_path):
    book = write_book(tmp_path)
    interrupted(QUESTIONS["book"], book, after=2)
    database = sqlite3.connect(tmp_path / ".book.csv.resume")
    database.executescript(script)
    database.close()
    answer = QUESTIONS["book"](book, threads=1, **QUICK)
    assert (answer.total.complete, answer.resumed) == (True, resumed)


def test_a_position_too_large_to_add_costs_only_itself(tmp_path):
    book = write_book(tmp_path, "ab")
    book.write_text(book.read_text().replace("b.payoff,2", "b.payoff,1e200"))
    answer = QUESTIONS["book"](book, **QUICK)
    assert answer.total.missing == ("b",)
    assert answer.total.currencies["USD"].price == answer.trades[0].price


def test_totals_take_rates_as_underlyings_and_pairs_in_either_order(tmp_path):
    for name, underlyings in (("a", "A, B, R"), ("b", "R, B, A")):
        body = "on 2027-01-01:\n    pay A * B * R"
        (tmp_path / f"{name}.payoff").write_text(text_of(body, underlyings))
    (tmp_path / "book.csv").write_text("id,product,quantity\na,a.payoff,1\nb,b.payoff,1")
    share = {"spot": 100, "vol": 0.2}
    underlyings = {"A": share, "B": share, "R": {"rate": {"currency": "USD", "tenor": "1y"}}}
    quoted = market(extra={"underlyings": underlyings})
    answer = payoffdsl.price_book(tmp_path / "book.csv", quoted, **QUICK)
    first, second = (trade.greeks for trade in answer.trades)
    both = first["correlation.A/B"].value + second["correlation.B/A"].value
    assert answer.total.currencies["USD"].greeks["correlation.A/B"].value == pytest.approx(both)


def test_surfaces_fitted_by_another_worker_give_the_same_digits(tmp_path):
    book, quoted = write_book(tmp_path), market(A={"vol": SMILE})
    here, apart = (payoffdsl.price_book(book, quoted, threads=n, **QUICK) for n in (1, 2))
    assert here.total.complete
    assert here == apart


SHARED = RecentFits[int](4, shared_as="a test")


def probe(folder, product, sampling, notes):
    """A question that misbehaves as the product's name says, and tells who did what."""
    if product.name == "dies":
        os._exit(1)
    if product.name == "greedy":
        raise MemoryError
    if product.name == "faulty":
        raise ZeroDivisionError
    # `slow` begins first, and outlasts `z`, which begins last.
    deadline = time.monotonic() + 60
    while product.name == "slow" and not (folder / "z.done").exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    fitter = SHARED.get(str(folder), os.getpid)
    (folder / f"{product.name}.done").touch()
    return {"worker": os.getpid(), "fitter": fitter, "collects after": gc.get_threshold()[0]}


def probed(folder, names, scheduler=None):
    def enter(holding):
        if holding.id == "unaddable":
            raise KeyError(holding.id)
        return holding.answer

    question = Question("probe", (), functools.partial(probe, folder), dict[str, int])
    sampling = Sampling.of({"threads": 2, **QUICK})
    return each_trade(write_book(folder, names), question, enter, sampling, scheduler, False)


@pytest.fixture(params=["processes", "dask"])
def scheduler(request, monkeypatch, dask_workers):
    if request.param == "processes":
        return None
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    return request.getfixturevalue("cluster")[0]


def test_workers_share_a_fit_and_none_waits_behind_a_slow_trade(scheduler, tmp_path):
    ledger = probed(tmp_path, ["slow", "w", "x", "y", "z"], scheduler)
    slow, *quick = ledger.rows
    assert not ledger.failed
    assert {row["worker"] for row in quick} == {slow["fitter"]} != {slow["worker"]}
    assert slow["collects after"] > 10_000  # Python's own is 2,000 at most


@pytest.mark.parametrize("dask_workers", [3])  # the deadly trade takes two with it
def test_any_fault_costs_one_trade(scheduler, tmp_path):
    ledger = probed(tmp_path, ["a", "dies", "b", "greedy", "faulty", "unaddable", "c"], scheduler)
    causes = {"dies": "died", "greedy": "memory", "faulty": "ZeroDivision", "unaddable": "KeyError"}
    assert [trade.id for trade in ledger.failed] == list(causes)
    assert all(causes[trade.id] in trade.error for trade in ledger.failed)


def test_workers_that_cannot_start_are_an_error(tmp_path):
    class Deadly:
        def __reduce__(self):
            return os._exit, (1,)

    question = Question("probe", (), Deadly(), int)
    arguments = write_book(tmp_path), question, repr, Sampling.of({"threads": 2, **QUICK})
    assert "die as they start" in errors_of(each_trade, *arguments, None, False)[0].message


def test_a_cluster_answers_for_a_book_and_for_one_product(cluster, tmp_path):
    book = write_book(tmp_path)
    for subject in (book, payoffdsl.load_product(tmp_path / "a.payoff")):
        there = QUESTIONS["pnl"](subject, scheduler=cluster[0], **QUICK)
        assert there == QUESTIONS["pnl"](subject, threads=1, **QUICK)


def test_a_worker_keeps_to_its_file_and_then_helps_with_the_longest():
    texts = {"long": "", "short": "", "right": "if issuer chooses"}
    counts = {"long": 4, "short": 2, "right": 1}
    backlog = Backlog(
        [orders.Order(x, Source(x, texts[x]), {}) for x in counts for _ in range(counts[x])]
    )
    given = [backlog.next_for(worker).key for worker in (1, 2, 1, 2, 1, 1, 2)]
    assert given == ["right", "long", "short", "long", "short", "long", "long"]
    assert not backlog


def test_a_files_trades_share_a_graph_which_is_freed_after_them(monkeypatch):
    graphs, alive = [], []

    def ask(product, sampling, notes):
        alive.append(len({id(graph()) for graph in graphs if graph()}))
        graphs.append(weakref.ref(bind(product, EARLIER, None).compilation.graph))
        return 0

    monkeypatch.setattr(orders, "_BETWEEN_COLLECTIONS", 0)
    clerk = orders.Clerk(Question("", (), ask, int), Sampling.of(QUICK), owns_process=False)
    for name, strike in (("a", "90"), ("a", "95"), ("a", "99"), ("b", "90")):
        source = Source(name, text_of(NOTE.format(1)))
        assert clerk.fill(orders.Order("", source, {"strike": strike})).reply
    assert alive == [0, 1, 1, 0]


def test_a_fit_that_fails_or_is_abandoned_is_left_to_the_next_worker(monkeypatch):
    shelf, wanted = sharing.Shelf(), sharing.Wanted("key")
    with sharing.sharing_through(shelf.reply_to), pytest.raises(ZeroDivisionError):
        sharing.once_among_workers("key", lambda: 1 / 0)
    assert [shelf.reply_to(wanted), shelf.reply_to(wanted)] == ["work it out", "wait"]
    monkeypatch.setattr(sharing, "_LONGEST_WAIT", -1)
    assert shelf.reply_to(wanted) == "work it out"
    shelf.reply_to(sharing.Offered("key", pickle.dumps(7)))
    assert pickle.loads(shelf.reply_to(wanted)) == 7
