// The worker that holds one model, and calls the C interface for model.js.
import { writePixels } from "./pictures.js";
import startRuntime from "./wasm/hyperseg.js";

/** @import {Mask, Pixels} from "./types.js" */

const RGB = 0;
const GREY = 2;
const AUTO_SCALE = -1;
const SIZE_FAR = 2;
const PAGES_IN_MEBIBYTE = 16;

/** @type {import("./wasm/hyperseg.js").Runtime} */
let c;
/** @type {WebAssembly.Memory} */
let memory;
let model = 0;
/** @type {Map<number, number>} The `hyperseg_stream` of each of the caller's that has begun. */
const streams = new Map();
/** @type {number[]} What the present call has allocated. */
const temporaries = [];

/** A shared memory reserves its largest size at once, which a phone may refuse. */
function reserveMemory() {
  for (let mebibytes = 2048; mebibytes >= 128; mebibytes /= 2) {
    try {
      const maximum = mebibytes * PAGES_IN_MEBIBYTE;
      return new WebAssembly.Memory({ initial: 16 * PAGES_IN_MEBIBYTE, maximum, shared: true });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
    }
  }
  throw new Error("There is not enough memory for a model. Free others, or close some tabs.");
}

/** Memory that lasts until the end of the call. @param {number} bytes */
function allocate(bytes) {
  const address = bytes < 2 ** 31 ? c._malloc(bytes) : 0;
  if (!address) {
    throw new Error("There is not enough memory for this. Use a smaller picture or model.");
  }
  temporaries.push(address);
  return address;
}

/** Growing the memory replaces its buffer, so a view is made for each use. */
const bytesAt = (/** @type {number} */ address, /** @type {number} */ count) =>
  new Uint8Array(memory.buffer, address, count);

/** @param {number} status @param {string} [subject] */
function check(status, subject = "") {
  if (!status) return;
  const message = c.UTF8ToString(c._hyperseg_last_error());
  throw new Error(subject ? subject + message : message[0].toUpperCase() + message.slice(1));
}

/** @param {(place: number) => number} create Puts a pointer in `place`. @param {string} [subject] */
function created(create, subject) {
  const place = allocate(4);
  check(create(place), subject);
  return new Int32Array(memory.buffer, place, 1)[0];
}

/** @param {number} stream */
function streamOf(stream) {
  const own = streams.get(stream) ?? created((place) => c._hyperseg_stream_create(model, place));
  streams.set(stream, own);
  return own;
}

/** A copy that lasts until the end of the call. @param {Uint8Array} bytes */
function copyIn(bytes) {
  const address = allocate(bytes.length);
  bytesAt(address, bytes.length).set(bytes);
  return address;
}

/** A `hyperseg_image` of a picture. @param {Pixels | ImageBitmap} picture */
function imageOf(picture) {
  const { width, height } = picture;
  const isGrey = "data" in picture && picture.data.length === width * height;
  const count = width * height * (isGrey ? 1 : 3);
  const [pixels, image] = [allocate(count), allocate(24)];
  writePixels(picture, bytesAt(pixels, count));
  new Int32Array(memory.buffer, image, 6).set([pixels, width, height, 0, isGrey ? GREY : RGB, 0]);
  return image;
}

export const functions = {
  /** @param {{code: WebAssembly.Module, threads: number}} request */
  async start({ code, threads }) {
    memory = reserveMemory();
    c = await new Promise((resolve, reject) => {
      startRuntime({
        helpers: threads - 1,
        wasmMemory: memory,
        instantiateWasm: (imports, done) =>
          WebAssembly.instantiate(code, imports).then((instance) => done(instance, code), reject),
      }).then(resolve, reject);
    });
  },

  /** @param {{bytes: Uint8Array, threads: number, scale?: number | "auto", subject: string}} request */
  load({ bytes, threads, scale, subject }) {
    const file = copyIn(bytes);
    model = created((place) => c._hyperseg_load_bytes(file, bytes.length, threads, place), subject);
    if (scale) check(c._hyperseg_set_scale(model, scale === "auto" ? AUTO_SCALE : scale));
    const key = copyIn(new TextEncoder().encode("precision\0"));
    const classes = [...Array(c._hyperseg_class_count(model)).keys()];
    return {
      classNames: classes.map((i) => c.UTF8ToString(c._hyperseg_class_name(model, i))),
      palette: classes.map((i) => [...bytesAt(c._hyperseg_class_colour(model, i), 3)]),
      precision: c.UTF8ToString(c._hyperseg_metadata(model, key)),
      threads: c._hyperseg_thread_count(model),
    };
  },

  /**
   * @param {{picture: Pixels | ImageBitmap, confidence: boolean, stream?: number}} request
   * @returns {Mask}
   */
  segment({ picture, confidence, stream }) {
    const { width, height } = picture;
    const area = width * height;
    const isNarrow = c._hyperseg_class_count(model) <= 256;
    const labels = allocate(isNarrow ? area : 4 * area);
    const shares = confidence ? allocate(4 * area) : 0;
    const predict = c[`_hyperseg${stream ? "_stream" : ""}_predict${isNarrow ? "" : "_int32"}`];
    check(predict(stream ? streamOf(stream) : model, imageOf(picture), labels, shares));
    const view = isNarrow ? bytesAt(labels, area) : new Int32Array(memory.buffer, labels, area);
    return {
      labels: view.slice(),
      width,
      height,
      ...(confidence && { confidence: new Float32Array(memory.buffer, shares, area).slice() }),
      unusualSize: c._hyperseg_judge_size(model, width, height) === SIZE_FAR,
    };
  },

  /** @param {{stream: number}} request */
  reset({ stream }) {
    c._hyperseg_stream_free(streams.get(stream) ?? 0);
    streams.delete(stream);
  },
};

self.onmessage = async ({ data: { name, request } }) => {
  try {
    const result = await functions[/** @type {keyof typeof functions} */ (name)](request);
    const arrays = Object.values(result ?? {}).filter(ArrayBuffer.isView);
    postMessage({ result }, { transfer: arrays.map((array) => array.buffer) });
  } catch (error) {
    const isFatal = error instanceof WebAssembly.RuntimeError;
    postMessage({ error: error instanceof Error ? error.message : String(error), isFatal });
  } finally {
    request.picture?.close?.();
    for (const address of temporaries.splice(0)) c._free(address);
  }
};
