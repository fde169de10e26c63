import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_iip as iip
from torch_iip.data.observations import Run
from torch_iip.diagnostics import Code, diagnose
from torch_iip.results import run_folder
from torch_iip.results.chosen_point import ChosenPoint
from torch_iip.results.html import report_page
from torch_iip.results.path_figures import panel_grid
from torch_iip.results.path_slider import HEIGHT, path_slider
from torch_iip.results.section import Section

HOSTILE = "</script><script>window.ran=1</script><img src=x onerror='window.ran=1'>{{ 7*7 }}"
DRIVER = """
const views = [0, slider.max].map(position => {
  slider.value = position;
  slider.dispatchEvent(new Event("input"));
  const drawn = [...document.querySelectorAll(".curve")];
  return {
    equations: document.getElementById("path-equations").textContent,
    curves: drawn.map(curve => curve.getAttribute("d")),
    lengths: drawn.map(curve => curve.getTotalLength()),
  };
});
const blocked = [];
addEventListener("securitypolicyviolation", event => blocked.push(event.blockedURI));
addEventListener("load", () => {
  const main = document.querySelector("main");
  document.querySelectorAll("details").forEach(details => details.open = true);
  document.querySelector("#copy button").click();
  document.body.textContent = JSON.stringify({
    views,
    blocked,
    selected: getSelection().toString(),
    overflow: main.scrollWidth - main.clientWidth,
    fraction: [...document.querySelector("#equations mfrac").children].map(part => part.getBoundingClientRect().top),
    ran: "ran" in window,
    text: document.querySelector("main").innerText,
    scripts: document.scripts.length,
    images: [...document.images].map(image => image.naturalWidth),
    fetched: performance.getEntriesByType("resource").map(entry => entry.name),
    addresses: [...document.querySelectorAll("[src], [href]")].map(e => (e.src || e.href).slice(0, 5)),
  });
});
"""


@pytest.fixture(scope="module")
def result():
    """Two runs of a decay, with a gap and an outlier."""
    t, random = np.linspace(0, 3, 40), np.random.default_rng(0)
    runs = [start * np.exp(-t)[:, None] + random.normal(0, 0.01, (40, 1)) for start in (2, 3)]
    runs[0][5:8], runs[1][20] = np.nan, 2.5
    return iip.discover(runs, [t, t], names=["x"], basis="poly:2", noise="absolute", robust=True)


