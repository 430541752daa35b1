"""The npm package as `npm pack` gives it: in Node, in a plain page, and under a bundler."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

from hyperseg_jax.export.plan import probe_images
from tests.runs import ROOT
from tests.runtime import plans
from tests.runtime.tools import need, run
from tests.web.hosting import ISOLATION, serve

pytestmark = pytest.mark.slow
STORED, TOOLS = ROOT / "tests/runtime", ROOT / "node_modules/.bin"
PICTURE = probe_images(1, (77, 101))[0]
# What the scripts below begin with, in Node and in a page.
HELPERS = """
const picture = async (name) => ({ data: await read(name), width: 101, height: 77 });
const labels = async (mask) => [...(await mask).labels];
const refusal = (work) => work.then(() => "no error", (e) => e instanceof Error && e.message);
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A user's folder with the package installed, and some models and pictures."""
    need("node", "npm")
    folder = tmp_path_factory.mktemp("project")
    (folder / "package.json").write_text('{"type": "module"}')
    tarball = run("npm", "pack", "--silent", ROOT / "runtime/web", cwd=folder).strip()
    run("npm", "install", "--offline", "--no-audit", "--no-fund", f"./{tarball}", cwd=folder)
    for file in STORED.glob("version_*/*.hsg"):
        shutil.copy(file, folder)
    PICTURE.tofile(folder / "rgb")
    np.dstack([PICTURE, np.full(PICTURE.shape[:2], 255, np.uint8)]).tofile(folder / "rgba")
    PICTURE[..., 0].tofile(folder / "grey")
    (folder / "plain.html").write_text("<!doctype html>")
    return folder


def in_node(project, body):
    """The program must end by itself, whether or not it frees its models."""
    script = f"""
        import {{ readFile as read }} from "node:fs/promises";
        import {{ load }} from "hyperseg-runtime";
        {HELPERS}
        console.log(JSON.stringify(await (async () => {{ {body} }})()));"""
    return json.loads(run("node", "--input-type=module", input=script, cwd=project, timeout=300))


def in_page(page, body):
    return page.evaluate(f"""async () => {{
        const {{ load }} = await import("./node_modules/hyperseg-runtime/index.js");
        const read = async (name) => new Uint8Array(await (await fetch(name)).arrayBuffer());
        {HELPERS} {body} }}""")


@pytest.fixture
def visit(page, project):
    """Opens a page of the project, which is cross-origin isolated or not."""
    with serve({"own": project}) as (plain, _), serve({"own": project}, ISOLATION) as (isolated, _):
        yield lambda isolate=False, path="plain.html": page.goto(
            f"{isolated if isolate else plain}/own/{path}"
        )


def assert_agrees(found, expected):
    assert len(np.unique(expected)) > 1
    assert (np.reshape(found, expected.shape) == expected).mean() >= 0.999


