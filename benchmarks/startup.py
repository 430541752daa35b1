"""From the start of a process to its first labels on disk, and its peak memory, for HyperSeg-M.

With the runtime, loading the .hsg file takes about 35 ms; the rest is Python, NumPy and the
prediction.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import subjects
from benchmarks.harness import THREADS, Result, describe_machine, print_table

_PRESET = "cityscapes_m"
# Each sets `labels` from `model` and `image`.
_PROGRAMS = {
    "runtime": f"""
import hyperseg_runtime
labels = hyperseg_runtime.load(model, {THREADS}).predict(image)
""",
    "ONNX Runtime": f"""
import onnxruntime
onnxruntime.disable_telemetry_events()
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = {THREADS}
labels = onnxruntime.InferenceSession(model, options).run(None, {{"image": image[None]}})[0][0]
""",
    "OpenVINO": """
sys.modules["openvino_telemetry"] = None
import openvino
compiled = openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
labels = compiled(image[None])[0][0]
""",
    "JAX": """
import hyperseg_jax
from hyperseg_jax.cli import process
process.start_jax()
labels = hyperseg_jax.load(model).predict(image)
""",
    "PyTorch": f"""
import torch
from tests import torch_spec
network = torch_spec.HyperSeg(torch_spec.PRESETS["{_PRESET}"]).eval()
network.load_state_dict(torch.load(model)["state_dict"], strict=False)
with torch.inference_mode():
    x = torch.tensor(image)[None].permute(0, 3, 1, 2)
    labels = network((x - 120.0) / 58).max(1).indices[0].byte().numpy()
""",
}
_FRAME = """
import sys, numpy
model, image = sys.argv[1], numpy.load(sys.argv[2])
{}
numpy.save(sys.argv[3], labels)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    exports = subjects.exports(_PRESET, args.folder)
    with tempfile.TemporaryDirectory() as name:
        pth, image, out = (Path(name, x) for x in ("m.pth", "image.npy", "labels.npy"))
        subjects.save_release_checkpoint(_PRESET, pth)
        np.save(image, subjects.picture((512, 1024)))
        env = os.environ | {"HYPERSEG_CACHE": name, "PYTHONPATH": "runtime/python"}
        run = functools.partial(subprocess.run, check=True, capture_output=True, env=env)
        processes = {
            "our runtime, float32": ("runtime", exports / "float32.hsg"),
            "our runtime, int8": ("runtime", exports / "int8.hsg"),
            "ONNX Runtime": ("ONNX Runtime", exports / "float32.onnx"),
            "OpenVINO": ("OpenVINO", exports / "float32.onnx"),
            "hyperseg-jax, with a warm cache": ("JAX", pth),
            "PyTorch": ("PyTorch", pth),
        }
        results = {key: Result() for key in processes}
        for number in range(1 + args.rounds):
            for key, (program, model) in processes.items():
                start, code = time.time(), _FRAME.format(_PROGRAMS[program])
                peak = int(run([sys.executable, "-c", code, model, image, out]).stdout)
                results[key].seconds += [out.stat().st_mtime - start] if number else []
                results[key].peak_bytes = 1024 * peak
    base, rows = results["ONNX Runtime"], []
    for key, r in results.items():
        time_ratio, memory_ratio = r.median / base.median, r.peak_bytes / base.peak_bytes
        megabytes = f"{r.peak_bytes / 1e6:.0f} **{memory_ratio:.2f}×**"
        rows.append([key, f"{r.timing()} **{time_ratio:.2f}×**", megabytes])
    print_table(["process", "ms", "peak MB"], rows)


if __name__ == "__main__":
    main()
