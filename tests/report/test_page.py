import base64
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from ksieb_torch.report.page import render
from tests.cli.conftest import ksieb, write_columns
from tests.conftest import skip_unless_ci
from tests.report.conftest import logged

FEATURES = ["<b>x</b>", "=1+1", "$a_$", "a/b", "{{ 7*7 }}", "long" * 60]
ARMS = ["<img src=x>", "$a_$", "_日本\x07"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        skip_unless_ci("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a page, and checks that it is whole and asks for nothing else."""

    def open_page(html):
        (path := tmp_path / "report.html").write_text(html, encoding="utf-8")
        page, events = browser.new_page(viewport={"width": 1100, "height": 800}), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(path.as_uri())
        assert [event for event in events if not event.startswith("data:")] == [path.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        for width in (400, 1100):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    return open_page


def card(page, arm):
    return page.locator(".arm").filter(has=page.locator("h3", has_text=arm))


def figure_texts(page, section):
    source = page.get_attribute(f"#{section} img", "src")
    svg = ElementTree.fromstring(base64.b64decode(source.split(",")[1]))
    return [element.text for element in svg.findall(".//{*}text")]


def test_names_stay_text_and_the_marks_stand_at_their_values(opened):
    policy, summary, history = logged(
        lambda x: np.tanh(x[:, :3] - 0.5 * x[:, 3:]),
        600,
        6,
        3,
        feature_names=FEATURES,
        arm_names=ARMS,
    )
    summary["standardized_index"][ARMS[1]]["a/b"] |= {"lower": 0.001, "upper": 0.1}
    page = opened(render(policy, summary, history))

    assert "may be chance, among 6 features" in card(page, ARMS[1]).inner_text()
    assert page.locator("h2").all_inner_texts()[0] == "Findings"
    assert page.inner_text("h1") == "<i>table</i>.csv"
    assert page.locator("b, script, h1 *, img:not([src^='data:'])").count() == 0
    assert "higher '<b>x</b>', and with lower 'a/b'" in page.inner_text("#findings")
    assert {"'<img src=x>'", "'$a_$'", "'_日本\\x07'"} <= set(figure_texts(page, "shares"))
    assert "always '<img src=x>'" in figure_texts(page, "reward")
    assert page.locator(".arm img").count() == 3

    loadings = summary["standardized_index"][ARMS[0]]
    rows = card(page, ARMS[0]).locator("tbody tr").all()
    names = [row.locator("th").inner_text() for row in rows]
    assert names == sorted(FEATURES, key=lambda name: -abs(loadings[name]["estimate"]))
    for name, row in zip(names[:2], rows, strict=False):
        track, bar = (row.locator(part).bounding_box() for part in (".track", ".track i"))
        ends = 2 * (bar["x"] + np.array([0, bar["width"]]) - track["x"]) / track["width"] - 1
        assert ends == pytest.approx([loadings[name]["lower"], loadings[name]["upper"]], abs=0.02)


def test_34_arms_and_100_features_stay_readable(opened):
    pulls = np.array([400] * 5 + [1] * 29)
    html = render(*logged(lambda x: np.tanh(x[:, :34]), pulls.sum(), 100, 34, pulls / pulls.sum()))
    page = opened(html)
    assert len(html) < 3e6
    assert page.locator(".arm").count() == 34
    assert page.locator("#findings li").count() <= 10
    assert page.locator("#warnings li").count() <= 6
    first = page.locator(".arm").first
    assert first.locator("tbody tr:visible").count() == 10
    first.locator("summary").click()
    assert first.locator("tbody tr:visible").count() == 100


def fitted(folder, **columns):
    log = write_columns(folder / "log.csv", columns)
    assert ksieb("fit", log, "--out", folder / "fit").code == 0
    return (folder / "fit" / "report.html").read_text(encoding="utf-8")


def test_a_log_opens_with_its_winner_and_a_picture_of_the_lifts(opened, tmp_path):
    random = np.random.default_rng(0)
    arm, (age, noise) = random.integers(3, size=900), random.normal(size=(2, 900))
    names = np.array(["control", "$a_$", "<b>x</b>"])
    page = opened(fitted(tmp_path, age=age, arm=names[arm], reward=(arm == 2) * (1 + age) + noise))
    assert page.inner_text("#findings li").startswith("'<b>x</b>' wins on 'reward': it beats")
    assert {"<b>x</b>", "$a_$", "control (control)"} <= set(figure_texts(page, "findings"))
    box = page.locator("#findings img").bounding_box()
    assert box["y"] + box["height"] < 800
    assert "The lift of '<b>x</b>' depends on 'age'" in page.inner_text("#whom")
    assert "<b>x</b>" in page.inner_text(".arm h3")
    assert page.locator("b").count() == 0


def test_a_thin_log_says_so_first_and_shows_no_empty_loadings(opened, tmp_path):
    age = np.random.default_rng(0).normal(size=(3, 200))
    columns = dict(zip("abc", age, strict=True))
    page = opened(fitted(tmp_path, **columns, arm=np.arange(200) % 2, reward=np.arange(200) < 6))
    assert re.match(r"The log is too thin .* about [\d,]+ rows", page.inner_text("#findings li"))
    assert "-1.000 to +1.000" not in page.content()
    assert "could be almost anything" in page.inner_text("#arms")