@pytest.fixture(scope="module")
def given():
    """Two runs of a decay with a jump, which is seen through a gain."""
    t, random = np.linspace(0, 3, 20), np.random.default_rng(0)
    runs = [2 * (start + np.e * (t > 1)) * np.exp(-t) + random.normal(0, 0.01, 20) for start in (1, 2)]
    equations = "x' = -k*x; y = 2*x; x += boost at 1"
    return iip.discover([run[:, None] for run in runs], [t, t], names=["y"], equations=equations, noise="absolute")


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    labels = {"labels": (HOSTILE,), "time_label": "=1+1"}
    path = replace(result.path, observations=replace(result.path.observations, **labels))
    run_folder.finish(
        folder, type(result)(path, replace(result._findings, diagnostics=(diagnose(Code.OUTLIERS, "<script>"),)))
    )
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def seen(page, tmp_path_factory):
    """What the driver finds in a browser."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    folder = tmp_path_factory.mktemp("browser")
    digest = base64.b64encode(hashlib.sha256(DRIVER.encode()).digest()).decode()
    driven = page.replace("script-src ", f"script-src 'sha256-{digest}' ")
    file = folder / "driven.html"
    # A headless window cannot be as narrow as a phone, so the page's body is.
    ending = f"<style>body {{ width: 360px }}</style><script>{DRIVER}</script></body>"
    file.write_text(driven.replace("</body>", ending), encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom --window-size=500,800"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", file.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


def test_the_page_shows_the_equations_their_errors_and_the_outliers(result, seen):
    assert all(part in seen["text"] for part in [*result.equations, "±", "Pareto front", "Outliers", "Warnings"])
    assert len(seen["images"]) == 2
    assert all(seen["images"])


def test_the_verdict_comes_first_and_the_equations_are_typeset_and_can_be_copied(result, seen):
    assert seen["text"].split("\n\n")[1].startswith("This model explains the data")
    assert seen["fraction"][0] < seen["fraction"][1]
    assert seen["selected"].strip() == result.equations[0]


def test_the_page_fits_a_phone(seen):
    assert seen["overflow"] == 0


def test_the_slider_changes_the_equation_and_the_curve_of_each_run(seen):
    first, last = seen["views"]
    assert first["equations"] != last["equations"]
    assert [a != b for a, b in zip(first["curves"], last["curves"], strict=True)] == [True, True]
    assert all(first["lengths"] + last["lengths"])


def test_hostile_names_stay_text_and_run_nothing(seen):
    assert HOSTILE in seen["text"]
    assert "=1+1" in seen["text"]
    assert not seen["ran"]
    assert seen["scripts"] == 3  # the frames, the slider and the driver


def test_the_page_fetches_nothing(seen):
    assert seen["fetched"] == seen["blocked"] == []
    assert set(seen["addresses"]) == {"data:"}


def test_a_long_series_makes_a_small_page_and_keeps_its_peak(result):
    t = np.linspace(0, 1, 100_000)
    u = torch.zeros(len(t), 1)
    u[54_321] = 1
    observations = replace(result.path.observations, runs=(Run(t, u.double().numpy()),))
    path = replace(result.path, observations=observations, points=[replace(result.path.points[0], u=u)] * 300)
    page = report_page(type(result)(path, result._findings), {}, {})
    assert len(page) < 3e6
    assert b"200 of 300 alphas" in page
    (curve,) = path_slider(replace(path, points=path.points[:1])).frames[0]["curves"]
    assert min(map(int, curve.split()[1::2])) < 0.1 * HEIGHT


def test_hidden_states_and_observed_functions_get_a_panel_each(given):
    assert [panel.label for panel in path_slider(given.path).panels] == ["y", "x (not measured)"]


def test_a_given_model_is_shown_as_written_with_only_the_parts_that_apply(given, tmp_path):
    run_folder.finish(tmp_path, given)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    written = re.sub("<[^>]*>|\\s", "", page.partition('<div id="form">')[2].partition("<details")[0])
    assert all(part in written for part in ["\u2212kx", "y=2x", "x+=boostat1"])
    assert "From 40 measurements of y in 2 runs." in page
    assert not any(part in page for part in ['id="slider"', 'id="ladder"', "weight, of", "triangle"])


def test_a_figure_of_several_runs_has_a_key(given):
    (key,) = given.plot().legends
    assert [label.get_text() for label in key.get_texts()] == ["1", "2"]


def test_the_peaks_of_doses_between_distant_samples_are_drawn_in_full():
    t = np.array([0.5, 1, 2, 3, 4, 50, 51, 52])
    since = t[:, None] - np.array([10.3, 20.3, 30.3, 40.3])
    level = np.exp(-t) + np.where(since > 0, np.exp(-since.clip(0)), 0).sum(1)
    level += np.random.default_rng(0).normal(0, 0.002, len(t))
    equations = "x' = -k*x; x += 1 at 10, 20, 30, 40 after 0.3"
    fit = iip.discover(level[:, None], t, names=["x"], equations=equations, noise="absolute").plot().axes[0]
    times, values = max((line.get_data() for line in fit.lines), key=lambda line: len(line[0]))
    np.testing.assert_allclose(np.interp([10.4, 21.3, 30.8], times, values), np.exp([-0.1, -1, -0.5]), rtol=0.02)


def test_the_slider_opens_on_the_answer(result, page):
    position = int(re.search(r'id="slider".* value="(\d+)"', page)[1])
    frame = json.loads(re.search('id="frames" type="application/json">(.*)</script>', page)[1])[position]
    assert re.fullmatch(r"x' = -([\d.]+\*)?x", frame["equations"][0])
    assert frame["caption"].endswith("the answer")


def test_a_thinned_slider_keeps_the_point_of_the_answer(result):
    points = [replace(result.path.points[0], alpha=float(alpha)) for alpha in range(1000, 0, -1)]
    slider = path_slider(replace(result.path, points=points), ChosenPoint(333, is_exact=True))
    assert slider.frames[slider.position]["caption"].startswith("alpha 667 ")


def test_a_result_adds_its_own_sections_to_the_report_and_to_plot(result, tmp_path, monkeypatch):
    extra = Section("sensors", "At the sensors", "A <b> caption.", lambda: panel_grid(1, 3)[0], [["Place"], ["<i>"]])
    own = result._sections()
    monkeypatch.setattr(result, "_sections", lambda: [*own, extra])
    run_folder.finish(tmp_path, result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ["At the sensors", "A &lt;b&gt; caption.", "&lt;i&gt;", 'id="sensors-figure"'])
    assert (tmp_path / "sensors.png").exists()
    assert len(result.plot("sensors").axes) == 3
    with pytest.raises(iip.InputError, match=r"fit.*sensors"):
        result.plot("sensor")


def test_a_path_by_the_papers_method_has_a_frame_for_each_alpha():
    t = torch.linspace(0, 1, 10, dtype=torch.float64)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics("cos:2", states=1), alphas=[1, 1e-3], progress=False)
    first, last = path_slider(trainer.fit(t[:, None], t, u0=[0.0])).frames
    assert first["curves"] != last["curves"]
