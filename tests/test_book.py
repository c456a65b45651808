import json
import math
import random
import shutil

import psutil
import pyarrow.parquet
import pytest
from distributed import Client
from support import CASES, case, command, errors_of

import payoffdsl
from payoffdsl.base.identity import RELEASE, version

pytestmark = pytest.mark.open_engine
OPTIONS = {"paths": 512, "seed": 5}
MARKET = CASES / "core/phoenix3/market.toml"


def write_book(folder, rows, header="id,product,quantity,coupon,knock_in"):
    for name in ("phoenix1", "phoenix3", "digital"):
        shutil.copy(CASES / "core" / name / "product.payoff", folder / f"{name}.payoff")
    (folder / "book.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    return folder / "book.csv"


def many(count):
    return [
        f"t{i},phoenix{1 + 2 * (i % 2)}.payoff,{i - 7},{1 + i / 50},{50 + i % 9}%"
        for i in range(count)
    ]


def priced(path, **options):
    return payoffdsl.price_book(path, payoffdsl.load_market(MARKET), **(OPTIONS | options))


def digits(book):
    return sorted(book.to_dict()["trades"], key=lambda trade: trade["id"]), book.total


def test_digits_do_not_depend_on_order_processes_or_company(tmp_path):
    rows = many(30)
    here = priced(write_book(tmp_path, rows), threads=1)
    random.Random(0).shuffle(rows)
    assert digits(priced(write_book(tmp_path, rows), threads=2)) == digits(here)
    note, quoted = case("phoenix3")
    alone = payoffdsl.price(note.with_terms({"coupon": 1.42, "knock_in": "53%"}), quoted, **OPTIONS)
    assert (here.trades[21].price, here.trades[21].greeks) == (alone.price, alone.greeks)
    total = math.fsum(x.quantity * x.price.value for x in here.trades)
    assert here.total.currencies["USD"].price.value == pytest.approx(total)


def test_error_bars_of_totals_allow_for_shared_paths(tmp_path):
    hedged = priced(write_book(tmp_path, ["long,phoenix3.payoff,5", "short,phoenix3.payoff,-5"]))
    assert hedged.total.currencies["USD"].greeks["delta.A"] == payoffdsl.Estimate(0, 0)
    doubled = priced(write_book(tmp_path, ["a,phoenix3.payoff,1", "b,phoenix3.payoff,1"]))
    assert doubled.total.currencies["USD"].price.stderr == pytest.approx(
        2 * doubled.trades[0].price.stderr
    )


def test_a_book_as_a_spreadsheet_saves_it(tmp_path):
    plain = priced(write_book(tmp_path, ["a,phoenix1.payoff,1500,2.5,0.55"]))
    path = write_book(
        tmp_path,
        [";;;;", "a;phoenix1.payoff;1.500;2,5;55%"],
        "Desk book\n\nID;Product;Quantity;Coupon;Knock in",
    )
    path.write_bytes(path.read_text().encode("utf-16"))
    assert digits(priced(path)) == digits(plain)


def test_a_desks_ids_blanks_and_short_positions(tmp_path):
    plain = priced(write_book(tmp_path, ["3i Group,phoenix1.payoff,-2500"]))
    rows, header = (
        ["3i Group,phoenix1.payoff,(2500),n/a,3M Co"],
        "id,product,quantity,coupon,client",
    )
    assert digits(priced(write_book(tmp_path, rows, header))) == digits(plain)


def test_an_output_that_cannot_be_written_is_refused_before_the_book_is_read(tmp_path):
    run = command("book", "nowhere.csv", "--market", MARKET, "-o", tmp_path / "no" / "out.json")
    assert (run.returncode, "cannot write" in run.stderr) == (2, True)


def test_a_column_of_notes_is_passed_over_but_a_misspelt_or_broken_term_is_not(tmp_path):
    rows = [
        "a,phoenix1.payoff,1,,,Bank",
        "b,phoenix1.payoff,1,NaN",
        "c,phoenix1.payoff,1,,3",
        "Total,,3",
    ]
    found = priced(write_book(tmp_path, rows, "id,product,quantity,coupon,cupon,client"))
    assert found.total.missing == ("b", "c")
    assert "did you mean `coupon`" in found.trades[2].error
    assert any("`client`" in text for text in found.warnings)


def test_bad_trades_are_reported_and_the_rest_priced(tmp_path):
    rows = [
        "good,phoenix1.payoff,1",
        "=1+1,nowhere.payoff,1",
        "typo,digital.payoff,1,2",
        "count,digital.payoff,two",
        "good,digital.payoff,1",
    ]
    arguments = ["book", write_book(tmp_path, rows), "--market", MARKET, "--paths", 64]
    run = command(*arguments, "--json")
    found = json.loads(run.stdout)
    assert run.returncode == 2
    assert ["error" in trade for trade in found["trades"]] == [False, True, True, True, True]
    assert "no term `coupon`" in found["trades"][2]["error"]
    assert found["total"]["complete"] is False
    assert "incomplete" in run.stderr
    assert "\ntrade,'=1+1," in command(*arguments, "--csv").stdout
    command(*arguments, "--output", tmp_path / "out.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pydict()
    assert table["price"][0] == found["trades"][0]["price"]["value"]
    assert table["kind"][-1] == "incomplete total"
    assert not list(tmp_path.glob("*.part"))


def test_an_interrupted_run_resumes_but_never_with_changed_inputs_or_code(tmp_path, monkeypatch):
    def interrupt(done, total):
        raise KeyboardInterrupt

    path = write_book(tmp_path, many(20))
    whole = priced(path, threads=1)

    def after_interruption(change=lambda: None, **options):
        with pytest.raises(KeyboardInterrupt):
            priced(write_book(tmp_path, many(20)), threads=1, progress=interrupt)
        change()
        return priced(path, threads=1, **options)

    resumed = after_interruption()
    assert (resumed.resumed, digits(resumed)) == (1, digits(whole))
    assert not list(tmp_path.glob(".*"))
    assert after_interruption(seed=6).resumed == 0

    def edit():
        for file in tmp_path.glob("phoenix?.payoff"):
            file.write_text(file.read_text().replace("70%", "75%"))

    def upgrade():
        monkeypatch.setattr("payoffdsl.book.runner.version", lambda: f"{RELEASE}+0123456789")

    assert after_interruption(edit).resumed == 0
    assert after_interruption(upgrade).resumed == 0
    assert after_interruption(
        lambda: (tmp_path / ".book.csv.resume").write_text("damaged" * 99)
    ).total.complete


def test_a_killed_local_worker_loses_nothing(tmp_path):
    killed = []

    def kill_one(done, total):
        if not killed:
            alive = [x for x in psutil.Process().children() if x.status() != psutil.STATUS_ZOMBIE]
            killed.append(next(x for x in alive if "LokyProcess" in " ".join(x.cmdline())))
            killed[0].kill()

    path = write_book(tmp_path, many(80))
    assert digits(priced(path, threads=2, progress=kill_one)) == digits(priced(path, threads=1))
    assert killed


def test_a_cluster_gives_the_same_digits_though_a_worker_is_killed(cluster, tmp_path):
    address, _, workers = cluster
    long_run = {"paths": 600_000, "seed": 2}
    remote, local = (
        payoffdsl.price(*case("phoenix1"), scheduler=x, **long_run) for x in (address, None)
    )
    assert (remote.price, remote.greeks) == (local.price, local.greeks)

    def kill_one(done, total):
        if done < total and workers[0].poll() is None:
            workers[0].kill()
            workers[0].wait()

    path = write_book(tmp_path, many(120))
    assert digits(priced(path, scheduler=address, progress=kill_one)) == digits(
        priced(path, threads=1)
    )
    assert workers[0].returncode


@pytest.mark.parametrize("dask_workers", [1])
def test_a_worker_with_other_code_or_none_and_a_dead_scheduler_are_errors(cluster, tmp_path):
    address, scheduler, _ = cluster
    path = write_book(tmp_path, many(200))

    def pretend(of_the_code, of_the_metadata):
        from importlib import metadata

        from payoffdsl.base import identity

        def answer(given):
            if given is None:
                raise ModuleNotFoundError("payoffdsl")
            return given

        identity.version = lambda: answer(of_the_code)
        metadata.version = lambda name: answer(of_the_metadata)

    with Client(address, set_as_default=False) as client:
        for of_the_code, of_the_metadata, said in [
            (None, None, "does not have it"),
            (None, "1.0.0", "has version 1.0.0"),
            ("1.0.0", "1.0.0", "has version 1.0.0"),
            (f"{RELEASE}+0123456789", RELEASE, f"has version {RELEASE}+0123456789"),
        ]:
            client.run(pretend, of_the_code, of_the_metadata)
            assert errors_of(priced, path, scheduler=address)[0].message.endswith(said)
        client.run(pretend, version(), "1.0.0")  # an editable installation's metadata goes stale
    (found,) = errors_of(priced, path, scheduler=address, progress=lambda *_: scheduler.kill())
    assert "stopped answering" in found.message
    assert "cannot reach" in errors_of(priced, path, scheduler=address)[0].message
