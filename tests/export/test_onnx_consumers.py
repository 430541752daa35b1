"""What other programs need of the ONNX graph."""

from pathlib import Path

import cv2
import numpy as np
import onnx
import pytest
from onnx import TensorProto

from benchmarks import engines
from hyperseg_jax.export.onnx_export import build_onnx
from hyperseg_jax.export.plan import Signature, probe_images
from tests import small_models

FLOAT, UINT8 = TensorProto.FLOAT, TensorProto.UINT8
FLOATS, NUMBERS = {FLOAT}, {FLOAT, TensorProto.INT32, TensorProto.INT64}
# Of the operators that we use, the types that TensorRT 10 takes for their data, from the table in
# onnx-tensorrt's docs/operators.md. It reads opsets from 9 on.
TENSORRT = dict.fromkeys(("AveragePool", "Clip", "Conv", "GlobalAveragePool", "MatMul"), FLOATS)
TENSORRT |= dict.fromkeys(("MaxPool", "Resize", "Scan", "Sigmoid"), FLOATS)
TENSORRT |= dict.fromkeys(("Add", "ArgMax", "Concat", "Expand", "Gather", "Identity"), NUMBERS)
TENSORRT |= dict.fromkeys(("Mul", "Relu", "Reshape", "Slice", "Squeeze", "Sub", "Tile"), NUMBERS)
TENSORRT |= {"Transpose": NUMBERS, "Unsqueeze": NUMBERS, "Cast": NUMBERS | {UINT8}}
RESIZING = {b"nearest", b"linear", b"half_pixel", b"asymmetric", b"floor"}


def nodes_and_types(graph):
    types = {
        v.name: v.type.tensor_type.elem_type
        for v in (*graph.input, *graph.value_info, *graph.output)
    }
    types |= {tensor.name: tensor.data_type for tensor in graph.initializer}
    constants = {tensor.name for tensor in graph.initializer}
    for node in graph.node:
        yield node, types, constants
        for attribute in node.attribute:
            if attribute.type == attribute.GRAPH:
                yield from nodes_and_types(attribute.g)


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("plain", 0),
        ("plain", 1),
        ("grid_4", 0),
        ("ordinary", 0),
        pytest.param("pspnet18", 1, marks=pytest.mark.slow),
        ("shared_mapper_two_steps", 0),
    ],
)
def test_the_rules_of_tensorrt(name, batch):
    model = small_models.segmenter(small_models.variant(name), (128, 256))
    proto = onnx.shape_inference.infer_shapes(build_onnx(model, Signature(batch, True)), True, True)
    assert [(opset.domain, 9 <= opset.version <= 20) for opset in proto.opset_import] == [
        ("", True)
    ]
    for node, types, constants in nodes_and_types(proto.graph):
        data = node.input if node.op_type in ("Scan", "Concat") else node.input[:1]
        data = [*data, *(node.output if node.op_type != "ArgMax" else ())]
        assert {types[value] for value in data} <= TENSORRT[node.op_type], node.name
        for value in filter(None, (*node.input, *node.output)):
            assert types[value] in NUMBERS or value in ("image", "labels")
            if types[value] == UINT8:  # NvInferRuntime.h: only from and to floats.
                assert node.op_type == "Cast" and {types[v] for v in data} == {UINT8, FLOAT}
        if node.op_type == "Scan":  # onnxOpImporters.cpp reads the first state variable, always.
            assert len(node.input) > onnx.helper.get_node_attr_value(node, "num_scan_inputs")
        if node.op_type == "Resize":
            assert {a.s for a in node.attribute} <= RESIZING and node.input[2] in constants
        if node.op_type in ("Squeeze", "Unsqueeze", "Slice"):
            assert set(node.input[1:]) <= constants


@pytest.fixture(scope="module", params=[0, 1], ids=["any batch", "batch 1"])
def graph(request, tmp_path_factory):
    model, path = small_models.segmenter(), tmp_path_factory.mktemp("graph") / "m.onnx"
    onnx.save_model(build_onnx(model, Signature(request.param)), path)
    images = probe_images(4, (64, 128))
    return path, images, model.predict(images[0])


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [False, True], ids=["defaults", "overflow fix"])
def test_nncf_quantises_it_for_openvino(graph, narrow):
    path, images, labels = graph
    flags = Path("/proc/cpuinfo")
    if not (narrow or (flags.exists() and "vnni" in flags.read_text())):
        pytest.skip("NNCF's defaults overflow on a CPU without VNNI")
    engines.quantise_with_nncf(path, list(images[:, None]), False, path.with_suffix(".xml"), narrow)
    assert "FakeQuantize" in path.with_suffix(".xml").read_text()
    assert (engines.openvino(path.with_suffix(".xml"), 1)(images[0]) == labels).mean() > 0.95


def test_opencv_runs_it(graph):
    path, images, labels = graph
    network = cv2.dnn.readNetFromONNX(str(path))
    network.setInput(images[:1])
    assert np.mean(network.forward() == labels) > 0.999
