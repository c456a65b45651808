"""The workbench, in a real browser and over plain HTTP."""

import http.client
import json
import re
import shutil
import threading

import openpyxl
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from support import CASES, text_of

from payoffdsl.web import server, workbench

MARKET = (CASES / "core/digital/market.toml").read_text()
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def port():
    with server.make_server(0) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running.server_port
        running.shutdown()


def ask(port, action, headers=None, **body):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    connection.request(
        "POST",
        f"/api/{action}",
        json.dumps(body),
        {"Content-Type": "application/json", **(headers or {})},
    )
    response = connection.getresponse()
    return json.loads(response.read()) if response.status == 200 else response.status


def test_it_listens_on_loopback_and_checks_host_and_origin(port):
    listening = {x.laddr.ip for x in psutil.Process().net_connections() if x.laddr.port == port}
    assert listening == {"127.0.0.1"}
    assert ask(port, "library", {"Host": "elsewhere.example"}) == 400
    assert ask(port, "library", {"Origin": "http://elsewhere.example"}) == 403
    assert ask(port, "library", {"Origin": f"http://127.0.0.1:{port + 1}"}) == 403
    assert ask(port, "library", {"Content-Type": "text/plain"}) == 400
    assert len(ask(port, "library", {"Origin": f"http://127.0.0.1:{port}"})["products"]) >= 20


def test_it_reads_no_file_that_a_request_names(port, tmp_path):
    (tmp_path / "fixings.csv").write_text("date,A\nprivate,1")
    market = f"fixings = '{tmp_path / 'fixings.csv'}'\n{MARKET}"
    (problem,) = ask(port, "check", product=text_of("on 2027-01-01:\n    pay A"), market=market)[
        "problems"
    ]
    assert "was not given" in problem["message"]


@pytest.mark.parametrize("amount", ["9^9^9^9", "log(A - 100)", "(" * 9999])
def test_a_bad_product_leaves_the_server_up(port, amount):
    assert ask(
        port, "figures", product=text_of(f"on 2027-01-01:\n    pay {amount}"), market=MARKET
    )["problems"]
    assert (
        ask(port, "figures", product=text_of("on 2026-01-01:\n    pay 7"), market=MARKET)["price"]
        == 7
    )


def test_a_newer_edit_cancels_the_run_in_progress(port, monkeypatch):
    texts, price = (
        {"product": text_of("on 2027-01-01:\n    pay A"), "market": MARKET, "page": "one"},
        workbench.price,
    )

    def edit_meanwhile(*arguments, **options):
        ask(port, "check", edit=2, **texts)
        return price(*arguments, **options)

    monkeypatch.setattr(workbench, "price", edit_meanwhile)
    assert ask(port, "figures", edit=1, **texts) == {"superseded": True}


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_structurers_visit(port, tmp_path):
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(
            viewport={"width": 1500, "height": 950}
        )
        requested, faults = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", faults.append)
        page.goto(f"http://127.0.0.1:{port}/")
        price, status = page.locator(".card strong").first, page.locator("#status")

        page.select_option("#library", "athena")
        expect(page.locator("#greeks")).to_contain_text("delta.INDEX")
        expect(page.locator("#models")).to_contain_text("local volatility")
        assert page.locator(".ace_keyword").count() > 5
        page.locator("#editor").click()
        page.keyboard.press("Control+End")
        page.keyboard.type('pay 0 * gan as "<script>=1+1"')
        page.keyboard.press("Home")
        page.keyboard.type("    ")
        expect(page.locator(".underline-error")).to_have_count(1)
        expect(page.locator("#problems")).to_contain_text("did you mean `gain`")
        for _ in "pay 0 * ga":
            page.keyboard.press("ArrowRight")
        page.keyboard.type("i")
        expect(status).to_have_text("Up to date")
        expect(page.locator(".underline-error")).to_have_count(0)
        expect(page.locator("#outcomes")).to_contain_text("<script>=1+1")

        page.select_option("#solve-term", "gain")
        page.fill("#solve-price", "98.5%")
        page.click("#solve")
        expect(price).to_contain_text("98.50")
        expect(page.locator("input[name=gain]")).not_to_have_value("10%")
        page.fill("input[name='rates.EUR']", "3%")
        expect(price).not_to_contain_text("98.50")

        page.reload()
        expect(page.locator("input[name='rates.EUR']")).to_have_value("3%")
        with page.expect_download() as saved:
            page.click("#download-product")
        assert "pay 0 * gain" in saved.value.path().read_text()

        (tmp_path / "mine.payoff").write_bytes(
            text_of("on 2026-01-01:\n    pay 7").encode("utf-16")
        )
        page.set_input_files(
            "#file", [tmp_path / "mine.payoff", CASES / "core/digital/market.toml"]
        )
        expect(price).to_contain_text("7.0")
        assert all(
            url.startswith((f"http://127.0.0.1:{port}/", "data:", "blob:")) for url in requested
        )
        assert faults == []


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_from_a_bundled_note_to_a_quote_and_its_workbook(port, tmp_path):
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
        page.on("pageerror", faults.append)
        # As the first release stored it, with no later market and no scenarios.
        stored = json.dumps(
            {"product": text_of("on 2026-01-01:\n    pay 7"), "market": MARKET, "name": "old"}
        )
        page.add_init_script(f"localStorage.setItem('payoffdsl.workbench', {json.dumps(stored)})")
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.locator(".card strong").first).to_contain_text("7.0")
        page.select_option("#library", "phoenix")
        expect(page.locator("#solve-term")).to_have_value("rate")
        page.select_option("#library", "airbag")
        expect(page.locator("#status")).to_have_text("Up to date")
        expect(page.locator("#solve-term")).to_have_value("coupon")

        page.fill("#solve-price", "98.5%")
        page.click("[data-view=quote]")
        page.fill("[name=axes]", "airbag=50%,60%\ntenor=2y,3y")
        page.click("#quote-view .primary")
        expect(page.locator("#quote-view")).to_contain_text("coupon a year")
        shown = float(page.locator("#quote-view td").nth(2).inner_text().split()[0])
        with page.expect_download() as saved:
            page.click("#quote-view .excel")
        saved.value.save_as(tmp_path / "quote.xlsx")
        coupon = openpyxl.load_workbook(tmp_path / "quote.xlsx")["Grid"]["C2"].value
        assert 100 * coupon == pytest.approx(shown, abs=1e-3)

        page.fill("input[name=maturity]", "strike_date + 3 years")
        expect(page.locator("#quote-view .excel")).to_be_disabled()
        expect(page.locator("#status")).to_have_text("Up to date")
        page.fill("input[name=coupon]", f"{coupon:.8f}")
        expect(page.locator(".card strong").first).to_contain_text(re.compile(r"98\.(49|50)"))
        views = {"status": "knock-in|call", "pnl": "unexplained", "stress": "crash"}
        for view, words in (views | {"replay": "Total paid", "valuation": "theta"}).items():
            page.click(f"[data-view={view}]")
            page.click(f"#{view}-view .primary")
            expect(page.locator(f"#{view}-view .answer")).to_contain_text(re.compile(words))
        with page.expect_download() as saved:
            page.click("#download-client")
        assert "A bad path" in saved.value.path().read_text()
        assert faults == []
