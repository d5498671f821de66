"""The report, in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import latentzoo as lz
from tests.conftest import unavailable

HOSTILE = "<img src=x onerror=\"document.title='ran'\"> $a$ & 'b'"


@pytest.mark.slow
def test_a_posterior_s_report_can_be_read_in_a_browser(votes, tmp_path):
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        unavailable("needs Chromium on the PATH; see docs/development.md")
    frame = votes.iloc[:, :6].rename(columns={"water_project": HOSTILE})
    search = lz.select(lz.grid(lz.LCA, n_classes=[1, 2]), frame)
    post = lz.fit(search.best.model, frame, "hmc", chains=2, warmup=200, draws=200)
    lz.write_report(post, path := tmp_path / "report.html", selection=search)

    with sync_playwright() as driver, driver.chromium.launch(executable_path=program) as browser:
        page, requests, errors = browser.new_page(viewport={"width": 420, "height": 800}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert not errors
        assert page.title() == "LCA(n_classes=2)"
        text = page.inner_text("body")
        for part in ("Dirichlet(2)", "R-hat", "bulk ESS", "divergences", "modes", "LOO", HOSTILE):
            assert part in text
        assert "edge of the grid" in text
        assert page.locator("i").count() == 0  # a part that failed
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 8
        assert min(widths) > 300
        assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")

        page.get_by_role("link", name="Predictive checks").click()
        assert abs(page.get_by_role("heading", name="Predictive checks").bounding_box()["y"]) < 50
        cell = page.get_by_text("weights[0]", exact=True)
        assert not cell.is_visible()
        page.get_by_text("Every parameter").click()
        assert cell.is_visible()
