// Gives Node's threads the little that is used of a Web Worker, so that one worker and one build
// serve both. Each such thread starts in this file.
import { parentPort, Worker, workerData } from "node:worker_threads";

export class NodeWorker extends Worker {
  /** @type {((event: MessageEvent) => void) | null} */
  onmessage = null;
  /** @type {((event: ErrorEvent) => void) | null} */
  onerror = null;

  /** @param {URL} url @param {{name?: string}} [options] */
  constructor(url, { name } = {}) {
    // The program's own flags, such as --eval's, may not suit a thread.
    const options = { workerData: { hypersegScript: url.href, name }, execArgv: [] };
    super(new URL(import.meta.url), options);
    this.on("message", (data) => this.onmessage?.(/** @type {MessageEvent} */ ({ data })));
    this.on("error", (error) => this.onerror?.(/** @type {any} */ (error)));
  }
}

if (parentPort && workerData?.hypersegScript) {
  const port = parentPort;
  Object.assign(globalThis, {
    self: globalThis,
    name: workerData.name,
    Worker: NodeWorker,
    postMessage: port.postMessage.bind(port),
  });
  // Messages wait until there is a listener.
  import(workerData.hypersegScript).then(() =>
    port.on("message", (data) => self.onmessage?.(/** @type {MessageEvent} */ ({ data }))),
  );
}
