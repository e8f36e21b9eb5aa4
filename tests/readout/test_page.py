"""The readout's page: what it says, and how a browser shows it."""

import functools
import html
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx

HOSTILE = '<img src="x" onerror="alert(1)"></style></pre></svg><script>alert(2)</script>{{7*7}}&lt;'
LONG = "W" * 90
START, END = "2026-03-02", "2026-03-16"


def simulate(lifts, *, slower=0, until=None, names=("revenue", "wait", "city"), stuck=None):
    """Return the readout of arms with these lifts by lag. A `stuck` city hardly switches on."""
    cities = [stuck or "A", "B", "C"]
    rng, arms = np.random.default_rng(0), ["old", *lifts]
    design = tsx.Bernoulli(dict.fromkeys(arms, 1 / len(arms)))
    plan = tsx.schedule(design, START, END, "2h", units=cities, rng=rng)
    plan.loc[(plan["unit"] == stuck) & (plan.index % 4 > 0), "Z"] = "old"
    hours, logs = pd.date_range(START, END, freq="h", inclusive="left"), []
    for city in cities:
        given = np.repeat(plan.loc[plan["unit"] == city, "Z"].to_numpy(), 2)
        lift = sum(np.convolve(given == arm, x)[: len(hours)] for arm, x in lifts.items())
        counts = rng.poisson(60 * (1 + lift))
        wait = rng.gamma(20, 1, counts.sum()) + slower * np.repeat(given != "old", counts)
        logs.append(pd.DataFrame({"at": hours.repeat(counts), names[2]: city, "wait": wait}))
    metrics = {
        names[0]: tsx.Metric("fare", "sum", better="higher"),
        names[1]: tsx.Metric("wait", "mean", better="lower", margin="3%"),
    }
    log = pd.concat(logs).assign(fare=12.0)
    table = tsx.aggregate(
        log, plan, time="at", unit=names[2], freq="1h", metrics=metrics, until=until
    )
    return tsx.readout("~ lags(Z, 1)", table, metrics=metrics, every="2D")


CASES = {
    "ship": lambda: simulate({"new": [0.08, 0.04]}),
    "do not ship": lambda: simulate({"new": [0.08, 0.04]}, slower=1.5),
    "keep running": lambda: simulate({"new": [0]}, until="2026-03-09"),
    "do not trust": lambda: simulate({"new": [0.3, 0, -0.1, -0.1, -0.1]}),
    "too early": lambda: simulate({"new": [0]}, until="2026-03-02 08:00"),
    "hostile": lambda: simulate(
        {f"a{HOSTILE}": [0.2], LONG: [0]},
        names=(f"m{HOSTILE}", LONG, f"u{HOSTILE}"),
    ),
    "hostile city": lambda: simulate({"new": [0]}, stuck='<img src="x" onerror="alert(1)">'),
}


@functools.cache
def report(case):
    return CASES[case]()


@pytest.mark.parametrize("case", CASES)
def test_the_page_has_the_sentences_of_the_print_in_their_order(case):
    readout = report(case)
    decisions = {"too early": "keep running", "hostile": "ship", "hostile city": "do not trust"}
    assert readout.decision == decisions.get(case, case)
    words, body = readout._words, readout.to_html().partition("<main>")[2]
    rest = html.unescape(re.sub("<[^>]*>", "", body))
    expected = [words.headline, words.reason, *words.warnings, *words.gains, *words.rests_on]
    expected += [text for x in words.lines for text in (x.name, x.aim, x.change)]
    expected += [words.checks, *words.events, readout._call, tsx.__version__]
    for text in expected:
        _, found, rest = rest.partition(text)
        assert found, text


@pytest.mark.parametrize("case", CASES)
def test_only_a_gain_that_ships_is_set_large(case):
    assert report(case).to_html().count('class="figure"') == (case in ("ship", "hostile"))


def test_a_failed_check_comes_with_its_remedy():
    readout = report("do not trust")
    remedies = readout.checks.query("not passed")["remedy"]
    checks = html.unescape(readout.to_html()).partition("<h2>Checks")[2]
    assert len(remedies) and all(x in checks for x in remedies)
    assert checks.index(" failed</span>") < checks.index(" passed</span>")


def test_without_jinja2_the_page_says_what_to_install_and_a_notebook_prints(monkeypatch, tmp_path):
    readout = report("ship")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match="pip install jinja2"):
        readout.to_html(tmp_path / "readout.html")
    assert not list(tmp_path.iterdir())
    assert readout._repr_html_() is None
    assert repr(readout).startswith("SHIP")


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs the browser extra")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-quic"])


@pytest.fixture
def tab(browser):
    # The page must be safe without its content security policy, which a notebook does not get.
    with browser.new_context(bypass_csp=True, offline=True) as context:
        yield context.new_page()


OUTSIDE = """() => [...document.querySelectorAll("main *")].filter(element => {
    const box = element.getBoundingClientRect();
    return box.left < 0 || box.right > document.documentElement.clientWidth;
}).map(element => element.outerHTML.slice(0, 80))"""
OVERLAPPING = """() => [...document.querySelectorAll("text.below + text.below")].filter(label => {
    const [a, b] = [label, label.previousElementSibling].map(x => x.getBoundingClientRect());
    return a.left < b.right && b.left < a.right;
}).map(label => label.textContent)"""


@pytest.mark.extra
@pytest.mark.parametrize("case", CASES)
def test_a_browser_fetches_nothing_and_needs_no_sideways_scrolling(case, tab, tmp_path):
    path, requests = tmp_path / "readout.html", []
    report(case).to_html(path)
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    for width, media in ((688, "print"), (375, "screen"), (1280, "screen")):
        tab.emulate_media(media=media)
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate(OUTSIDE) == tab.evaluate(OVERLAPPING) == []
    assert requests == [path.as_uri()]
    assert tab.locator("script, img, [onerror], [src]").count() == 0
    assert tab.inner_text("h1") == report(case)._words.headline
    if case == "hostile":
        assert tab.title().startswith(f"Ship arm a{HOSTILE}")
        assert tab.inner_text("h3").startswith(f"m{HOSTILE}, arm a{HOSTILE}")
        assert f"per u{HOSTILE} and hour" in tab.inner_text(".metric")
    if case == "hostile city":
        assert '<img src="x" onerror="alert(1)">' in tab.inner_text("main")


@pytest.mark.extra
@pytest.mark.parametrize(("case", "crosses"), [("ship", False), ("do not ship", True)])
def test_a_guardrail_is_drawn_on_its_side_of_the_limit(case, crosses, tab):
    tab.set_content(report(case).to_html())
    chart = tab.locator(".level").nth(1)
    bar, harm = (chart.locator(x).bounding_box() for x in (".range", ".harm"))
    assert (bar["x"] > harm["x"]) == (bar["x"] + bar["width"] > harm["x"]) == crosses


@pytest.mark.extra
def test_every_style_rule_stays_within_the_readout_in_a_notebook(tab):
    tab.set_content(f"<h1>Notes</h1><p class='note'>Mine</p>{report('ship')._repr_html_()}")
    selectors = tab.evaluate(
        """() => [...document.styleSheets].flatMap(sheet => [...sheet.cssRules])
            .flatMap(rule => rule.media ? [...rule.cssRules] : [rule])
            .map(rule => rule.selectorText.replace(/\\(.*\\)/, ""))"""
    )
    assert len(selectors) > 30
    assert all(x.split()[0] == ".tsx-readout" and "," not in x for x in selectors)
