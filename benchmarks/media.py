"""A video's rate against the model's own, and the memory of `predict` on a huge image.

The manual's video figures use `video --frames 40 --rounds 3`.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
from PIL import Image

from benchmarks import subjects
from benchmarks.harness import Result, describe_machine, print_table, timed
from hyperseg_jax.formats.orbax_model import write_model
from hyperseg_jax.inference.pipeline import Pipeline
from hyperseg_jax.results.outputs import Input
from hyperseg_jax.results.painter import Painter
from hyperseg_jax.results.video_files import segment_video

_PRESET = "cityscapes_m"


def write_clip(path: Path, size: tuple[int, int], frames: int) -> np.ndarray:
    """A slow pan over a smooth picture, which is returned."""
    image = np.asarray(Image.fromarray(subjects.picture((128, 256))).resize(size[::-1]))
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 30, {"preset": "veryfast"})
        stream.height, stream.width = size
        for i in range(frames):
            container.mux(
                stream.encode(av.VideoFrame.from_ndarray(np.roll(image, 4 * i, 1), "rgb24"))
            )
        container.mux(stream.encode(None))
    return image


def video(folder: Path, size: tuple[int, int], frames: int, rounds: int) -> list[str]:
    model = subjects.our_model(_PRESET)
    image = write_clip(folder / "clip.mp4", size, frames)
    item = Input(str(folder / "clip.mp4"), "video", folder / "out")
    alone, whole = Result(), Result()
    model.predict(image)
    for _ in range(rounds):
        alone.seconds.append(
            timed(lambda: [model.predict(image).size for _ in range(frames)]) / frames
        )
        whole.seconds.append(
            timed(lambda: segment_video(item, Pipeline(model), Painter(model.card.labels))) / frames
        )
    share = f"{alone.median / whole.median:.0%}"
    return ["{}x{}".format(*size), alone.timing(), whole.timing(), share]


def huge(folder: Path) -> None:
    model = subjects.our_model(_PRESET)
    write_model(folder / "model", model.card, model.variables)
    Image.fromarray(np.tile(subjects.picture((1000, 1000)), (10, 10, 1))).save(folder / "huge.jpg")
    # The child reports its own peak: the one that the system keeps for it may include ours.
    code = (
        "import sys; from hyperseg_jax.main import main; from benchmarks.harness import memory;"
        "assert not main(sys.argv[1:]); print('peak resident MB:', memory('VmHWM') // 10**6)"
    )
    flags = [
        f"--model={folder}/model",
        f"--output={folder}/out",
        "--fit=native",
        f"{folder}/huge.jpg",
    ]
    seconds = timed(
        lambda: subprocess.run([sys.executable, "-c", code, "predict", *flags], check=True)
    )
    print(f"10,000x10,000 pixels in {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("video", "huge"))
    parser.add_argument("--frames", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        if args.what == "huge":
            return huge(Path(name))
        rows = [video(Path(name), s, args.frames, args.rounds) for s in ((512, 1024), (1080, 1920))]
    print_table(["frames", "predict ms", "video ms", "of the model's rate"], rows)


if __name__ == "__main__":
    main()
