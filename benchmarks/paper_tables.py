"""The paper's parameter and multiply-add columns, next to what the models here count.

The mappers' last two rows differ by over 5% because the paper rounds to 0.1 M. The paper's camvid_l
with PSPNet50 is 10 M above its small one. Wider blocks or fewer mapper groups would do that, but
the paper does not say which.
"""

import dataclasses
from typing import Any

from benchmarks.harness import print_table
from hyperseg_jax.formats.release import PRESET_INPUTS
from hyperseg_jax.inference.profile import model_cost
from hyperseg_jax.models.spec import PRESETS

# As printed: millions of parameters, and billions of multiply-adds (the paper's "GFLOPs").
MODELS = {
    "voc_l": (39.6, 8.21),
    "cityscapes_m": (10.1, 7.5),
    "cityscapes_s": (10.2, 17.0),
    "camvid_s": (9.9, None),
    "camvid_l": (10.2, None),
}
# The groups of m1 to m5 in cityscapes_m at 768×1536, with F1 reduced as the paper's table has it.
# The third figure is the mappers' parameters.
GROUPS = {
    (1, 2, 4, 4, 8): (11.1, 18.0, 1.2),
    (2, 4, 8, 8, 16): (10.4, 17.3, 0.6),
    (4, 8, 16, 16, 32): (10.1, 16.9, 0.3),
    (8, 16, 32, 32, 64): (10.0, 16.7, 0.1),
    (16, 32, 64, 64, 128): (9.9, 16.6, 0.1),
}
# Parameters of camvid_s and camvid_l.
CAMVID = {
    ("backbone", "resnet18"): (16.2, 16.7),
    ("backbone", "pspnet18"): (17.2, 17.6),
    ("backbone", "pspnet50"): (57.6, 67.9),
    ("decoder", "ordinary"): (9.9, 10.3),
}


def versus(ours: float, printed: float | None) -> str:
    return f"{ours:.2f} / {printed} ({ours / printed - 1:+.0%})" if printed else f"{ours:.2f}"


def cost(preset: str, size: tuple[int, int] | None = None, **changes: Any) -> Any:
    spec = dataclasses.replace(PRESETS[preset], **changes)
    return model_cost(spec, size or PRESET_INPUTS[preset][1].size)


def other_reading(preset: str, key: str, value: Any) -> int:
    """The parameters of a variant, under the assumption that brings them nearest to the paper's."""
    if key == "backbone":
        return int(cost(preset, backbone=value, skip_ratios=(1.0,) * 5)["total"].parameters)
    full, ordinary = cost(preset), cost(preset, decoder=value)
    head = full["backbone"].parameters - ordinary["backbone"].parameters
    return int(ordinary["total"].parameters + head + full["context"].parameters)


def main() -> None:
    def totals(parts: Any, parameters: float, work: float | None) -> list[str]:
        total = parts["total"]
        return [versus(total.parameters / 1e6, parameters), versus(total.multiply_adds / 1e9, work)]

    header = ["M parameters, ours / paper", "G multiply-adds"]
    print_table(["model", *header], [[k, *totals(cost(k), *v)] for k, v in MODELS.items()])
    rows = []
    for groups, (parameters, work, mappers) in GROUPS.items():
        parts = cost(
            "cityscapes_m", (768, 1536), mapper_groups=groups[::-1], skip_ratios=(0.25,) * 5
        )
        own = versus(parts["mappers"].parameters / 1e6, mappers)
        rows.append([" ".join(map(str, groups)), *totals(parts, parameters, work), own])
    print_table(["groups, m1 to m5", *header, "M in the mappers"], rows)
    rows = []
    for (key, value), figures in CAMVID.items():
        ours, other = [], []
        for preset, printed in zip(("camvid_s", "camvid_l"), figures, strict=True):
            parameters = cost(preset, None, **{key: value})["total"].parameters
            ours.append(versus(parameters / 1e6, printed))
            other.append(versus(other_reading(preset, key, value) / 1e6, printed))
        reading = (
            "with `skip_ratios=1,1,1,1,1`" if key == "backbone" else "counting the unused heads"
        )
        rows += [[f"`{key}={value}`", *ours], [f"the same, {reading}", *other]]
    print_table(["variant", "camvid_s, M parameters", "camvid_l"], rows)


if __name__ == "__main__":
    main()
