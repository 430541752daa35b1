// The package in a browser.
import { open } from "./model.js";

/** @param {string | URL} url */
async function download(url) {
  const response = await fetch(url).catch((cause) => {
    throw new Error(`cannot fetch ${url}. Check the address and the connection.`, { cause });
  });
  if (!response.ok) {
    throw new Error(`cannot fetch ${url}: the server answered ${response.status}. Check the address.`);
  }
  return response.arrayBuffer();
}

/** @type {typeof import("./types.js").load} */
export async function load(model, options) {
  if (location.protocol === "file:") {
    throw new Error("A page that is opened from file:// cannot run a model. Serve it over HTTP.");
  }
  return open(model, options, {
    read: download,
    // Bundlers look for exactly this form.
    startWorker: () => new Worker(new URL("./worker.js", import.meta.url), { type: "module" }),
    cpus: navigator.hardwareConcurrency,
    sharesMemory: globalThis.crossOriginIsolated,
  });
}
