"""HyperSeg-S in our runtime against YOLO26n-sem in OpenVINO, each at its Cityscapes size.

Their published scores there are 78.2 and 78.3 mIoU. Ours goes from an image to its labels, and
YOLO only to logits at an eighth of the size. YOLO's time is that of the faster of two inputs:
normalised floats, or bytes.

ultralytics is under the AGPL, so it gets an environment of its own, which the first run needs:
`python -m venv ENV && ENV/bin/pip install ultralytics onnx`, then `--python=ENV/bin/python`.
"""

import argparse
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import engines, subjects
from benchmarks.harness import THREADS, describe_machine, interleave, print_table

SUBJECT, SIZE = "cityscapes_s", (1024, 2048)
FILES = {"float32": "float32.onnx", "int8": "int8.xml"}


def as_floats(picture: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(picture.transpose(2, 0, 1)[None], np.float32) / 255


def export_yolo(python: str | None, folder: Path) -> None:
    """Writes the files that `folder` lacks. Int8 has NNCF's defaults, on the whole graph."""
    graph, quantised = (folder / file for file in FILES.values())
    if not graph.exists():
        if not python:
            raise SystemExit(f"{graph} is missing. Give --python, as --help describes.")
        folder.mkdir(parents=True, exist_ok=True)
        script = Path(__file__).with_name("yolo_onnx.py")
        with tempfile.TemporaryDirectory() as settings:
            offline = {"YOLO_OFFLINE": "1", "YOLO_AUTOINSTALL": "0", "YOLO_CONFIG_DIR": settings}
            command = [python, "-I", str(script), str(graph), *map(str, SIZE)]
            subprocess.run(command, env=os.environ | offline, check=True)
    if not quantised.exists():
        engines.quantise_with_nncf(graph, [as_floats(subjects.picture(SIZE))], False, quantised)


def yolo(path: Path, from_bytes: bool, threads: int) -> Callable[[], Any]:
    openvino = engines.import_openvino()
    model, image = openvino.Core().read_model(path), subjects.picture(SIZE)
    if from_bytes:
        steps = openvino.preprocess.PrePostProcessor(model)
        steps.input().tensor().set_element_type(openvino.Type.u8).set_layout(
            openvino.Layout("NHWC")
        )
        steps.input().model().set_layout(openvino.Layout("NCHW"))
        steps.input().preprocess().convert_element_type(openvino.Type.f32).scale(255.0)
        model = steps.build()
    request = engines.openvino_request(model, threads)
    batch = image[None] if from_bytes else as_floats(image)
    return lambda: request.infer([batch], share_inputs=True, share_outputs=True)[0].shape


def ours(path: Path, threads: int) -> Callable[[], np.ndarray]:
    picture = subjects.picture(subjects.DEPLOYED[SUBJECT])
    return functools.partial(engines.ours(path, threads), picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="an interpreter that has ultralytics")
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--isa", choices=engines.ONEDNN_NAMES, help="hold both sides to it")
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    theirs = args.folder / "yolo26n-sem"
    export_yolo(args.python, theirs)
    own = subjects.exports(SUBJECT, args.folder, engines.OUR_FILES)
    if args.isa:
        engines.hold_to(args.isa)
    setups = {}
    for precision, file in FILES.items():
        setups[precision] = functools.partial(ours, own / f"{precision}.hsg", args.threads)
        for kind in ("floats", "bytes"):
            setups[f"{precision} {kind}"] = functools.partial(
                yolo, theirs / file, kind == "bytes", args.threads
            )
    results, rows = interleave(setups, args.rounds), []
    for precision in FILES:
        us, peers = results[precision], [results[f"{precision} {k}"] for k in ("floats", "bytes")]
        ratio = min(peer.median for peer in peers) / us.median
        rows.append([precision, *(result.timing() for result in (us, *peers)), f"{ratio:.2f}×"])
    print(f"Milliseconds on {args.threads} threads, with {args.isa or 'any instructions'}.\n")
    print_table(["", "HyperSeg-S", "YOLO from floats", "YOLO from bytes", "our speed"], rows)


if __name__ == "__main__":
    main()
