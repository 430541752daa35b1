"""From the start of a process to its first mask on disk, with a warm cache: us against PyTorch."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import subjects
from benchmarks.harness import Result, describe_machine, print_table

_PRESET = "cityscapes_m"
_PYTORCH = f"""
import sys, numpy, torch
from PIL import Image
from tests import torch_spec
model = torch_spec.HyperSeg(torch_spec.PRESETS["{_PRESET}"]).eval()
model.load_state_dict(torch.load(sys.argv[1])["state_dict"], strict=False)
x = torch.tensor(numpy.asarray(Image.open(sys.argv[2])))[None].permute(0, 3, 1, 2)
with torch.inference_mode():
    labels = model((x - 120.0) / 58).max(1).indices[0].byte()
Image.fromarray(labels.numpy()).save(sys.argv[3], compress_level=2)
"""


def main() -> None:
    from PIL import Image

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        pth, orbax, image, out = (Path(name, x) for x in ("m.pth", "orbax", "image.png", "out"))
        subjects.save_release_checkpoint(_PRESET, pth)
        Image.fromarray(subjects.picture((512, 1024))).save(image)
        mask = out / "image.png"
        env = os.environ | {"HYPERSEG_CACHE": str(Path(name, "cache"))}
        run = functools.partial(subprocess.run, check=True, capture_output=True, env=env)
        cli = [sys.executable, "-m", "hyperseg_jax.main"]
        run([*cli, "export", f"--model={pth}", "--format=orbax", f"--output={orbax}"])
        predict = [*cli, "predict", f"--output={out}", "--no-overlay", str(image)]
        commands = {
            "predict, from a .pth": [*predict, f"--model={pth}"],
            "predict, from Orbax": [*predict, f"--model={orbax}"],
            "PyTorch": [sys.executable, "-c", _PYTORCH, str(pth), str(image), str(mask)],
        }
        results = {key: Result() for key in commands}
        for number in range(1 + rounds):
            for key, command in commands.items():
                start = time.time()
                run(command)
                results[key].seconds += [mask.stat().st_mtime - start] if number else []
    base = results["PyTorch"].median
    rows = [[key, r.timing(), f"{r.median / base:.2f}"] for key, r in results.items()]
    print_table(["process", "ms", "time ÷ PyTorch's"], rows)


if __name__ == "__main__":
    main()
