"""The guides' examples run as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from signals import read_csv

from parfourier import fourier
from parfourier.results import COLUMNS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def run_examples(page, language, folder):
    code = "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S))
    program = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
    variables = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MPLBACKEND": "agg"}
    done = subprocess.run([*program, code], cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def frequencies(path):
    return [round(float(row["frequency"]), 2) for row in read_csv(path)]


@pytest.mark.long
def test_the_radio_guide(tmp_path):
    run_examples(DOCS / "radio.md", "sh", tmp_path)
    assert frequencies(tmp_path / "beam.candidates.csv")[0] == 29.7
    assert float(read_csv(tmp_path / "beam.candidates.csv")[0]["dm"]) == pytest.approx(56.8, abs=1)
    assert (tmp_path / "beam_cand1.pfd").exists() and len(list(tmp_path.glob("series/*.dat"))) == 4
    assert frequencies(tmp_path / "obs.candidates.csv")[:2] == [50, 173.7]
    assert frequencies(tmp_path / "results/obs.candidates.csv")[0] == 173.7
    assert [row["dm"] for row in read_csv(tmp_path / "trials/sifted.csv") if not row["flags"]] == ["30.0"]


@pytest.mark.long
def test_the_x_ray_guide(tmp_path):
    run_examples(DOCS / "xray.md", "sh", tmp_path)
    assert frequencies(tmp_path / "source.candidates.csv") == [11.3]


def test_the_barycentring_guide(tmp_path):
    run_examples(DOCS / "barycentring.md", "sh", tmp_path)
    assert frequencies(tmp_path / "steady.candidates.csv") == [86.48]
    assert float(read_csv(tmp_path / "steady.candidates.csv")[0]["snr"]) > 13


@pytest.mark.long
def test_the_guide_to_orbits(tmp_path):
    run_examples(DOCS / "binaries.md", "sh", tmp_path)
    (row,) = read_csv(tmp_path / "obs.candidates.csv")
    assert float(row["orbit_period"]) == pytest.approx(4300, abs=4 * float(row["orbit_period_err"]))
    assert frequencies(tmp_path / "steady/obs.candidates.csv")[0] == 111.4


def test_the_light_curve_guide(tmp_path):
    run_examples(DOCS / "light-curves.md", "python", tmp_path)
    run_examples(DOCS / "light-curves.md", "sh", tmp_path)
    assert [round(float(row["period"]) / 86400, 4) for row in read_csv(tmp_path / "star.candidates.csv")] == [0.5671]


def test_the_python_guide(tmp_path):
    run_examples(DOCS / "python.md", "python", tmp_path)
    assert (tmp_path / "candidate.png").exists()


def test_the_api_page_is_current():
    made = subprocess.run([sys.executable, DOCS / "api_page.py"], capture_output=True, text=True, check=True).stdout
    assert made == (DOCS / "api.md").read_text()


@pytest.mark.long
def test_the_papers_figures_can_be_made(tmp_path):
    subprocess.run([sys.executable, DOCS / "paper_figures.py", tmp_path], check=True)
    assert {path.name for path in tmp_path.iterdir()} == set(
        re.findall(r"paper-\w+\.png", (DOCS / "paper.md").read_text())
    )


def test_the_methods_figures_can_be_made(tmp_path):
    subprocess.run([sys.executable, DOCS / "method_figures.py", tmp_path], check=True)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in DOCS.glob("figures/method-*.png")}


def test_every_function_and_column_is_described():
    assert [name for name in fourier.__all__ if f"`{name}`" not in (DOCS / "paper.md").read_text()] == []
    assert [name for name in COLUMNS if f"`{name.removesuffix('_err')}`" not in (DOCS / "results.md").read_text()] == []


@pytest.mark.parametrize("page", [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [link for link in re.findall(r"\]\(([^)#]+)", page.read_text()) if not (page.parent / link).exists()] == []
