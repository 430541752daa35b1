"""The teacher's encoder against `transformers`."""

import json
import os

import jax
import numpy as np
import pytest

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.training.dinov2 import Dinov2, normalise, read_encoder
from tests.teachers import tiny_encoder


@pytest.fixture(scope="module")
def transformers():
    if os.environ.get("CI"):
        return __import__("transformers")
    return pytest.importorskip("transformers")


def compare(theirs, encoder, size):
    import torch

    image = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    with torch.no_grad():
        x = torch.tensor(normalise(image)).permute(2, 0, 1)[None]
        states = theirs.eval()(x, output_hidden_states=True).hidden_states
        want = torch.cat([theirs.layernorm(states[i][0, 1:]) for i in encoder.spec.taps], -1)
    want = want.numpy().reshape(size[0] // 14, size[1] // 14, -1)
    got, rough = (
        jax.jit(Dinov2(encoder.spec, kind).apply)({"params": encoder.params}, normalise(image))
        for kind in ("float32", "bfloat16")
    )
    np.testing.assert_allclose(got, want, 0, 1e-4 * np.abs(want).max())
    for features in (rough, np.asarray(encoder(image), np.float32)):
        assert np.linalg.norm(features - want) < 0.03 * np.linalg.norm(want)


@pytest.mark.parametrize("size", [(56, 56), (42, 98)])
@pytest.mark.slow
def test_a_folder_with_its_own_grid_and_with_another(transformers, size, tmp_path):
    theirs = transformers.Dinov2Model.from_pretrained(tiny_encoder(tmp_path / "ours"))
    theirs.save_pretrained(tmp_path / "theirs")
    compare(theirs, read_encoder(str(tmp_path / "theirs")), size)


@pytest.mark.hub
@pytest.mark.slow
def test_the_published_model(transformers):
    encoder = read_encoder("hf:facebook/dinov2-small")
    assert encoder.spec.taps == (6, 9, 12)
    compare(transformers.Dinov2Model.from_pretrained("facebook/dinov2-small"), encoder, (84, 140))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model_type": "vit"}, "describes no DINOv2"),
        ({"use_swiglu_ffn": True}, "describes no DINOv2"),
        ({"num_attention_heads": 0}, "Cannot read .*config.json"),
        ({"num_hidden_layers": 5}, "missing: encoder.layer.4"),
        ({"num_hidden_layers": 3}, "unexpected: encoder.layer.3"),
    ],
)
def test_another_network_is_refused(change, message, tmp_path):
    path = tiny_encoder(tmp_path) / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(HyperSegError, match=message):
        read_encoder(str(tmp_path))


def test_errors_name_the_key(tmp_path):
    with pytest.raises(HyperSegError, match="teacher.encoder: .* must hold model.safetensors"):
        read_encoder(str(tmp_path))
    with pytest.raises(HyperSegError, match="teacher.encoder: .*hf:facebook/dinov2-small"):
        read_encoder("hf:a/b/c")
