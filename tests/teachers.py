"""A DINOv2 with random weights, and datasets of generated scenes for it."""

import json

import av
import numpy as np
import safetensors.numpy
from PIL import Image

from hyperseg_jax.data.readers.scenes import SCENES, ScenePair
from hyperseg_jax.media.pictures import AS_STORED
from hyperseg_jax.training import dinov2
from hyperseg_jax.training.dinov2 import Dinov2Spec


def tiny_encoder(folder):
    rng, shapes = np.random.default_rng(0), dinov2._shapes(Dinov2Spec(24, 4, 2, 48, 4))
    tensors = {
        key: rng.normal("norm" in key and key.endswith("weight"), 0.2, shape).astype("f")
        for key, shape in (shapes | {"embeddings.mask_token": (1, 24)}).items()
    }
    config = {"model_type": "dinov2", "patch_size": 14, "image_size": 56, "hidden_act": "gelu"}
    config |= {"hidden_size": 24, "num_hidden_layers": 4, "num_attention_heads": 2}
    folder.mkdir(exist_ok=True)
    safetensors.numpy.save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(
        json.dumps(config | {"mlp_ratio": 2, "layer_norm_eps": 1e-6})
    )
    return folder


def scene(seed):
    raster, mask = ScenePair("", seed).load(AS_STORED)
    return raster.rgb(AS_STORED), mask.codes.astype(np.uint8)


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)


def write_video(path, frames, codec="libx264", key_every=250):
    with av.open(path, "w") as container:
        no_scene_cuts = {"sc_threshold": "1000000000" if codec == "mpeg4" else "0"}
        stream = container.add_stream(codec, 10, no_scene_cuts, width=128, height=128)
        stream.codec_context.gop_size, stream.codec_context.bit_rate = key_every, 500_000
        for pixels in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())
    return path


def few_scenes(folder):
    """Scenes 0 to 3 train, 4 and 5 validate, and 6 tests."""
    for seed, split in enumerate(["train"] * 4 + ["val"] * 2 + ["test"]):
        for part, pixels in zip(("images", "masks"), scene(seed), strict=True):
            save(folder / split / part / f"{seed}.png", pixels)
    (folder / "classes.txt").write_text("\n".join(SCENES.names))
    return folder
