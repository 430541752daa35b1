"""Spoils a tenth of a split's masks, and ranks the pictures with our suspects and with cleanlab.

The table gives each ranking's average precision, as the mean and the standard deviation over
draws of the spoiled pictures. Both get the same model's probabilities. cleanlab (`pip install
cleanlab`) runs its default, softmin, at three temperatures. It knows no ignored pixels, so it is
given only the labelled ones.

- dropped: one object of at least 0.2% of the picture, of the classes in --objects, gets the labels
  of its surroundings.
- swapped: two classes that each cover at least 0.2% of the picture change places.
- shifted: the mask moves by 1% to 4% of the picture's diagonal, in any direction.

For pictures that a model has trained on, `--write=DIR` writes the dataset with a tenth of its
training masks spoiled, a third of those in each way. Train on DIR, and pass `--data=DIR
--split=train`: each kind is then ranked among the masks that were left alone.

The manual's models are `custom` at half size (see benchmarks.datasets) on camvid-11/0006R0. The
ranking's constants were chosen on that held-out recording, and not on CamVid's own val.
"""

import argparse
import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import hyperseg_jax
from benchmarks.harness import print_table
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.writers import write_folder
from hyperseg_jax.evaluation import suspects
from hyperseg_jax.media.drawing import mask_image, save_picture

KINDS = "dropped", "swapped", "shifted"
SHARE, SMALLEST = 0.1, 0.002
TEMPERATURES = 0.1, 0.03, 0.3
VARIANTS, DRAWS = 2, 100  # Of each kind for each picture, and of the pictures that are spoiled.
RECORD = "spoiled.json"


def spoil(
    mask: np.ndarray, kind: str, objects: Sequence[int], rng: np.random.Generator
) -> np.ndarray | None:
    """None if the mask has nothing to spoil in that way."""
    if kind == "shifted":
        length, angle = rng.uniform(0.01, 0.04) * math.hypot(*mask.shape), rng.uniform(0, math.tau)
        offset = round(length * math.sin(angle)), round(length * math.cos(angle))
        return ndimage.shift(mask, offset, order=0, mode="nearest")
    if kind == "swapped":
        present = np.flatnonzero(np.bincount(mask[mask >= 0]) >= SMALLEST * mask.size)
        if len(present) < 2:
            return None
        a, b = rng.choice(present, 2, replace=False)
        return np.where(mask == a, b, np.where(mask == b, a, mask)).astype(mask.dtype)
    found = []
    for numbered, _ in (ndimage.label(mask == index) for index in objects):
        large = np.flatnonzero(np.bincount(numbered.ravel())[1:] >= SMALLEST * mask.size)
        found += [numbered == number + 1 for number in large]
    if not found:
        return None
    hole = found[rng.integers(len(found))]
    nearest = ndimage.distance_transform_edt(hole | (mask < 0), None, False, True)
    return np.where(hole, mask[*nearest], mask)


def write_spoiled(data: str, names: Sequence[str], folder: Path) -> None:
    dataset, _ = open_checked(DataOptions(data))
    write_folder(dataset, folder)
    objects, rng = [dataset.labels.names.index(name) for name in names], np.random.default_rng(0)
    samples = dataset.split("train")
    kinds: dict[str, str] = {}
    for index in rng.permutation(len(samples)).tolist():
        kind, (_, mask, name) = KINDS[len(kinds) % 3], samples[index]
        if (
            len(kinds) < SHARE * len(samples)
            and (bad := spoil(mask, kind, objects, rng)) is not None
        ):
            kinds[stem := Path(name).stem] = kind
            save_picture(
                folder / f"train/masks/{stem}.png", mask_image(bad, dataset.labels.palette)
            )
    (folder / RECORD).write_text(json.dumps(kinds))


class Judged(NamedTuple):
    ours: suspects.Evidence
    cleanlab: list[float]  # The mask's quality, at each temperature.


def judge(number: int, mask: np.ndarray, probabilities: np.ndarray) -> Judged:
    from cleanlab.segmentation.rank import get_label_quality_scores

    rows, cols = suspects.grid((mask.shape[0], mask.shape[1]))
    logits = np.log(np.maximum(probabilities[np.ix_(rows, cols)], 1e-30))
    given = mask[mask >= 0][None, None], probabilities[mask >= 0].T[None, :, None]
    theirs = [get_label_quality_scores(*given, temperature=x, verbose=False) for x in TEMPERATURES]
    return Judged(suspects.examine(number, "", mask, logits), [x[0][0] for x in theirs])


def average_precisions(pictures: Sequence[Judged], spoiled: Collection[int]) -> list[float]:
    """Ours, then cleanlab's at each temperature."""
    orders = [[x.number for x in suspects.rank_suspects([x.ours for x in pictures])]]
    for i in range(len(TEMPERATURES)):
        orders.append([x.ours.number for x in sorted(pictures, key=lambda x: x.cleanlab[i])])
    found = (np.isin(order, list(spoiled)) for order in orders)
    return [float(np.mean((x.cumsum() / np.arange(1, len(x) + 1))[x])) for x in found]


def over_draws(clean: Sequence[Judged], spoiled: dict[int, list[Judged]]) -> list[str]:
    rng, results = np.random.default_rng(0), []
    for _ in range(DRAWS):
        bad = rng.choice(list(spoiled), round(SHARE * len(clean)), replace=False).tolist()
        chosen = {i: spoiled[i][rng.integers(len(spoiled[i]))] for i in bad}
        results.append(average_precisions([chosen.get(i, x) for i, x in enumerate(clean)], bad))
    return [f"{x.mean():.2f} ± {x.std():.2f}" for x in np.transpose(results)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--model")
    parser.add_argument("--data", required=True)
    parser.add_argument("--split", default="val")
    parser.add_argument("--objects", default="pole,sign,fence,car,pedestrian,bicyclist")
    parser.add_argument("--write", type=Path, metavar="DIR")
    args = parser.parse_args()
    if args.write:
        return write_spoiled(args.data, args.objects.split(","), args.write)
    if not args.model:
        parser.error("give --model or --write")
    model, record = hyperseg_jax.load(args.model), Path(args.data, RECORD)
    dataset, _ = open_checked(DataOptions(args.data), model.card.labels, [args.split])
    objects = [model.class_names.index(name) for name in args.objects.split(",")]
    stored = json.loads(record.read_text()) if record.exists() and args.split == "train" else {}
    rng, plain, kinds = np.random.default_rng(0), [], []
    spoiled: dict[str, dict[int, list[Judged]]] = {kind: {} for kind in KINDS}
    for number, (image, mask, name) in enumerate(dataset.split(args.split)):
        probabilities = model.probabilities(image)
        plain.append(judge(number, mask, probabilities))
        kinds.append(stored.get(Path(name).stem, ""))
        for kind in () if stored else KINDS * VARIANTS:
            if (bad := spoil(mask, kind, objects, rng)) is not None:
                spoiled[kind].setdefault(number, []).append(judge(number, bad, probabilities))
    rows = []
    for kind in KINDS:
        if stored:
            among = [x for x, own in zip(plain, kinds, strict=True) if own in ("", kind)]
            numbers = [number for number, own in enumerate(kinds) if own == kind]
            rows.append([kind, *(f"{x:.2f}" for x in average_precisions(among, numbers))])
        else:
            rows.append([kind, *over_draws(plain, spoiled[kind])])
    print_table(["error", "ours", *(f"cleanlab at {x}" for x in TEMPERATURES)], rows)


if __name__ == "__main__":
    main()
