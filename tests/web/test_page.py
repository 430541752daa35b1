"""The site that `export --format=web` writes, as a visitor uses it in Chromium."""

import dataclasses
import io
import platform
import re
import shutil
import struct
import zlib

import av
import numpy as np
import pytest
from PIL import Image, ImageOps
from playwright.sync_api import expect

from hyperseg_jax import Segmenter, export_model
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.media.drawing import mask_image
from tests.runtime import plans
from tests.web.hosting import serve

pytestmark = pytest.mark.slow
expect.set_options(timeout=120_000)
NAMES = "<img src=x onerror=alert(1)>", "a & b", "</script>", "道路 🚗", '"quoted"'
PICTURE = probe_images(1, (90, 120))[0]


@pytest.fixture(scope="module")
def site(tmp_path_factory, exported):
    model, folder = exported()[0], tmp_path_factory.mktemp("web") / "site"
    labels = dataclasses.replace(model.card.labels, names=NAMES)
    export_model(
        Segmenter(dataclasses.replace(model.card, labels=labels), model.variables), "web", folder
    )
    return folder


@pytest.fixture
def address(site):
    with serve({"site": site}) as (host, _):
        yield f"{host}/site/"


def launched(browser, flag):
    """Another Chromium, with a flag."""
    return browser.browser_type.launch(executable_path=shutil.which("chromium"), args=[flag])


def encoded(image, kind="PNG", **options):
    Image.fromarray(image).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def choose(page, name, content, kind=""):
    page.set_input_files("#file", {"name": name, "mimeType": kind, "buffer": content})


def saved_mask(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save mask").click()
    return Image.open(download.value.path())


def tints(page):
    """The overlay's RGBA pixels."""
    data = page.evaluate("""() => {
        const canvas = document.getElementById("overlay"), { width, height } = canvas;
        const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
        return [[height, width, 4], [...data]];
    }""")
    return np.reshape(data[1], data[0])


def assert_works(page):
    choose(page, "good.png", encoded(PICTURE), "image/png")
    expect(page.locator("#status")).to_have_text("good.png")
    expect(page.locator("#time")).to_contain_text("120 × 90")
    expect(page.get_by_role("alert", include_hidden=True)).to_be_empty()


def test_a_phones_photo_by_keyboard_alone(page, address, site, runtime):
    requests, exif = [], Image.Exif()
    exif[0x0112] = 6
    photo = encoded(PICTURE, "JPEG", exif=exif, quality=95, subsampling=0)
    page.set_viewport_size({"width": 360, "height": 700})
    # The first listener starts the dialog's interception but does not wait for it. If that were
    # `expect_file_chooser`, the keys could arrive first and open the real dialog.
    page.on("filechooser", lambda _: None)
    page.goto(address)
    expect(page.locator("#legend .name")).to_have_text(list(NAMES))
    page.context.on("request", lambda request: requests.append(request.url))

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    with page.expect_file_chooser() as chooser:
        press("Tab", "Enter")
    chooser.value.set_files({"name": "<b>.jpg", "mimeType": "image/jpeg", "buffer": photo})
    expect(page.locator("#time")).to_have_text(
        re.compile(r"\d+ ms per frame · 90 × 120 .* 1 thread")
    )
    expect(page.locator("#status")).to_have_text("<b>.jpg")
    press("Tab", "Tab", "ArrowRight", "ArrowRight")
    expect(page.locator("#overlay")).to_have_css("opacity", "0.6")
    with page.expect_download() as download:
        press("Tab", "Enter")
    model, mask = runtime.load(site / "model.hsg"), Image.open(download.value.path())
    labels = model.predict(ImageOps.exif_transpose(Image.open(io.BytesIO(photo))))
    assert mask.mode == "P" and (np.asarray(mask) == labels).mean() >= 0.999
    assert np.array_equal(tints(page), mask.convert("RGBA"))
    assert np.array_equal(
        mask.convert("RGB"), mask_image(np.asarray(mask), model.palette).convert("RGB")
    )

    hidden = np.bincount(labels.ravel()).argmax()
    press("Tab", *["Tab"] * (1 + hidden), "Space")
    assert np.array_equal(tints(page)[..., 3] == 0, np.asarray(mask) == hidden)
    page.get_by_role("button", name="Show all").press("Enter")
    assert tints(page)[..., 3].all()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in requests if not url.startswith("blob:")] == []


def test_a_dropped_video_plays_pauses_and_seeks(page, address, site, runtime):
    scenes = probe_images(2, (96, 128))
    with av.open(file := io.BytesIO(), "w", "webm") as container:
        stream = container.add_stream("libvpx-vp9", 10, {"lossless": "1"}, width=128, height=96)
        for scene in np.repeat(scenes, 10, 0):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(scene)))
        container.mux(stream.encode())
    page.goto(address)
    expect(page.locator("#status")).to_have_text("The model is ready.")
    script = """(bytes) => {
        const dataTransfer = new DataTransfer();
        const file = new File([Uint8Array.from(bytes)], "a.webm", { type: "video/webm" });
        dataTransfer.items.add(file);
        document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true })); }"""
    page.evaluate(script, list(file.getvalue()))
    expect(page.locator("#time")).to_contain_text("128 × 96")
    page.wait_for_function("() => document.getElementById('position').value > 0")
    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("button", name="Play")).to_be_visible()
    labels = [runtime.load(site / "model.hsg").predict(scene) for scene in scenes]
    for scene in (1, 0):
        page.get_by_label("Position").fill(f"{scene}.5")
        for _ in range(200):  # Until the seek has been shown.
            mask = np.asarray(saved_mask(page))
            if (mask == labels[scene]).mean() > (mask == labels[1 - scene]).mean():
                break
            page.wait_for_timeout(200)
        else:
            pytest.fail(f"scene {scene} was never shown")
    assert_works(page)
    expect(page.locator("video")).to_have_count(0)


