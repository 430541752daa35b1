"""The ONNX builders of earlier releases still give graphs that compute the model."""

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper

from hyperseg_jax import fold
from hyperseg_jax.export.onnx_decoder import decode
from hyperseg_jax.export.onnx_export import encode
from hyperseg_jax.export.onnx_graph import IR_VERSION, OPSET, Graph, Tensor, emit
from hyperseg_jax.export.plan import probe_images, trace_plan
from tests import small_models

IMAGES = probe_images(1, (128, 256))


def assert_computes(model, g, logits, given):
    kind = helper.np_dtype_to_tensor_dtype(given.dtype)
    graph = g.finish(
        [helper.make_tensor_value_info("x", kind, given.shape)],
        [helper.make_tensor_value_info(logits, TensorProto.FLOAT, None)],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    proto = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
    (got,) = onnxruntime.InferenceSession(proto.SerializeToString()).run(None, {"x": given})
    want = np.asarray(model.logits(model.card.preprocessing.normalise(IMAGES)))
    np.testing.assert_allclose(got, want, 0, 1e-4 * np.abs(want).max())


@pytest.mark.parametrize(
    "name",
    [
        "plain",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("ordinary", "grid_4", "shared_mapper_two_steps", "mapper_bias", "pspnet18")
        ),
    ],
)
def test_encode_and_decode_from_folded_params(name):
    model, g = small_models.segmenter(small_models.variant(name), (128, 256)), Graph()
    params = fold(model.spec, model.variables)["params"]
    decoder = params.pop("decoder")
    with pytest.deprecated_call(match="onnx_encoder.encode is deprecated. Use .*build_onnx"):
        skips, signal = encode(g, model.spec, params, "x", (4, 8))
    assert len(skips) == 5 and (signal is None) == (name == "ordinary")
    with pytest.deprecated_call():
        logits = decode(g, model.spec, decoder, ["x", *skips], signal, (4, 8))
    named = {"params": decoder, "skips": ["x", *skips], "signal": signal, "cells": (4, 8)}
    with pytest.deprecated_call():
        decode(g=Graph(), spec=model.spec, **named)
    given = model.card.preprocessing.normalise(IMAGES).transpose(0, 3, 1, 2)
    assert_computes(model, g, logits, given)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_decode_from_a_plan():
    model, g = small_models.segmenter(size=(128, 256)), Graph()
    steps, values = trace_plan(model), [Tensor("x", (128, 256, 3))]
    first = [step.op for step in steps].index("mapper_input")
    for step in steps[:first]:
        values.append(emit(g, step, [values[i] for i in step.inputs]))
    logits = decode(g, steps, first, encoded=dict(enumerate(values)))
    assert_computes(model, g, logits, IMAGES)
