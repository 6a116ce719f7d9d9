"""MLflow's UI in a new profile of a real browser, which can reach nothing but this machine."""

import contextlib
import shutil
from urllib.parse import urlsplit

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on PATH")

# The grid draws each row in two parts, pinned and scrolling, and in no particular order.
_READ_TABLE = """() => {
    const headers = {}, rows = [];
    for (const header of document.querySelectorAll(".ag-header-cell[col-id]"))
        headers[header.getAttribute("col-id")] = header.innerText.trim();
    for (const cell of document.querySelectorAll(".ag-row .ag-cell[col-id]")) {
        const row = (rows[cell.closest(".ag-row").getAttribute("row-index")] ??= {});
        row[headers[cell.getAttribute("col-id")]] = cell.innerText.trim();
    }
    return rows;
}"""


@contextlib.contextmanager
def opened(link, width=2000, height=1100):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(120_000)
        page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", lambda route: route.abort())
        page.goto(link)
        yield page
        browser.close()


def table(page, last_column):
    """Each row from the top down, as its cells by their headers."""
    page.locator(f".ag-row .ag-cell[col-id='{last_column}']").first.wait_for()
    return page.evaluate(_READ_TABLE)


def first_chart(page):
    """Press the button of the chart view. Gives the y values of each curve, by its run's name."""
    page.locator("label:has(input[value=CHART])").click()
    curves = """() => {
        const drawn = document.querySelector(".js-plotly-plot")?.data ?? [];
        return drawn.length && drawn.every(curve => curve.y?.length)
            && Object.fromEntries(drawn.map(curve => [curve.name, [...curve.y]]));
    }"""
    return page.wait_for_function(curves).json_value()
