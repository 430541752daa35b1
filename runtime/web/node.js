// The package in Node.
import { readFile } from "node:fs/promises";
import { availableParallelism } from "node:os";

import { open } from "./model.js";
import { NodeWorker } from "./node_worker.js";

/** @param {string | URL} path */
function read(path) {
  return readFile(path).catch((cause) => {
    const fix = "Give the path of a file that export wrote, or its bytes.";
    throw new Error(`cannot read ${path}: ${cause.message}. ${fix}`, { cause });
  });
}

/** @type {typeof import("./types.js").load} */
export function load(model, options) {
  return open(model, options, {
    read,
    startWorker: () => new NodeWorker(new URL("./worker.js", import.meta.url)),
    cpus: availableParallelism(),
    sharesMemory: true,
  });
}
