import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from signals import noise, pulses, sinusoid, write_dat

import parfourier
from parfourier.reporting import plots

N = 1 << 16
HOSTILE = "</title><img src=x onerror=\"document.title='broken'\"><script>alert(1)</script> $\\frac{$"
# Runs in the page after its own script, and leaves what it saw in the DOM.
PROBE = """<script>addEventListener("load", () => {
  const order = () => [...document.querySelectorAll("#candidates tbody tr")].map((row) => row.cells[0].textContent);
  const heading = [...document.querySelectorAll("#candidates button")].find((b) => b.textContent.startsWith("freq"));
  const orders = [order(), (heading.click(), order()), (heading.click(), order())];
  const seen = {orders, title: document.title, source: document.querySelector("dd").textContent,
                widths: [...document.images].map((image) => image.naturalWidth),
                requests: performance.getEntriesByType("resource").length};
  document.body.textContent = "SEEN" + JSON.stringify(seen) + "SEEN";
});</script>"""
# Measures the first row's labels, and the part of the table that shows without scrolling.
LABELS_PROBE = """<script>addEventListener("load", () => {
  const table = document.querySelector("#candidates");
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  const labels = table.tBodies[0].rows[0].cells[headings.indexOf("labels")];
  const seen = {headings, text: labels.textContent, labels: labels.getBoundingClientRect(),
                table: table.getBoundingClientRect(), visible: table.parentNode.getBoundingClientRect()};
  document.body.textContent = "SEEN" + JSON.stringify(seen) + "SEEN";
});</script>"""


@pytest.fixture(scope="module")
def result():
    samples = noise(N, 1) + pulses(N, 30, 0.1, 900.3) + sinusoid(N, 200, 11_000, 30) + sinusoid(N, 80, 95)
    found = parfourier.search(samples, dt=1 / N, sigma=3)
    return replace(found, observation=replace(found.observation, source=HOSTILE))


def seen_in_browser(page, probe, tmp_path):
    """What a probe finds in a page, in a window 1280 pixels wide."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    page.write_text(page.read_text().replace("</body>", probe + "</body>"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --window-size=1280,800"
    words = [
        browser,
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    dom = subprocess.run([*words, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120).stdout
    return json.loads(unescape(re.search("SEEN(.*)SEEN", dom)[1]))


def test_the_page_in_a_browser(result, tmp_path):
    seen = seen_in_browser(parfourier.report(result, tmp_path), PROBE, tmp_path)
    assert seen["orders"] == [["1", "2", "3"], ["3", "1", "2"], ["2", "1", "3"]]
    assert (seen["source"], seen["title"], seen["requests"]) == (HOSTILE, "array: candidates", 0)
    assert len(seen["widths"]) == 5
    assert min(seen["widths"]) > 500


def test_labels_stay_in_sight_beside_the_columns_of_orbits(result, tmp_path):
    orbit = {"orbit_period": 4300.1234, "orbit_radius": 0.0612345, "orbit_epoch": 900.1234}
    errors = {f"{name}_err": 1e-5 * value for name, value in orbit.items()}
    binary = replace(result.candidates[0], labels=("eccentric", "ambiguous"), **orbit, **errors)
    page = parfourier.report(replace(result, candidates=(binary, *result.candidates[1:])), tmp_path, top=0)
    seen = seen_in_browser(page, LABELS_PROBE, tmp_path)
    assert any(heading.startswith("a sin i") for heading in seen["headings"])
    assert seen["table"]["width"] > seen["visible"]["width"]
    assert seen["text"] == "eccentric ambiguous"
    assert seen["visible"]["left"] <= seen["labels"]["left"] < seen["labels"]["right"] <= seen["visible"]["right"]


def test_a_path_that_starts_a_notice_keeps_its_case(result, tmp_path):
    notice = "timing/psrB1937.par was fitted with EPHEM DE405"
    page = parfourier.report(replace(result, notices=(notice,)), tmp_path, top=0).read_text()
    assert f'<p class="notice">{notice}</p>' in page


def test_a_report_needs_only_the_results_file(run, tmp_path):
    parfourier.search(write_dat(tmp_path / "a.dat", noise(N, 2) + sinusoid(N, 90, 800)), tmp_path / "cluster")
    (tmp_path / "cluster/a.candidates.h5").rename(tmp_path / "b.candidates.h5")
    (tmp_path / "a.dat").unlink()
    run("report", tmp_path / "b.candidates.h5")
    assert (tmp_path / "b.report.html").read_text().count("data:image/png") == 3


def test_a_failed_plot_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "plot_vectors", lambda *_: 1 / 0)
    parfourier.search(noise(N, 2) + sinusoid(N, 90, 800), tmp_path, dt=1, report=True)
    assert len(parfourier.read_results(tmp_path / "array.candidates.h5").candidates) == 1
    page = (tmp_path / "array.report.html").read_text()
    assert (page.count("could not be drawn"), page.count("data:image/png")) == (1, 2)


def test_an_empty_search_has_a_page(result, tmp_path):
    assert "No candidate" in parfourier.report(replace(result, candidates=()), tmp_path / "a.html").read_text()


def test_the_vector_plot_shows_what_correction_gains(result):
    axes = Figure().subplots()
    plots.plot_vectors(axes, result.candidates[1])
    plain, corrected = (sum(line.get_xydata()[-1] ** 2) for line in axes.lines)
    assert corrected == pytest.approx(result.candidates[1].power, rel=1e-3)
    assert plain < corrected / 10


def test_a_results_file_of_the_first_release_makes_a_whole_page(tmp_path):
    (stored,) = (Path(__file__).parents[1] / "io/version-1").glob("*.candidates.h5")
    page = parfourier.report(stored, tmp_path).read_text()
    assert (page.count("could not be drawn"), page.count("data:image/png") > 1) == (0, True)


def test_a_star_is_shown_in_days_with_its_columns_explained(tmp_path):
    days = 58000 + np.sort(np.random.default_rng(1).uniform(0, 90, 80))
    table = {"mjd": days, "mag $\\frac{$": np.cos(2 * np.pi * days / 0.625) + noise(80, 2) / 100}
    page = parfourier.report(parfourier.search(table), tmp_path).read_text()
    assert "could not be drawn" not in page
    assert re.search(r"<h2>1\. 0\.62(50|49)\d*\(\d+\) days", page)
    assert "<dt>period (d)</dt><dd>one over the frequency" in page
