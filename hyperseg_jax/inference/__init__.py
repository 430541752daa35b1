"""Running a trained model: arrays in and arrays out, at any size."""

from hyperseg_jax.moved import keep_importable

keep_importable(
    __name__,
    {
        "image_files": ["results.image_files", "results.overwriting"],
        "inputs": ["results.inputs", "media.provenance"],
        "painting": ["results.painting", "media.provenance"],
        "video": ["results.video_files"],
    },
)