def test_every_kernel_gives_the_definitions_scores_and_int8_exactly(project, exported, runtime):
    jobs = [plans.made(case, seed) for case, seed in plans.CASES]
    for name in ("plain", "wide_hidden_halo", "ordinary", "grid_2", "residual_block"):
        model, content = exported(name)
        image = probe_images(1, model.card.preprocessing.size)[0]
        jobs.append((content, image, runtime.load(content).scores(image)))
    for i, (content, image, _) in enumerate(jobs):
        (project / f"{i}.hsg").write_bytes(content), image.tofile(project / f"{i}.rgb")
    sizes = [[*image.shape[:2], scores.size] for _, image, scores in jobs]
    # The package gives no scores, so this calls the C interface in it.
    script = """
        globalThis.self = globalThis;
        const folder = "./node_modules/hyperseg-runtime/wasm";
        const code = await WebAssembly.compile(await read(`${folder}/hyperseg.wasm`));
        const memory = new WebAssembly.Memory({ initial: 256, maximum: 32768, shared: true });
        const c = await (await import(`${folder}/hyperseg.js`)).default({
          helpers: 0,
          wasmMemory: memory,
          instantiateWasm: (imports, done) => done(new WebAssembly.Instance(code, imports), code),
        });
        const put = (array) => {
          const address = c._malloc(array.byteLength);
          new array.constructor(memory.buffer, address, array.length).set(array);
          return address;
        };
        const { writeFileSync } = await import("node:fs");
        const statuses = [];
        for (const [i, [height, width, count]] of SIZES.entries()) {
          const file = await read(`${i}.hsg`), place = c._malloc(4), scores = c._malloc(4 * count);
          const image = put(Int32Array.of(put(await read(`${i}.rgb`)), width, height, 0, 0, 1));
          statuses.push(c._hyperseg_load_bytes(put(file), file.length, 1, place));
          const [model] = new Int32Array(memory.buffer, place, 1);
          statuses.push(c._hyperseg_scores(model, image, scores));
          writeFileSync(`${i}.scores`, new Float32Array(memory.buffer, scores, count).slice());
          c._hyperseg_free(model);
        }
        return statuses;"""
    assert set(in_node(project, script.replace("SIZES", json.dumps(sizes)))) == {0}
    for i, (content, _, expected) in enumerate(jobs):
        tolerance = 0 if b"int8_mbconv" in content else 1e-4 * np.abs(expected).max()
        found = np.fromfile(project / f"{i}.scores", "f")
        np.testing.assert_allclose(found, expected.ravel(), 0, tolerance)


@pytest.mark.parametrize("name", ["int8", "float32"])
def test_node_gives_the_native_results(name, project, runtime):
    script = """
        const one = await load("NAME.hsg", { threads: 1 });
        const three = await load(await read("NAME.hsg"), { threads: 3 });
        const rgb = await picture("rgb");
        const calls = [one.segment(rgb), three.segment(rgb, { confidence: true })];
        rgb.data.fill(0);  // It has been copied.
        calls.push(one.segment(await picture("rgba")), one.segment(await picture("grey")));
        const scaled = await load("NAME.hsg", { threads: 1, scale: 0.5 });
        calls.push(scaled.segment(await picture("rgb")));
        const confidence = [...(await calls[1]).confidence];
        return { ...three, masks: await Promise.all(calls.map(labels)), confidence };"""
    found, native = in_node(project, script.replace("NAME", name)), project / f"{name}.hsg"
    model = runtime.load(native)
    labels, confidence = model.predict_with_confidence(PICTURE)
    one, three, rgba, grey, scaled = found["masks"]
    assert one == three == rgba
    assert_agrees(one, labels)
    assert_agrees(grey, model.predict(PICTURE[..., 0]))
    assert_agrees(scaled, runtime.load(native, scale=0.5).predict(PICTURE))
    np.testing.assert_allclose(found["confidence"], confidence.ravel(), 0, 1e-4)
    assert tuple(found["classNames"]) == model.class_names
    assert tuple(map(tuple, found["palette"])) == model.palette
    assert (found["threads"], found["precision"]) == (3, name)


def test_streams_smooth_as_the_native_ones_and_keep_apart(project, runtime):
    noise = np.random.default_rng(0).integers(-4, 5, (4, *PICTURE.shape))
    frames = (PICTURE + noise).clip(0, 255).astype(np.uint8)
    for i, frame in enumerate(frames):
        frame.tofile(project / f"frame{i}")
    script = """
        const model = await load("float32.hsg", { threads: 2 });
        const [own, other, calls] = [model.stream(), model.stream(), []];
        for (let i = 0; i < 4; i++) {
          calls.push(own.segment(await picture(`frame${i}`)));
          other.segment(await picture("grey"));
        }
        own.reset();
        calls.push(own.segment(await picture("frame3")));
        return Promise.all(calls.map(labels));"""
    *smoothed, afresh = in_node(project, script)
    model = runtime.load(project / "float32.hsg")
    stream = model.stream()
    for found, frame in zip(smoothed, frames, strict=True):
        assert_agrees(found, stream.predict(frame))
    assert_agrees(afresh, model.stream().predict(frames[3]))
    assert np.mean(np.equal(afresh, smoothed[3])) < 0.995


