// The page: takes a photo, a video or the camera, and shows the model's masks.
import { load } from "../index.js";
import { decode } from "../pictures.js";
import { maskAsPng } from "./png.js";
import { closeVideo, openCamera, openVideoFile, tracksOf } from "./videos.js";
import { byId, listClasses, show, shown } from "./view.js";

/** @import {Model, Stream} from "../types.js" */

const [problem, status, time] = ["problem", "status", "time"].map((id) => byId(id, HTMLElement));
const [choose, camera, pause, save] = ["choose", "camera", "pause", "save"].map((id) =>
  byId(id, HTMLButtonElement),
);
const [chooser, position, smooth] = ["file", "position", "smooth"].map((id) =>
  byId(id, HTMLInputElement),
);
const player = byId("player", HTMLElement);

/** @type {Promise<Model> | undefined} */
let loading;
/** What is on show. @type {{name: string, video?: HTMLVideoElement, stream?: Stream}} */
let current = { name: "" };
let requests = 0; // Of two things that were asked for, the later one is shown.

/** @param {Error} error */
function report(error) {
  problem.textContent = error.message;
  status.textContent = current.name;
}

/** The model. If loading it failed, the next call tries again. */
function ready() {
  if (loading) return loading;
  status.textContent = "Loading the model…";
  loading = load("model.hsg");
  loading.then(
    (model) => {
      listClasses(model);
      status.textContent = "The model is ready.";
    },
    () => (loading = undefined),
  );
  return loading;
}

/** @param {typeof current} next */
function switchTo(next) {
  if (current.video) closeVideo(current.video);
  current.stream?.reset();
  current = next;
  player.hidden = !next.video;
  position.hidden = !next.video?.src;
  camera.textContent = next.video?.srcObject ? "Stop camera" : "Start camera";
}

/** Segments a picture, and shows it unless the visitor has moved on. @param {ImageBitmap} bitmap */
async function segment(bitmap) {
  const own = current;
  try {
    const model = await ready();
    if (own !== current) return;
    const start = performance.now();
    const mask = await ((smooth.checked && own.stream) || model).segment(bitmap);
    const taken = Math.round(performance.now() - start);
    if (own !== current) return;
    show(bitmap, mask);
    const threads = model.threads > 1 ? `${model.threads} threads` : "1 thread";
    const size = `${mask.width} × ${mask.height}`;
    time.textContent = `${taken} ms per frame · ${size} · ${model.precision}, ${threads}`;
    const remark = ": its size is far from those that the model knows, so the mask may be poor.";
    const text = own.name + (mask.unusualSize ? remark : "");
    if (status.textContent !== text) status.textContent = text; // A screen reader would repeat it.
  } finally {
    bitmap.close();
  }
}

/** Segments the newest frame whenever the last one is done. @param {HTMLVideoElement} video */
function follow(video) {
  let [isBusy, isNew] = [false, false];
  async function work() {
    isNew = true;
    if (isBusy) return;
    isBusy = true;
    while (isNew && current.video === video && video.readyState >= video.HAVE_CURRENT_DATA) {
      isNew = false;
      // A browser's own recordings tell their length only once they have been played.
      position.max = String(isFinite(video.duration) ? video.duration : video.currentTime);
      position.valueAsNumber = video.currentTime;
      const bitmap = await createImageBitmap(video);
      if (current.video === video) await segment(bitmap);
    }
    isBusy = false;
  }
  /** @param {Error} error */
  function fail(error) {
    if (current.video !== video) return;
    switchTo({ name: current.name });
    report(error);
  }
  const onFrame = () => void work().catch(fail);
  video.requestVideoFrameCallback(function onEach() {
    video.requestVideoFrameCallback(onEach);
    onFrame();
  });
  video.onseeked = () => {
    current.stream?.reset();
    onFrame();
  };
  video.onplay = video.onpause = () => (pause.textContent = video.paused ? "Play" : "Pause");
  video.onerror = () => fail(new Error(`${current.name} is damaged, and cannot be played on.`));
  for (const track of tracksOf(video)) {
    track.onended = () => fail(new Error("The camera has gone. Connect it, and start it again."));
  }
  byId("stage", HTMLElement).append(video);
  pause.textContent = "Play"; // To save power, a phone may wait to be asked.
  video.play().catch(() => {});
}

/** What was on show stays until the new thing has opened. @param {File} [file] Or else the camera. */
async function open(file) {
  const request = ++requests;
  problem.textContent = "";
  if (file && !file.type.startsWith("video/")) {
    const bitmap = await decode(file);
    if (request !== requests) return bitmap.close();
    switchTo({ name: file.name });
    show(bitmap);
    [status.textContent, time.textContent] = [`Segmenting ${file.name}…`, ""];
    return segment(bitmap);
  }
  const model = await ready();
  const video = await (file ? openVideoFile(file) : openCamera());
  if (request !== requests) return closeVideo(video);
  switchTo({ name: file?.name ?? "camera", video, stream: model.stream() });
  follow(video);
}

async function saveMask() {
  const [mask, name] = [shown, current.name.replace(/\.[^.]*$/, "")];
  if (!mask) return;
  const href = URL.createObjectURL(await maskAsPng(mask, (await ready()).palette));
  Object.assign(document.createElement("a"), { href, download: `${name}_mask.png` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {FileList | null | undefined} files */
function openFirst(files) {
  if (files?.length) open(files[0]).catch(report);
}

choose.onclick = byId("invitation", HTMLElement).onclick = () => chooser.click();
chooser.onchange = () => {
  openFirst(chooser.files);
  chooser.value = ""; // So that the same file may be chosen again.
};
document.onpaste = (event) => openFirst(event.clipboardData?.files);
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dragging", event.type === "dragover");
  if (event.type === "drop") openFirst(event.dataTransfer?.files);
};
camera.onclick = () => {
  if (current.video?.srcObject) switchTo({ name: current.name });
  else open().catch(report);
};
pause.onclick = () => current.video?.[current.video.paused ? "play" : "pause"]();
position.oninput = () => current.video && (current.video.currentTime = position.valueAsNumber);
smooth.onchange = () => current.stream?.reset();
save.onclick = () => saveMask().catch(report);
choose.disabled = camera.disabled = false;
ready().catch(report);
