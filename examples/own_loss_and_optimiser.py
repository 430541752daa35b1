"""Train with focal loss and AdamW on a frozen backbone, stop early, and resume."""

import jax
import jax.numpy as jnp
import optax

import hyperseg_jax as hs

STEPS = 60


def focal_loss(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """`logits` is NxHxWxC and `labels` NxHxW. Ignored pixels have the label -1."""
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, jnp.maximum(labels, 0))
    return jnp.mean((1 - jnp.exp(-entropy)) ** 2 * entropy, where=labels >= 0)


schedule = optax.cosine_decay_schedule(5e-3, STEPS)
adamw = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=1e-4))
tx = optax.multi_transform(
    {"train": adamw, "freeze": optax.set_to_zero()},
    lambda params: {part: "freeze" if part == "backbone" else "train" for part in params},
)
options = {"loss": focal_loss, "tx": tx, "overrides": {"train.steps": STEPS}}

stopped = hs.train("demo", "runs/focal", **options, on_log=lambda row: row["step"] >= 20)
run = hs.train("demo", "runs/focal", **options, on_log=print)
print(f"Stopped at step {stopped.step}, and resumed to mIoU {run.history[-1]['miou']:.3f}.")