def test_bad_input_is_an_error_that_names_its_cause_and_the_model_goes_on(project, exported):
    content = (project / "int8.hsg").read_bytes()
    (project / "short.hsg").write_bytes(content[:-100])
    (project / "flipped.hsg").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    (project / "many.hsg").write_bytes(exported("shared_mapper_two_steps", fit="native")[1])
    # This fault is found only once the threads have started.
    tensors, plan = plans.take_apart(content)
    (project / "late.hsg").write_bytes(plans.put_together(tensors, plan | {"output_stride": 4}))
    grey = "{{ data: new Uint8Array({0} * {1}), width: {0}, height: {1} }}".format
    cases = {
        'load("short.hsg")': "short.hsg: the model is damaged: it is cut short",
        'load("flipped.hsg")': "flipped.hsg: .* checksum",
        'load("late.hsg", { threads: 3 })': "late.hsg: .* logits",
        'load("plain.html")': "plain.html: this is not a native model",
        "load(new ArrayBuffer(0))": "This is not a native model",
        'load("missing.hsg")': "read missing.hsg: ENOENT",
        "load(42)": "address or its bytes",
        'load("int8.hsg", { threads: 0 })': "threads is 0",
        'load("int8.hsg", { thread: 2 })': "no option 'thread'",
        'load("int8.hsg", { scale: -1 })': "scale is -1",
        'load("int8.hsg", { scale: 17 })': "up to 16",
        'model.segment("photo.jpg")': "Decode it first",
        "model.segment({ ...rgb, width: 100 })": "23331 bytes for 7700 pixels",
        "model.segment({ ...rgb, height: 0 })": "whole numbers above 0",
        "model.segment({ ...rgb, data: new Float32Array(rgb.data) })": "must be a Uint8Array",
        "model.segment({ ...rgb, width: 2e4, height: 1e4 })": "limit is 150 million",
        f"model.segment({grey(15000, 10000)}, {{ confidence: true }})": "too wide for so many",
        f"model.segment({grey(2048, 2048)})": "would need over 1 GiB",
    }
    script = f"""
        const [model, rgb] = [await load("many.hsg", {{ threads: 2 }}), await picture("rgb")];
        const before = await model.segment(rgb);
        const messages = [{", ".join(f"await refusal({call})" for call in cases)}];
        const after = await labels(model.segment(rgb));
        const waiting = [model.segment(rgb), model.segment(rgb)];
        model.free(), model.free();
        messages.push(...(await Promise.all([...waiting, model.segment(rgb)].map(refusal))));
        return [messages, before.labels.constructor.name, [...before.labels], after];"""
    messages, kind, before, after = in_node(project, script)
    for pattern, message in zip([*cases.values(), *["been freed"] * 3], messages, strict=True):
        assert re.search(pattern, message), message
    assert before == after and kind == "Int32Array"


@pytest.mark.parametrize("isolate", [False, True])
def test_a_plain_page_segments_all_that_it_can_draw(isolate, page, visit, project, runtime):
    exif = Image.Exif()
    exif[0x0112] = 6  # Held upright, a phone stores its photo on its side.
    Image.fromarray(PICTURE).save(project / "phone.jpg", exif=exif, quality=95, subsampling=0)
    Image.fromarray(PICTURE).resize((2100, 30)).save(project / "wide.png")  # Over one tile.
    Image.fromarray(PICTURE).resize((30, 2100)).save(project / "tall.png")
    visit(isolate)
    script = """
        const model = await load("int8.hsg", { threads: 2 });
        const pixels = new ImageData(new Uint8ClampedArray(await read("rgba")), 101, 77);
        const canvas = Object.assign(document.createElement("canvas"), { width: 101, height: 77 });
        canvas.getContext("2d").putImageData(pixels, 0, 0);
        const frame = new VideoFrame(canvas, { timestamp: 0 });
        const image = Object.assign(new Image(), { src: "phone.jpg" });
        await image.decode();
        const blob = async (name) => (await fetch(name)).blob();
        const files = ["phone.jpg", "wide.png", "tall.png"].map(blob);
        const sources = [pixels, canvas, frame, image, ...(await Promise.all(files))];
        const masks = sources.map((source) => labels(model.segment(source)));
        frame.close(), canvas.getContext("2d").clearRect(0, 0, 101, 77);
        const bad = [new Blob(["text"]), document.createElement("video"), "photo.jpg"];
        const calls = [...bad.map((source) => model.segment(source)), load("missing.hsg")];
        return [model.threads, await Promise.all(calls.map(refusal)), await Promise.all(masks)];"""
    threads, messages, masks = in_page(page, script)
    assert threads == (2 if isolate else 1)
    causes = "is not a picture", "that it has loaded", "is not a picture", "missing.hsg: .* 404"
    assert all(map(re.search, causes, messages)), messages
    names = "phone.jpg", "phone.jpg", "wide.png", "tall.png"
    files = [ImageOps.exif_transpose(Image.open(project / name)) for name in names]
    model = runtime.load(project / "int8.hsg")
    for found, image in zip(masks, [PICTURE] * 3 + files, strict=True):
        assert_agrees(found, model.predict(image))


