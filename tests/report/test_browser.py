"""The report as a reader's browser shows it."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PHONE, DESKTOP, PAPER = 360, 1280, 688  # pixels; the last is A4 less its margins
SHOWN = """() => [...document.querySelectorAll(".estimate")].map(
    cell => [cell.innerText, cell.nextElementSibling.innerText, cell.closest("tr").cells[0].innerText])"""
OVERFLOW = "() => document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture(scope="module")
def tab(request):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on the PATH.")
    api, folder = pytest.importorskip("playwright.sync_api"), request.getfixturevalue("finished")[0]
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(offline=True)
        seen = SimpleNamespace(page=page, folder=folder, requests=[], complaints=[])
        page.on("request", lambda sent: seen.requests.append(sent.url))
        page.on("console", lambda message: seen.complaints.append(message.text))
        page.on("pageerror", seen.complaints.append)
        page.goto((folder / "report.html").as_uri())
        yield seen
        browser.close()


def test_it_asks_for_nothing_else_and_every_image_loads(tab):
    assert [url for url in tab.requests if not url.startswith("data:")] == [tab.page.url]
    assert tab.complaints == []
    widths = tab.page.evaluate("() => [...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 10
    assert min(widths) > 0


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_the_page_does_not_scroll_sideways(tab, width):
    tab.page.set_viewport_size({"width": width, "height": 800})
    assert tab.page.evaluate(OVERFLOW) == 0


def test_on_paper_no_table_is_cut_off(tab):
    tab.page.set_viewport_size({"width": PAPER, "height": 800})
    tab.page.emulate_media(media="print")
    cut = tab.page.evaluate(
        """() => [...document.querySelectorAll(".table")].filter(
            box => box.scrollWidth > box.clientWidth || box.scrollHeight > box.clientHeight + 1
        ).map(box => box.innerText)"""
    )
    has_links = tab.page.locator("nav").is_visible()
    tab.page.emulate_media(media="screen")
    assert (cut, has_links) == ([], False)


def half_unit(text):
    """Half the place of the last digit, where zeros before the point may only hold a place."""
    digits = text.replace(",", "").lstrip("-")
    if "." in digits:
        return 0.5 * 10.0 ** -len(digits.partition(".")[2])
    return 0.5 * 10.0 ** (len(digits) - len(digits.rstrip("0") or "0"))


def test_the_numbers_shown_are_those_of_the_results_and_none_is_missing(tab):
    results = pd.read_csv(tab.folder / "results.csv", keep_default_na=False)
    truth, found = results[["estimate", "lower", "upper"]].to_numpy(float), np.zeros(len(results), bool)
    for estimate, interval, heading in tab.page.evaluate(SHOWN):
        texts = [estimate, *re.split(r"\sto\s", interval)]
        shown, slack = np.array([[float(text.replace(",", "")), half_unit(text)] for text in texts]).T
        same = (np.abs(truth - shown) <= slack * (1 + 1e-9)).all(axis=1)
        assert same.any(), (heading, texts)
        if heading.startswith("Net level premium"):
            assert set(results["quantity"][same]) == {"premium"}
        found |= same
    assert results[~found].empty


def test_the_link_saves_the_workbook(tab):
    with tab.page.expect_download() as waiting:
        tab.page.get_by_text("Save the tables for Excel").click()
    assert waiting.value.path().read_bytes() == (tab.folder / "results.xlsx").read_bytes()
