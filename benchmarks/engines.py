"""The runtime and its peers on one model's exports."""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Predict = Callable[[np.ndarray], np.ndarray]
OUR_FILES = "float32.hsg", "int8.hsg"
# What OpenVINO's oneDNN calls our instruction sets.
ONEDNN_NAMES = {"avx2": "AVX2", "avx512_vnni": "AVX512_CORE_VNNI"}


def export_all(
    model: Any, pictures: Sequence[np.ndarray], folder: Path, files: Sequence[str] = ()
) -> None:
    """Writes `files`, or each engine's, if `folder` lacks them. `pictures` fit the model."""
    import onnx

    from hyperseg_jax.export.int8_plan import Int8Plan
    from hyperseg_jax.export.native_export import native_bytes
    from hyperseg_jax.export.onnx_export import build_onnx
    from hyperseg_jax.export.plan import Signature, trace_plan
    from hyperseg_jax.export.quantisation import collect_statistics

    def ours_in_int8(path: Path) -> None:  # Every layer that can be, as for the peers.
        plan = Int8Plan(steps, collect_statistics(steps, batches))
        path.write_bytes(native_bytes(model.card, plan.steps(plan.forms), "int8"))

    steps, batches, graph = trace_plan(model), [x[None] for x in pictures], folder / "float32.onnx"
    writers: dict[str, Callable[[Path], Any]] = {
        "float32.hsg": lambda path: path.write_bytes(native_bytes(model.card, steps)),
        graph.name: lambda path: onnx.save_model(build_onnx(model, Signature(batch_size=1)), path),
        "int8.hsg": ours_in_int8,
        "int8.xml": functools.partial(quantise_with_nncf, graph, batches, False),
        "encoder8.xml": functools.partial(quantise_with_nncf, graph, batches, True),
        "int8.onnx": functools.partial(_quantise_with_onnxruntime, graph, batches),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name in files or writers:
        if not (folder / name).exists():
            writers[name](folder / name)


def import_openvino() -> Any:
    """It and NNCF send usage statistics, unless their package for that cannot be imported."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    return openvino


def _static_convolutions(graph: Path) -> tuple[list[str], list[str]]:
    """The names of the encoder's convolutions, and of the nodes after the last of them."""
    import onnx

    proto = onnx.load(graph).graph
    constants, nodes = {tensor.name for tensor in proto.initializer}, list(proto.node)
    found = [i for i, x in enumerate(nodes) if x.op_type == "Conv" and x.input[1] in constants]
    return [nodes[i].name for i in found], [node.name for node in nodes[found[-1] + 1 :]]


def quantise_with_nncf(
    graph: Path, batches: list[np.ndarray], encoder_only: bool, to: Path, narrow: bool = False
) -> None:
    """With NNCF's defaults. The decoder's generated weights may be quicker left in floats.

    `narrow` gives the weights 7 bits, since OpenVINO's sums saturate on a CPU without VNNI.
    """
    openvino = import_openvino()
    import nncf

    names = _static_convolutions(graph)[1] if encoder_only else []
    fix = nncf.AdvancedQuantizationParameters(overflow_fix=nncf.OverflowFix.ENABLE)
    model = nncf.quantize(
        openvino.Core().read_model(graph),
        nncf.Dataset(batches),
        subset_size=len(batches),
        ignored_scope=nncf.IgnoredScope(names=names, validate=False),
        advanced_parameters=fix if narrow else None,
    )
    openvino.save_model(model, to, compress_to_fp16=False)


def _quantise_with_onnxruntime(graph: Path, batches: list[np.ndarray], to: Path) -> None:
    """Its operator form, on the encoder: it cannot take generated weights."""
    from onnxruntime import quantization

    feeds = iter([{"image": batch} for batch in batches])
    reader = type("Reader", (), {"get_next": lambda _: next(feeds, None)})()
    quantization.quantize_static(
        graph,
        to,
        reader,
        quant_format=quantization.QuantFormat.QOperator,
        per_channel=True,
        activation_type=quantization.QuantType.QUInt8,
        nodes_to_exclude=_static_convolutions(graph)[1],
    )


def ours(path: Path, threads: int) -> Predict:
    from hyperseg_jax.runtime import load

    return functools.partial(load(path, threads).predict, fit=False)


def onnxruntime(path: Path, threads: int) -> Predict:
    from hyperseg_jax.export.onnx_export import onnxruntime_runner

    run = onnxruntime_runner(path, threads)
    return lambda image: run(image[None])[0][0]


def hold_to(isa: str) -> None:
    """Holds us and OpenVINO to one of `ONEDNN_NAMES`, also in processes that start later."""
    os.environ.update(HYPERSEG_KERNELS=isa, ONEDNN_MAX_CPU_ISA=ONEDNN_NAMES[isa])


def openvino_request(model: Any, threads: int, precision: str = "f32") -> Any:
    """Set for latency. If it was held to an instruction set, its convolutions must show that."""
    options = {"INFERENCE_PRECISION_HINT": precision, "INFERENCE_NUM_THREADS": threads}
    options["PERFORMANCE_HINT"] = "LATENCY"
    compiled = import_openvino().Core().compile_model(model, "CPU", options)
    if limit := os.environ.get("ONEDNN_MAX_CPU_ISA"):
        nodes = [node.get_rt_info() for node in compiled.get_runtime_model().get_ops()]
        used = {x["primitiveType"].astype(str) for x in nodes if x["layerType"] == "Convolution"}
        names = " ".join(sorted(used))
        if "amx" in names or ("avx512" in names) != ("AVX512" in limit):
            raise SystemExit(f"OpenVINO was held to {limit}, but its convolutions are: {names}.")
    return compiled.create_infer_request()


def openvino(path: Path, threads: int, precision: str = "f32") -> Predict:
    request = openvino_request(path, threads, precision)
    return lambda image: request.infer([image[None]], share_inputs=True)[0][0]


_BFLOAT16 = functools.partial(openvino, precision="bf16")
ENGINES: dict[str, tuple[Callable[[Path, int], Predict], str]] = {
    "our runtime, float32": (ours, "float32.hsg"),
    "ONNX Runtime, float32": (onnxruntime, "float32.onnx"),
    "OpenVINO, float32": (openvino, "float32.onnx"),
    "OpenVINO, bfloat16": (_BFLOAT16, "float32.onnx"),
    "our runtime, int8": (ours, "int8.hsg"),
    "ONNX Runtime, int8": (onnxruntime, "int8.onnx"),
    "OpenVINO, int8": (openvino, "int8.xml"),
    "OpenVINO, int8 and bfloat16": (_BFLOAT16, "int8.xml"),
    "OpenVINO, int8 encoder": (openvino, "encoder8.xml"),
    "OpenVINO, int8 encoder and bfloat16": (_BFLOAT16, "encoder8.xml"),
}


def start(name: str, folder: Path, threads: int, avx2: bool = False) -> Predict:
    """Opens one of `ENGINES`. ONNX Runtime has no switch for `avx2`, and keeps its best."""
    if avx2:
        hold_to("avx2")
    engine, file = ENGINES[name]
    return engine(folder / file, threads)