def test_under_vite_and_typescript(page, visit, project, runtime):
    need(str(TOOLS / "vite"))
    (project / "index.html").write_text('<script type="module" src="main.ts"></script>')
    (project / "main.ts").write_text("""
        import { load, type Mask } from "hyperseg-runtime";
        export async function main() {
          const model = await load(new URL("./int8.hsg", import.meta.url), { threads: 2 });
          const data = new Uint8Array(await (await fetch("../rgb")).arrayBuffer());
          const mask: Mask = await model.segment({ data, width: 101, height: 77 });
          // @ts-expect-error
          model.segment("photo.jpg").catch(() => {});
          return [model.threads, [...mask.labels]];
        }
        Object.assign(globalThis, { result: main() });""")
    options = "--noEmit", "--strict", "--module", "nodenext", "--lib", "es2022"
    run(TOOLS / "tsc", *options, "main.ts", cwd=project)
    run(TOOLS / "vite", "build", "--base=./", cwd=project)
    visit(True, "dist/")
    threads, labels = page.evaluate("result")
    assert threads == 2
    assert_agrees(labels, runtime.load(project / "int8.hsg").predict(PICTURE))


def test_memory_is_flat_over_a_thousand_frames_and_free_ends_the_threads(browser, page, visit):
    def resident_bytes():
        processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")
        files = [Path(f"/proc/{process['id']}/status") for process in processes["processInfo"]]
        found = [re.search(r"VmRSS:\s*(\d+)", file.read_text()) for file in files if file.exists()]
        return 1024 * sum(int(match[1]) for match in found if match)

    visit(True)
    script = """
        globalThis.model = await load("int8.hsg", { threads: 2 });
        const [stream, canvas] = [model.stream(), new OffscreenCanvas(320, 240)];
        globalThis.play = async (frames) => {
          for (let i = 0; i < frames; i++) {
            canvas.getContext("2d").fillRect(i % 320, i % 240, 9, 9);
            if (i % 10 === 0) stream.reset();
            await stream.segment(canvas, { confidence: true });
          }
        };"""
    in_page(page, script)
    (worker,) = (worker for worker in page.workers if worker.url.endswith("/worker.js"))
    worker.evaluate("""() => {
        const { get } = Object.getOwnPropertyDescriptor(WebAssembly.Memory.prototype, "buffer");
        const spy = { get() { return (self.heap = get.call(this)); } };
        Object.defineProperty(WebAssembly.Memory.prototype, "buffer", spy); }""")
    page.evaluate("play(200)")
    heap, resident = worker.evaluate("heap.byteLength"), resident_bytes()
    page.evaluate("play(1000)")
    assert worker.evaluate("heap.byteLength") == heap
    assert resident_bytes() - resident < 100e6  # The frames alone are 307 MB.
    with worker.expect_event("close"):
        page.evaluate("model.free()")
    for helper in page.workers:
        with helper.expect_event("close"):
            pass
