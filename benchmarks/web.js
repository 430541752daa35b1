// The page's side of web.py. Each engine gives a function from RGB bytes to labels.

/** @typedef {{data: Uint8Array, width: number, height: number}} Picture */

/** @param {string} url */
const importFrom = (url) => import(url);

/** @type {Record<string, (file: string, threads: number) => Promise<(picture: Picture) => Promise<Uint8Array>>>} */
const ENGINES = {
  async hsg(file, threads) {
    const model = await (await importFrom("/ours/index.js")).load(file, { threads });
    if (model.threads !== threads) throw new Error(`We got ${model.threads} threads.`);
    return async (picture) => (await model.segment(picture)).labels;
  },

  // Its smallest build, on the page's own thread, which spares it the messages to a worker.
  async onnx(file, threads) {
    const ort = await importFrom("/theirs/ort.wasm.bundle.min.mjs");
    ort.env.wasm.numThreads = threads;
    const session = await ort.InferenceSession.create(file, { graphOptimizationLevel: "all" });
    if (ort.env.wasm.numThreads !== threads) throw new Error("It got fewer threads.");
    return async ({ data, width, height }) => {
      const image = new ort.Tensor("uint8", data, [1, height, width, 3]);
      return (await session.run({ image })).labels.data;
    };
  },
};

/** @param {{file: string, threads: number, width: number, height: number, frames: number}} job */
export async function measure({ file, threads, width, height, frames }) {
  const data = new Uint8Array(await (await fetch("/models/picture.rgb")).arrayBuffer());
  const start = performance.now();
  const segment = await ENGINES[file.split(".")[1]](`/models/${file}`, threads);
  const labels = await segment({ data, width, height });
  const first = performance.now() - start;
  const times = [];
  for (let frame = 0; frame < frames; frame++) {
    const before = performance.now();
    await segment({ data, width, height });
    times.push(performance.now() - before);
  }
  const native = new Uint8Array(await (await fetch(`/models/${file}.labels`)).arrayBuffer());
  return { first, times, same: labels.filter((label, i) => label === native[i]).length / labels.length };
}
