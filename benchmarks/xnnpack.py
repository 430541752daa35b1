"""The EfficientNet-Lite0 encoder alone, with its head: our runtime against XNNPACK in LiteRT.

It needs `pip install ai-edge-litert`. Both sides have the same weights, and the best instructions
of the CPU, since XNNPACK has no switch for them. Ours takes bytes and gives floats, while XNNPACK's
input is normalised beforehand. Its time is that of the faster of two settings.
"""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import subjects
from benchmarks.harness import THREADS, describe_machine, interleave, print_table

SUBJECT, PRECISIONS = "camvid_fast", ("float32", "int8")
SETTINGS = {"default": False, "latest features": True}


def export_encoders(folder: Path) -> None:
    from hyperseg_jax.runtime import load

    from benchmarks.tflite import encoder_bytes
    from hyperseg_jax.export.int8_plan import Int8Plan
    from hyperseg_jax.export.native_export import encode, native_bytes
    from hyperseg_jax.export.plan import trace_plan
    from hyperseg_jax.export.quantisation import collect_statistics

    model, picture = subjects.deployed_model(SUBJECT), subjects.picture(subjects.DEPLOYED[SUBJECT])
    whole = trace_plan(model)
    steps = [step for step in whole if step.op in ("normalise", "mbconv")]
    steps.append(whole[len(steps)])
    seen, channels = collect_statistics(steps, [picture[None]]), steps[-1].shape[-1]
    plan = json.loads(load(native_bytes(model.card, whole)).metadata("plan"))
    plan |= {"class_names": [""] * channels, "palette": [(0, 0, 0)] * channels, "output_stride": 32}
    int8 = Int8Plan(steps, seen)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "float32.hsg").write_bytes(encode(steps, plan, {}))
    (folder / "int8.hsg").write_bytes(encode(int8.steps(int8.quantised), plan, {}))
    (folder / "float32.tflite").write_bytes(encoder_bytes(steps))
    (folder / "int8.tflite").write_bytes(encoder_bytes(steps, seen))
    np.save(folder / "normalised.npy", steps[0].apply(picture[None]))


def ours(path: Path, threads: int) -> Callable[[], np.ndarray]:
    from hyperseg_jax.runtime import load

    picture = subjects.picture(subjects.DEPLOYED[SUBJECT])
    return functools.partial(load(path, threads).scores, picture)


def xnnpack(path: Path, latest: bool, threads: int) -> Callable[[], np.ndarray]:
    from ai_edge_litert.interpreter import Interpreter

    engine = Interpreter(
        str(path), num_threads=threads, experimental_default_delegate_latest_features=latest
    )
    engine.allocate_tensors()
    (source,), (result,) = engine.get_input_details(), engine.get_output_details()
    delegated = [op for op in engine._get_ops_details() if op["op_name"] == "DELEGATE"]
    if [list(op["outputs"]) for op in delegated] != [[result["index"]]]:
        raise SystemExit(f"XNNPACK did not take the whole of {path}.")
    image, (step, zero) = np.load(path.with_name("normalised.npy")), source["quantization"]
    image = np.rint(image / step + zero).clip(-128, 127) if step else image
    engine.set_tensor(source["index"], image.astype(source["dtype"]))

    def run() -> np.ndarray:
        engine.invoke()
        return engine.get_tensor(result["index"])[0]

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine("ai-edge-litert"))
    folder = args.folder / "lite0_encoder"
    if not (folder / "normalised.npy").exists():
        export_encoders(folder)
    setups: dict[str, Any] = {}
    for precision in PRECISIONS:
        setups[precision] = functools.partial(ours, folder / f"{precision}.hsg", args.threads)
        for name, latest in SETTINGS.items():
            setups[f"{precision} {name}"] = functools.partial(
                xnnpack, folder / f"{precision}.tflite", latest, args.threads
            )
    results, rows = interleave(setups, args.rounds, runs=3), []
    exact = results["float32"].output
    if (error := np.abs(results["float32 default"].output - exact).max()) > 0.01:
        raise SystemExit(f"XNNPACK's float32 features are {error:.2g} off ours.")
    for precision in PRECISIONS:
        us, peers = results[precision], [results[f"{precision} {name}"] for name in SETTINGS]
        ratio = min(peer.median for peer in peers) / us.median
        rows.append([precision, *(result.timing() for result in (us, *peers)), f"{ratio:.2f}×"])
    print(
        "Milliseconds on {} threads, at {}×{}.\n".format(args.threads, *subjects.DEPLOYED[SUBJECT])
    )
    print_table(["", "ours", *(f"XNNPACK, {name}" for name in SETTINGS), "our speed"], rows)


if __name__ == "__main__":
    main()
