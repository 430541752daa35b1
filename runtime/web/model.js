// The caller's side of a model. Its work is done by worker.js.
import { copyPicture } from "./pictures.js";

/**
 * @import {LoadOptions, Mask, Model, ModelSource, Picture, SegmentOptions} from "./types.js"
 *
 * @typedef {object} Thread
 * @property {(message: any, transfer: any[]) => void} postMessage
 * @property {((event: MessageEvent) => void) | null} onmessage
 * @property {((event: ErrorEvent) => void) | null} onerror
 * @property {() => unknown} terminate
 * @property {() => void} [ref] In Node, whether the thread keeps the program from ending.
 * @property {() => void} [unref]
 *
 * @typedef {object} Platform
 * @property {(place: string | URL) => Promise<BufferSource>} read
 * @property {() => Thread} startWorker
 * @property {number} cpus
 * @property {boolean} sharesMemory
 */

const USUAL_THREADS = 4;
const MAX_THREADS = 256;
// A module whose one function takes a vector.
const NEEDS_SIMD = Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0, 1, 5, 1, 96, 1, 123, 0, 3, 2, 1, 0, 10, 9, 1, 7, 0, 32, 0, 253, 98, 26, 11);

const nothing = () => {};

/** Calls the worker's functions, one after the other. */
class Connection {
  #worker;
  /** @type {Promise<unknown>} */
  #last = Promise.resolve();
  /** @type {{resolve: (result: any) => void, reject: (error: Error) => void} | undefined} */
  #waiting;
  /** @type {Error | undefined} */
  #ended;

  /** @param {Thread} worker */
  constructor(worker) {
    this.#worker = worker;
    worker.onmessage = ({ data: { result, error, isFatal } }) => {
      worker.unref?.();
      if (isFatal) this.end(new Error(`The runtime has failed: ${error}. Load the model again.`));
      else if (error) this.#waiting?.reject(new Error(error));
      else this.#waiting?.resolve(result);
    };
    worker.onerror = ({ message }) => {
      const cause = message || "its script did not load. Serve it from the page's own origin";
      this.end(new Error(`The runtime's worker has failed: ${cause}.`));
    };
  }

  /**
   * @param {keyof typeof import("./worker.js").functions} name
   * @param {Promise<{request: object, transfer?: Transferable[]}>} prepared
   * @returns {Promise<any>}
   */
  call(name, prepared) {
    prepared.catch(nothing); // It is reported when its turn comes.
    const answer = this.#last.then(async () => {
      const { request, transfer = [] } = await prepared;
      if (this.#ended) throw this.#ended;
      this.#worker.ref?.();
      this.#worker.postMessage({ name, request }, transfer);
      return new Promise((resolve, reject) => (this.#waiting = { resolve, reject }));
    });
    this.#last = answer.then(nothing, nothing);
    return answer;
  }

  /** @param {Error} reason */
  end(reason) {
    this.#ended ??= reason;
    this.#waiting?.reject(reason);
    this.#worker.terminate();
  }
}

/**
 * A copy of the model's bytes, which may be handed over.
 * @param {ModelSource} source @param {Platform} platform
 */
async function bytesOf(source, platform) {
  const isPlace = typeof source === "string" || source instanceof URL;
  const given = isPlace ? await platform.read(source) : source;
  if (given instanceof Blob) return new Uint8Array(await given.arrayBuffer());
  if (given instanceof ArrayBuffer) return new Uint8Array(isPlace ? given : given.slice(0));
  if (!ArrayBuffer.isView(given)) throw new Error("A model must be a file's address or its bytes.");
  return new Uint8Array(given.buffer, given.byteOffset, given.byteLength).slice();
}

/** @param {Platform} platform */
async function compile(platform) {
  const url = new URL("./wasm/hyperseg.wasm", import.meta.url);
  return WebAssembly.compile(await platform.read(url)).catch((cause) => {
    const fix = "Copy that file again, or update the browser.";
    throw new Error(`cannot compile ${url}: ${cause.message}. ${fix}`, { cause });
  });
}

/** @param {LoadOptions} options @param {Platform} platform */
function checked({ threads, scale, ...others }, platform) {
  const [unknown] = Object.keys(others);
  if (unknown) throw new Error(`There is no option '${unknown}'. Choose from: threads, scale.`);
  threads ??= Math.min(platform.cpus || 1, USUAL_THREADS);
  if (!Number.isInteger(threads) || threads < 1 || threads > MAX_THREADS) {
    throw new Error(`threads is ${threads}, but must be a whole number from 1 to ${MAX_THREADS}.`);
  }
  if (scale !== undefined && scale !== "auto" && !(typeof scale === "number" && scale > 0)) {
    throw new Error(`scale is ${scale}, but must be 'auto', or a number above 0.`);
  }
  return { threads: platform.sharesMemory ? threads : 1, scale };
}

/**
 * @param {ModelSource} source @param {LoadOptions | undefined} options @param {Platform} platform
 * @returns {Promise<Model>}
 */
export async function open(source, options, platform) {
  if (!globalThis.WebAssembly?.validate(NEEDS_SIMD)) {
    throw new Error(
      "This browser lacks WebAssembly SIMD, or has it turned off. Update it, or use another.",
    );
  }
  const { threads, scale } = checked(options ?? {}, platform);
  const connection = new Connection(platform.startWorker());
  const subject = typeof source === "string" || source instanceof URL ? `${source}: ` : "";
  // The threads start while the model arrives.
  const starting = compile(platform).then((code) => ({ request: { code, threads } }));
  const loading = bytesOf(source, platform).then((bytes) => ({
    request: { bytes, threads, scale, subject },
    transfer: [bytes.buffer],
  }));
  const calls = [connection.call("start", starting), connection.call("load", loading)];
  const [, facts] = await Promise.all(calls).catch((error) => {
    connection.end(error);
    throw error;
  });

  /**
   * @param {Picture} picture @param {SegmentOptions} [options] @param {number} [stream]
   * @returns {Promise<Mask>}
   */
  function segment(picture, options, stream) {
    const prepared = copyPicture(picture).then((copy) => ({
      request: { picture: copy, confidence: Boolean(options?.confidence), stream },
      transfer: ["data" in copy ? copy.data.buffer : copy],
    }));
    return connection.call("segment", prepared);
  }

  let streams = 0;
  return {
    ...facts,
    segment: (picture, options) => segment(picture, options),
    stream() {
      const stream = ++streams;
      return {
        segment: (frame, options) => segment(frame, options, stream),
        reset() {
          // It fails only once the model has ended, and then nothing is left to free.
          connection.call("reset", Promise.resolve({ request: { stream } })).catch(nothing);
        },
      };
    },
    free: () => connection.end(new Error("The model has been freed. Load it again.")),
  };
}
