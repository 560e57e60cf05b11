"""The report, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from streamdpc.report.traces import Thinned

NAME, KEY = "<img src=x onerror=alert(1)> 電流 {{script}}", "</script><b>مضخة"


@pytest.fixture
def visit():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the report's tests need chromium on the PATH")
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda r: r.url.endswith("/r.html") or trouble.append(r.url))
        for event in ("pageerror", "dialog"):
            page.on(event, trouble.append)
        yield lambda: page.goto(Path("r.html").resolve().as_uri()) and page
        assert not trouble


def test_a_reader_can_sort_choose_and_zoom(cli, plant, visit):
    plant = plant.rename(columns={"current": NAME}).assign(label=np.arange(3000) // 100 == 19)
    fleet = pd.concat([plant.assign(k=KEY), plant[:900].assign(k="b")]).sort_index(kind="stable")
    flags = "score", fleet, "--key-field=k", "--labels=label"
    assert cli(*flags, "--report=r.html").stdout == cli(*flags).stdout
    page = visit()
    assert page.inner_text("#channels h3").startswith(f"{NAME} read ")
    assert page.inner_text("#stream option").startswith(KEY)
    assert "Major incidents caught 1 of 1" in page.inner_text("#backtest")
    assert page.inner_text("#now") == "No incident is open."
    known = page.evaluate("score.layout.shapes[1]")
    assert list(pd.to_datetime([known["x0"], known["x1"]])) == list(plant.index[[1900, 1999]])
    drawn = "[...document.querySelector('#channels .js-plotly-plot').data]"
    observed, expected = page.evaluate(drawn)
    at = observed["x"].index(plant.index[2000].isoformat(timespec="milliseconds"))
    assert observed["y"][at] == pytest.approx(plant[NAME].iloc[2000])
    assert expected["y"][at] == pytest.approx(observed["y"][at] + 3, abs=0.5)

    page.click("th:has-text('Start')")
    starts = page.locator("#incidents td:first-child").all_inner_texts()
    assert starts == sorted(starts) and len(starts) > 1
    page.click(f"#incidents tr:has-text('{plant.index[1000]}')")
    assert page.inner_text("#channels h3").startswith("speed read ")

    page.locator("#score").scroll_into_view_if_needed()
    box, shown = page.locator("#score").bounding_box(), "[...score.layout.xaxis.range]"
    before = page.evaluate(shown)
    page.mouse.move(box["x"] + 300, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 500, box["y"] + 100, steps=4)
    page.mouse.up()
    page.wait_for_function("(start) => score.layout.xaxis.range[0] > start", arg=before[0])
    page.select_option("#stream", index=1)
    assert page.inner_text("#totals").startswith("900 rows")


def test_a_feed_with_no_times_and_no_incident(cli, plant, visit):
    cli("score", plant[:200].reset_index(drop=True), "--report=r.html")
    assert visit().inner_text("#list-note") == "Nothing alarmed."


def test_thinning_is_bounded_and_keeps_the_peak():
    table = np.c_[np.arange(50_000), np.zeros(50_000), np.random.default_rng(0).random(50_000)]
    thinned = Thinned(table[:0])
    for part in np.array_split(table, 70):
        thinned.add(part, 400)
    assert 190 < len(thinned.table) <= 400
    assert thinned.table[:, 2].max() == table[:, 2].max()
    assert np.diff(thinned.table[:, 0]).max() < 2 * thinned.stretch
