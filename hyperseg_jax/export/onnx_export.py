"""ONNX export: standard operators only, with uint8 NHWC images in and class indices out."""

import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper

from hyperseg_jax import __version__
from hyperseg_jax.export.onnx_decoder import decode
from hyperseg_jax.export.onnx_encoder import encode
from hyperseg_jax.export.onnx_graph import IR_VERSION, OPSET, Graph
from hyperseg_jax.export.verification import Signature, verify
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.folding import fold
from hyperseg_jax.ops.resize import label_dtype

Runner = Callable[[np.ndarray], list[np.ndarray]]


def export_onnx(model: Segmenter, path: Path, signature: Signature) -> list[str]:
    """Writes the graph, and returns the runtimes that have checked it."""
    onnx.save_model(build_onnx(model, signature), path, format="protobuf")
    onnx.checker.check_model(path)
    runners = {"ONNX Runtime": onnxruntime_runner}
    if importlib.util.find_spec("openvino"):
        runners["OpenVINO"] = openvino_runner
    for name, runner in runners.items():
        verify(model, runner(path), signature, name)
    return list(runners)


def build_onnx(model: Segmenter, signature: Signature) -> onnx.ModelProto:
    """The graph for images of the model's input size."""
    g, spec, how = Graph(), model.spec, model.card.preprocessing
    params, cells = fold(spec, model.variables)["params"], (how.size[0] // 32, how.size[1] // 32)
    mean, std = (255 * np.reshape(values, (1, 3, 1, 1)) for values in (how.mean, how.std))
    x = g.op("Cast", g.transpose("image", 0, 3, 1, 2), to=TensorProto.FLOAT)
    x = g.op("Mul", g.op("Sub", x, mean), 1 / std)
    skips, signal = encode(g, spec, params, x, cells)
    label_type = helper.np_dtype_to_tensor_dtype(np.dtype(label_dtype(spec.num_classes)))
    outputs: dict[str, Any] = {"labels": (label_type, how.size)}
    if signature.logits:
        outputs["logits"] = TensorProto.FLOAT, (*how.size, spec.num_classes)

    def one_image(g: Graph, skips: list[str], signal: str | None) -> list[str]:
        logits = decode(g, spec, params["decoder"], skips, signal, cells)
        labels = g.op("Cast", g.op("ArgMax", logits, axis=3, keepdims=0), to=label_type)
        return [labels, logits] if signature.logits else [labels]

    if signature.batch_size == 1:
        results = one_image(g, [x, *skips], signal)
    else:
        shapes: dict[str, tuple[int, ...]] = {x: (3, *how.size)}
        for i, (skip, width) in enumerate(zip(skips, spec.skip_widths, strict=True), 1):
            shapes[skip] = width, how.size[0] >> i, how.size[1] >> i
        if signal:
            shapes[signal] = spec.encoder.head_width, *cells
        results = _for_each_image(
            g,
            shapes,
            outputs,
            lambda body, own: one_image(body, own[:6], own[6] if signal else None),
        )
    for result, name in zip(results, outputs, strict=True):
        g.op("Identity", result, output=name)
    batch = signature.batch_size or "batch"
    graph = g.finish(
        [helper.make_tensor_value_info("image", TensorProto.UINT8, (batch, *how.size, 3))],
        [helper.make_tensor_value_info(k, t, (batch, *shape)) for k, (t, shape) in outputs.items()],
    )
    return _with_metadata(graph, model)


def _for_each_image(
    g: Graph,
    inputs: dict[str, tuple[int, ...]],
    outputs: dict[str, Any],
    build: Callable[[Graph, list[str]], list[str]],
) -> list[str]:
    """Scans nodes that take a batch of one over the whole batch."""
    body = g.subgraph()
    slices = [
        helper.make_tensor_value_info(body.name("slice"), TensorProto.FLOAT, shape)
        for shape in inputs.values()
    ]
    results = build(body, [body.op("Unsqueeze", value.name, [0]) for value in slices])
    typed = [
        helper.make_tensor_value_info(body.op("Squeeze", result, [0]), *kind)
        for result, kind in zip(results, outputs.values(), strict=True)
    ]
    names = [g.name("scanned") for _ in outputs]
    graph = body.finish(slices, typed)
    return g.op_with_outputs("Scan", list(inputs), names, body=graph, num_scan_inputs=len(inputs))


def _with_metadata(graph: onnx.GraphProto, model: Segmenter) -> onnx.ModelProto:
    proto = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="hyperseg-jax",
        producer_version=__version__,
    )
    card = model.card.to_json()
    metadata = {key: card[key] for key in ("format_version", "preprocessing")}
    metadata |= {"class_names": model.class_names, "palette": model.palette}
    helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
    return proto


def onnxruntime_runner(path: Path, threads: int = 0) -> Runner:
    """Opens an export in ONNX Runtime on the CPU."""
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda images: session.run(None, {"image": images})


def openvino_runner(path: Path, threads: int = 0, precision: str = "f32") -> Runner:
    """Opens an export in OpenVINO on the CPU, which by default would pick bfloat16 if it can."""
    # Importing OpenVINO sends usage statistics, unless this package cannot be imported.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    core = openvino.Core()
    options = {"INFERENCE_PRECISION_HINT": precision, "INFERENCE_NUM_THREADS": threads}
    compiled = core.compile_model(core.read_model(path.read_bytes()), "CPU", options)
    request = compiled.create_infer_request()
    return lambda images: list(request.infer([images]).to_tuple())
