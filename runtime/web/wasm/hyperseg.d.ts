/** What Emscripten's hyperseg.js gives: each function of hyperseg.h, with "_" before its name. */
export type Runtime = Record<`_${string}`, (...values: number[]) => number> & {
  UTF8ToString(address: number): string;
};

export default function start(options: {
  /** The threads to start beside this one. */
  helpers: number;
  wasmMemory: WebAssembly.Memory;
  instantiateWasm(
    imports: WebAssembly.Imports,
    done: (instance: WebAssembly.Instance, code: WebAssembly.Module) => void,
  ): void;
}): Promise<Runtime>;
