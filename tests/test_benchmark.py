"""The benchmark's rows for the whole wait, at a small size."""

import functools
import tomllib

import pytest

from payoffdsl.bench import cases, dal_peer, new_text, unlike_book
from payoffdsl.bench.suite import run
from payoffdsl.bench.timer import Timer
from payoffdsl.engines.choice import choose_engine

DELTA, VEGA = cases.REFERENCES["local_vol"]["phoenix1"][0]


def test_a_smaller_book_is_the_start_of_a_larger_one_and_no_two_notes_are_alike(tmp_path):
    texts = []
    for count in (5, 100):
        unlike_book.write(folder := tmp_path / str(count), count)
        texts.append([(folder / f"note{k + 1}.payoff").read_text("utf-8") for k in range(count)])
    few, many = texts
    assert few == many[:5]
    assert len(set(many)) == 100
    assert 5 < sum("issuer chooses" in text for text in many) < 25
    assert 20 < sum("every business day" in text for text in many) < 40
    shares = tomllib.loads((folder / "today.toml").read_text("utf-8"))["underlyings"]
    assert [len(share["vol"]["vols"]) for share in shares.values()] == [8] * 10


def scripted_peer(needed, name, paths, width, model):
    """A millisecond a path. It is exact by luck at 128 paths, and from `needed` at width 5."""
    is_exact = paths == 128 or (paths >= needed and width == 5)
    scale = 1.0 if is_exact else 1.05
    return [DELTA * scale, VEGA * scale], paths / 1000


@pytest.mark.parametrize(
    ("needed", "seconds", "said"),
    [(1024, 1.024, "at 1,024 paths and width 5"), (10**6, 2.048, "the ratio is a lower bound")],
)
def test_the_peer_gets_its_fewest_paths_and_best_width(
    monkeypatch, tmp_path, needed, seconds, said
):
    monkeypatch.setattr(dal_peer, "is_installed", lambda: True)
    monkeypatch.setattr(dal_peer, "greeks", functools.partial(scripted_peer, needed))
    monkeypatch.setattr(new_text, "_our_search", lambda *_: new_text._Search(512, 0.009))
    monkeypatch.setattr(new_text, "_our_seconds", lambda *_: 0.5)
    row = new_text.reading(Timer(choose_engine(None), 0.01, tmp_path), "phoenix1")
    assert row.value == pytest.approx(seconds / 0.5)
    assert row.detail.endswith(said)


def test_no_time_is_given_for_an_answer_that_is_not_within_one_percent(monkeypatch, tmp_path):
    monkeypatch.setitem(cases.REFERENCES["local_vol"], "phoenix1", ((DELTA * 2, VEGA * 2), ()))
    row = new_text.reading(Timer(choose_engine(None), 0.001, tmp_path), "phoenix1")
    assert row.value == pytest.approx(50, abs=1)
    assert "MISSED" in row.cells()


def test_without_dal_a_book_is_timed_in_seconds(monkeypatch):
    monkeypatch.setattr(dal_peer, "is_installed", lambda: False)
    (row,) = run(["unlike_book"], 0.01, None, lambda *_: None).rows
    assert row.measure.startswith("seconds × cores a note")
    assert row.at_most is None
