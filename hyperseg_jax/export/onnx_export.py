"""ONNX export: standard operators only, with uint8 NHWC images in and class indices out."""

import importlib.util
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper

from hyperseg_jax import __version__, moved
from hyperseg_jax.export.onnx_decoder import decode_steps
from hyperseg_jax.export.onnx_graph import IR_VERSION, OPSET, Graph, Tensor, emit
from hyperseg_jax.export.plan import Signature, trace_plan, verify
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.decoder import Decoder
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.resize import label_dtype
from hyperseg_jax.ops.tracing import Step, Value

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
    g, steps, size = Graph(), trace_plan(model), model.card.preprocessing.size
    first = [step.op for step in steps].index("mapper_input")
    values = [Tensor("image", (*size, 3))]
    for step in steps[:first]:
        values.append(emit(g, step, [values[i] for i in step.inputs]))
    encoded = {i: values[i] for step in steps[first:] for i in step.inputs if i <= first}
    shapes = [size, (*size, model.spec.num_classes)][: 1 + signature.logits]

    def one_image(g: Graph, encoded: Mapping[int, Tensor]) -> list[str]:
        logits = decode_steps(g, steps, first, encoded)
        # TensorRT makes uint8 only from floats, and only for an output.
        labels = g.op("Cast", g.op("ArgMax", logits, axis=3, keepdims=0), to=TensorProto.FLOAT)
        return [labels, logits][: len(shapes)]

    if signature.batch_size == 1:
        labels, *logits = one_image(g, encoded)
    else:
        labels, *logits = _for_each_image(g, encoded, shapes, one_image)
    batch, info = signature.batch_size or "batch", helper.make_tensor_value_info
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(label_dtype(model.spec.num_classes)))
    outputs = [info(g.op("Cast", labels, to=kind, output="labels"), kind, (batch, *size))]
    for x in logits:
        name = g.op("Identity", x, output="logits")
        outputs.append(info(name, TensorProto.FLOAT, (batch, *shapes[1])))
    graph = g.finish([info("image", TensorProto.UINT8, (batch, *size, 3))], outputs)
    return _with_metadata(graph, model)


def _for_each_image(
    g: Graph,
    inputs: Mapping[int, Tensor],
    shapes: Sequence[tuple[int, ...]],
    build: Callable[[Graph, Mapping[int, Tensor]], list[str]],
) -> list[str]:
    """Scans nodes that take a batch of one, and give floats of `shapes`, over the whole batch."""
    body, slices, own = g.subgraph(), [], {}
    for number, (_, shape) in inputs.items():
        name, planes = body.name("slice"), (shape[2], *shape[:2])
        slices.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, planes))
        own[number] = Tensor(body.op("Unsqueeze", name, [0]), shape)
    results = [
        helper.make_tensor_value_info(body.op("Squeeze", result, [0]), TensorProto.FLOAT, shape)
        for result, shape in zip(build(body, own), shapes, strict=True)
    ]
    # TensorRT's parser throws unless a Scan has a state variable, so this one counts the images.
    count = body.name("count")
    before, after = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, (1,))
        for name in (count, body.op("Add", count, [1.0]))
    )
    _, *scanned = g.op_with_outputs(
        "Scan",
        [[0.0], *(tensor.name for tensor in inputs.values())],
        [g.name("count"), *(g.name("scanned") for _ in shapes)],
        body=body.finish([before, *slices], [after, *results]),
        num_scan_inputs=len(inputs),
    )
    return scanned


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


def encode(
    g: Graph, spec: ModelSpec, params: Any, x: str, cells: tuple[int, int]
) -> tuple[list[str], str | None]:
    """The reduced F1..F5, and the signal at stride 32 unless the decoder is an ordinary one.

    `params` are folded, and `x` is a normalised NCHW batch of 32 times `cells` pixels.
    """
    moved.deprecated("export.onnx_encoder.encode", "export.onnx_export.build_onnx")

    def without_decoder(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        return args if isinstance(context.module, Decoder) else call(*args, **kwargs)

    steps: list[Step] = []
    values = [Tensor(x, (32 * cells[0], 32 * cells[1], 3))]
    network: Any = HyperSeg(spec, folded=True)
    with nn.intercept_methods(without_decoder):
        images = Value(steps, 0, (1, *values[0].shape))
        skips, signal = network.apply({"params": params}, images, upsample=False)
    for step in steps:
        values.append(emit(g, step, [values[i] for i in step.inputs]))
    names = [values[skip.number].name for skip in skips[1:]]
    return names, None if spec.decoder == "ordinary" else values[signal.number].name
