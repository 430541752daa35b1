"""The page in Chromium."""

import pytest

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.report.page import render_page
from tests import painted
from tests.report.samples import HOSTILE, clean, evaluated, model_of_run, with_square
from tests.report.test_numbers import BlindToRed

pytestmark = pytest.mark.slow
NAMES = "background", "red", HOSTILE[:39], "blue"
SHOWN = "#pictures .card:visible"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("report"), clean(5)
    with_square(with_square(data[1], 2, 2, 40), 2, 3, 30), with_square(data[3], 0, 1)
    labels = LabelSet(NAMES, painted.Painted().palette)
    model = model_of_run(folder / "run", "data").with_labels(labels)
    page = render_page(evaluated(data, model, against=BlindToRed(NAMES)))
    (path := folder / "report.html").write_text(page, encoding="utf-8")
    return path.as_uri()


@pytest.fixture
def page(browser, report):
    page, events = browser.new_page(viewport={"width": 360, "height": 740}), []
    page.on("console", lambda each: each.type == "error" and events.append(each.text))
    for event in ("pageerror", "dialog"):
        page.on(event, lambda each: events.append(str(each)))
    page.on(
        "request", lambda x: x.url.startswith((report, "data:", "blob:")) or events.append(x.url)
    )
    page.goto(report)
    yield page
    page.close()
    assert events == []


def drawn(page, layer):
    """The first picture's tags, and its overlay's colour inside the square and outside."""
    card = page.locator(SHOWN).first
    card.scroll_into_view_if_needed()
    page.wait_for_selector(f"#{card.get_attribute('id')}[data-layer={layer}]")
    read = "(x, at) => [...x.getContext('2d').getImageData(...at, 1, 1).data]"
    colours = [card.locator("canvas").evaluate(read, at) for at in ([36, 22], [90, 60])]
    return card.locator(".tag").all_inner_texts(), *colours


def test_a_confusion_leads_to_its_pictures_and_the_keyboard_switches_layers(page):
    assert page.locator(SHOWN).count() == 5
    page.focus('.matrix a[data-class="2"][data-predicted="3"]')
    page.keyboard.press("Enter")
    assert page.locator(f"{SHOWN} .name").all_inner_texts() == ["picture 1"]
    assert page.inner_text("#status") == f"1 of these pictures shows {NAMES[2]} taken for blue."
    tags, inside, outside = drawn(page, "errors")
    assert tags == [f"{NAMES[2]} → blue"] and inside == pytest.approx([30, 30, 230, 215], abs=1)
    assert outside[:3] == [0, 0, 0]

    page.keyboard.press("Tab")
    for layer, colour in (("prediction", [30, 30, 230]), ("label", [30, 230, 30])):
        page.keyboard.press("ArrowLeft")
        assert drawn(page, layer)[1][:3] == pytest.approx(colour, abs=1)
    page.keyboard.press("ArrowLeft")
    assert drawn(page, "photo") == ([], [0] * 4, [0] * 4)


def test_classes_filter_and_a_second_model_sorts_the_pictures(page):
    page.click('.classes a[data-class="0"]')
    assert page.locator(f"{SHOWN} .name").first.inner_text() == "picture 3"
    link = page.locator("[data-picture-link]").first
    link.click()
    page.select_option("[name=order]", "gained")
    assert page.locator(f"{SHOWN} .name").first.inner_text() == link.inner_text()
    assert all(tag.endswith("→ red") for tag in drawn(page, "changes")[0] or [""])


def test_a_phone_needs_no_sideways_scrolling_and_the_suspects_region_is_marked(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    card = page.locator("#suspects .card").first
    assert "picture 1" in card.inner_text() and "but likely “blue”" in card.inner_text()
    photo, box = (card.locator(part).bounding_box() for part in ("img", ".box"))
    middle = (box["x"] + box["width"] / 2 - photo["x"]) / photo["width"]
    assert middle == pytest.approx(39 / 96, abs=0.01)
    card.locator("canvas").hover(position={"x": middle * photo["width"], "y": photo["height"] / 3})
    card.locator(".readout").wait_for()
    assert f"label: {NAMES[2]} · prediction: blue" in card.locator(".readout").inner_text()