def test_the_camera_is_refused_then_allowed_then_stopped(browser, address):
    with launched(browser, "--use-fake-device-for-media-stream") as own:
        (page := own.new_page()).goto(address)
        page.context.grant_permissions([])
        page.get_by_role("button", name="Start camera").click()
        expect(page.get_by_role("alert")).to_contain_text("The camera was refused")
        assert_works(page)
        page.context.grant_permissions(["camera"])
        page.get_by_role("button", name="Start camera").click()
        expect(page.locator("#status")).to_have_text("camera")
        track = page.evaluate_handle(
            "() => document.querySelector('video').srcObject.getTracks()[0]"
        )
        page.get_by_role("button", name="Stop camera").click()
        assert track.evaluate("(track) => track.readyState") == "ended"
        assert saved_mask(page).size == (640, 480)


def claiming(width, height):
    """A PNG whose header says so."""
    small, header = encoded(PICTURE), b"IHDR" + struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0)
    return small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:]


def test_a_bad_file_gets_its_cause_and_the_page_goes_on(page, address):
    page.goto(address)
    expect(page.locator("#status")).to_have_text("The model is ready.")
    jpeg = encoded(PICTURE, "JPEG")
    for name, content, kind, cause in (
        ("notes.txt", b"text", "text/plain", "notes.txt is not a picture"),
        ("empty.png", b"", "image/png", "empty.png cannot be decoded: it is damaged"),
        ("half.jpg", jpeg[: len(jpeg) // 2], "image/jpeg", "half.jpg cannot be decoded"),
        ("huge.png", claiming(20_000, 10_000), "image/png", "too large: it is 20000 pixels wide"),
        ("vast.png", claiming(60_000, 60_000), "image/png", "too large"),
        ("film.mp4", b"text", "video/mp4", "film.mp4 cannot be played"),
    ):
        choose(page, name, content, kind)
        expect(page.get_by_role("alert")).to_contain_text(cause)
        assert_works(page)


def test_a_device_with_little_memory(page, address, site):
    """It grants a memory of 128 MiB, and no larger one."""
    stingy = """const { Memory } = WebAssembly;
        WebAssembly.Memory = function (size) {
          if (size.maximum > 2048) throw new RangeError("could not allocate memory");
          return new Memory(size);
        };"""
    body = stingy + (site / "hyperseg/worker.js").read_text(encoding="utf-8")
    page.route(
        "**/worker.js", lambda route: route.fulfill(body=body, content_type="text/javascript")
    )
    page.goto(address)
    expect(page.locator("#status")).to_have_text("The model is ready.")
    choose(page, "large.jpg", encoded(np.zeros((6000, 6000), np.uint8), "JPEG"), "image/jpeg")
    expect(page.get_by_role("alert")).to_contain_text("not enough memory")
    expect(page.get_by_role("button", name="Save mask")).to_be_disabled()
    assert_works(page)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("model.hsg", "model.hsg: the model is damaged: it is cut short"),
        ("hyperseg/wasm/hyperseg.wasm", "compile .*hyperseg.wasm"),
        ("hyperseg/worker.js", "worker has failed"),
    ],
)
def test_a_truncated_download_is_named_and_tried_again(file, cause, page, address, site):
    body = (site / file).read_bytes()[:-99]
    page.route(f"**/{file}", lambda route: route.fulfill(body=body, content_type="text/javascript"))
    page.goto(address)
    expect(page.get_by_role("alert")).to_contain_text(re.compile(cause))
    page.unroute_all()
    assert_works(page)


def test_a_page_from_a_file_says_how_to_serve_it(page, site):
    page.goto((site / "index.html").as_uri())
    expect(page.get_by_role("alert")).to_contain_text(re.compile("file://.*http.server"))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag names x86's features")
def test_a_browser_without_simd_is_told_so(browser, address):
    with launched(browser, "--js-flags=--no-enable-sse4-1 --no-enable-ssse3") as own:
        (page := own.new_page()).goto(address)
        expect(page.get_by_role("alert")).to_contain_text("lacks WebAssembly SIMD")


def test_over_256_classes_are_saved_in_16_bits(page, address, runtime):
    content, _, scores = plans.made(plans.conv_plan, 0)
    page.route("**/model.hsg", lambda route: route.fulfill(body=content))
    page.goto(address)
    expect(page.locator("#legend label")).to_have_count(scores.shape[-1])
    assert_works(page)
    mask, labels = saved_mask(page), runtime.load(content).predict(PICTURE)
    assert labels.max() > 255
    assert mask.mode == "I;16" and (np.asarray(mask) == labels).mean() >= 0.999
