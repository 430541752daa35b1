"""Segmentation losses. A label outside `range(classes)` is ignored."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from hyperseg_jax.errors import HyperSegError, users_line
from hyperseg_jax.ops.dispatch import dispatch, only_for
from hyperseg_jax.ops.native import bindings

Logits = Float[Array, "n h w c"]
Labels = Integer[Array, "n h w"]
# The keys of the config section `train` that only our own loss reads.
KEYS = ("loss", "class_weights", "balance", "dice")
HARD_PIXELS = 4096
HARD_LOSS = 0.3
_LARGEST_WEIGHT_RATIO = 100


@dataclasses.dataclass(frozen=True)
class Loss:
    """A training objective, in a form that adds up over the parts of a batch.

    Attributes:
        kind: "cross_entropy" is the mean over the batch's labelled pixels. "bootstrapped" is the
            mean over images of each one's mean over its hard pixels.
        class_weights: A factor on each class's pixels, or empty.
        dice: The weight of a soft Dice term that is added.
        sparse: Whether the bootstrapped loss passes over unlabelled pixels and images. Otherwise
            they count as easy ones, as in the paper.
    """

    kind: Literal["cross_entropy", "bootstrapped"] = "cross_entropy"
    class_weights: tuple[float, ...] = ()
    dice: float = 0.0
    sparse: bool = False

    def __call__(self, logits: Logits, labels: Labels) -> Float[Array, ""]:
        """The loss of a whole batch. It is 0 if no pixel is labelled."""
        return self.share(logits, labels, self.mass(labels, logits.shape[-1]))

    def mass(self, labels: Labels, classes: int) -> Float[Array, ""]:
        """What these labels add to the divisor of the batch's loss."""
        if self.kind == "bootstrapped" and self.sparse:
            return (_labelled(labels, classes) > 0).sum(dtype=jnp.float32)
        if self.kind == "bootstrapped":
            return jnp.asarray(len(labels), jnp.float32)
        return self._pixel_weights(labels, classes).sum()

    def share(
        self,
        logits: Logits,
        labels: Labels,
        total_mass: Array,
        *,
        parts: int = 1,
        axis_name: str | None = None,
    ) -> Float[Array, ""]:
        """What one of `parts` equal parts adds to the loss of a batch of `total_mass`.

        The Dice term pools its sums over the parts that `axis_name` maps.
        """
        losses = pixel_cross_entropy(logits, labels)
        if self.class_weights:
            losses *= self._pixel_weights(labels, logits.shape[-1])
        if self.kind == "bootstrapped":
            losses = losses.reshape(len(losses), -1)
            losses *= _hard_pixel_shares(jax.lax.stop_gradient(losses))
            if self.sparse:
                top = min(HARD_PIXELS, losses.shape[1])
                losses *= top / jnp.clip(_labelled(labels, logits.shape[-1]), 1, top)[:, None]
        loss = losses.sum() / jnp.where(total_mass > 0, total_mass, 1)
        return loss + self.dice / parts * _dice(logits, labels, axis_name) if self.dice else loss

    def _pixel_weights(self, labels: Labels, classes: int) -> Float[Array, "n h w"]:
        table = jnp.asarray(self.class_weights or (1.0,) * classes, jnp.float32)
        return jnp.where((labels >= 0) & (labels < classes), table.take(labels, mode="clip"), 0)


@dataclasses.dataclass(frozen=True, eq=False)  # No run reuses what another has traced.
class OwnLoss:
    """A user's function of logits and int32 labels, in which ignored pixels are -1, as a `Loss`.

    It sees one device's part of the batch, or one accumulated piece of that. The parts count by
    their labelled pixels, so a mean over those is the same however the batch is divided.
    """

    function: Callable[[Logits, Labels], Array]

    def __call__(self, logits: Logits, labels: Labels) -> Float[Array, ""]:
        """It is 0 if no pixel is labelled, even where the function then divides by 0."""
        has_labels = (labels >= 0).any()
        logits = jnp.where(has_labels, logits, jax.lax.stop_gradient(logits))
        loss = self.function(logits, labels.astype(jnp.int32))
        return jnp.where(has_labels, loss, 0).astype(logits.dtype)

    def mass(self, labels: Labels, classes: int) -> Float[Array, ""]:
        """As in `Loss`."""
        return (labels >= 0).sum(dtype=jnp.float32)

    def share(self, logits: Logits, labels: Labels, total_mass: Array, **_: Any) -> Array:
        """As in `Loss`."""
        part = self.mass(labels, logits.shape[-1]) / jnp.maximum(total_mass, 1)
        return part * self(logits, labels)


def trace_loss(function: Any, shape: tuple[int, ...]) -> Any:
    """The jaxpr of a user's loss for logits of `shape`. It refuses what cannot be trained on."""
    logits = jax.ShapeDtypeStruct(shape, np.float32)
    labels = jax.ShapeDtypeStruct(shape[:3], np.int32)
    rule = f"It gets float32 logits of shape {shape} and int32 labels of shape {shape[:3]}"
    rule += ", as validation takes one picture at a time" * (shape[0] == 1)
    if not callable(function):
        raise HyperSegError(
            f"loss is {function!r}, but must be a function of logits and labels. To choose one of "
            "ours, set the config key train.loss."
        )
    try:
        with only_for("any"):
            fresh = functools.partial(function)  # JAX would remember an earlier trace.
            program, result = jax.make_jaxpr(fresh, return_shape=True)(logits, labels)
            dtype, sides = getattr(result, "dtype", bool), getattr(result, "shape", None)
            if is_scalar := sides == () and jnp.issubdtype(dtype, jnp.floating):
                jax.eval_shape(jax.grad(fresh), logits, labels)
    except Exception as error:
        raise HyperSegError(
            f"loss fails{users_line(error)}: {' '.join(str(error).split())[:300]} {rule}, and must "
            "be written in jax.numpy. Leave out pixels with jnp.where, and not by indexing."
        ) from error
    if not is_scalar:
        found = f"a {type(result).__name__}" if sides is None else f"{dtype} of shape {sides}"
        raise HyperSegError(
            f"loss returns {found}, but must return one floating-point scalar. {rule}: take the "
            "mean over the pixels whose label is not -1."
        )
    return program


def balanced_weights(class_pixels: Sequence[int], balance: float) -> np.ndarray:
    """Each class's frequency to the power of `-balance`, such that the mean pixel has weight 1."""
    shares = np.array(class_pixels) / sum(class_pixels)
    factors = np.maximum(shares / shares.max(), 1e-12) ** -balance
    factors = np.minimum(factors, _LARGEST_WEIGHT_RATIO)
    return factors / (factors * shares).sum()


def _labelled(labels: Labels, classes: int) -> Float[Array, " n"]:
    return ((labels >= 0) & (labels < classes)).sum((1, 2), dtype=jnp.float32)


def _hard_pixel_shares(losses: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """Weights that average the losses above `HARD_LOSS`, or the largest, if those are too few."""
    k = min(HARD_PIXELS, losses.shape[1])
    hard = (losses > HARD_LOSS).astype(losses.dtype)
    count = hard.sum(1, keepdims=True)
    shares = hard / jnp.maximum(count, 1)
    return jax.lax.cond(
        (count > k).all(),
        lambda: shares,
        lambda: jnp.where(count > k, shares, _top_shares(losses, k)),
    )


def _top_shares(losses: Float[Array, "n p"], k: int) -> Float[Array, "n p"]:
    """Weights that average each row's `k` largest, found without sorting.

    Floats that are not negative are ordered like their bits, so the k-th largest can be built one
    bit at a time. Pixels that tie with it share what is left.
    """
    bits = jax.lax.bitcast_convert_type(jnp.abs(losses).astype(jnp.float32), jnp.int32)

    def try_bit(i: Array, cut: Array) -> Array:
        higher = cut | (jnp.int32(1 << 30) >> i)
        return jnp.where((bits >= higher).sum(1, keepdims=True) >= k, higher, cut)

    cut = jax.lax.fori_loop(0, 31, try_bit, jnp.zeros((len(bits), 1), jnp.int32))
    above, tied = (bits > cut).astype(losses.dtype), (bits == cut).astype(losses.dtype)
    return (above + tied * (k - above.sum(1, keepdims=True)) / tied.sum(1, keepdims=True)) / k


def _dice(logits: Logits, labels: Labels, axis_name: str | None) -> Float[Array, ""]:
    """One minus the soft Dice coefficient, averaged over the classes that the labels hold."""
    sums = soft_overlap(logits, labels)
    both, true, guessed = jax.lax.psum(sums, axis_name) if axis_name else sums
    present = (true > 0).astype(logits.dtype)
    misses = 1 - 2 * both / jnp.maximum(true + guessed, 1)
    return (misses * present).sum() / jnp.maximum(present.sum(), 1)


def pixel_cross_entropy(
    logits: Float[Array, "*pixels c"], labels: Integer[Array, "*pixels"]
) -> Float[Array, "*pixels"]:
    """The loss of each pixel, which is 0 where its label is outside `range(c)`."""
    return dispatch(
        logits,
        labels.astype(jnp.int32),
        default=_plain_cross_entropy,
        native=bindings.cross_entropy,
        gpu=_fused_cross_entropy,
    )


def _plain_cross_entropy(logits: Array, labels: Array) -> Array:
    truth = jax.nn.one_hot(labels, logits.shape[-1], dtype=logits.dtype)
    return -(truth * jax.nn.log_softmax(logits)).sum(-1)


def _fused_cross_entropy(logits: Array, labels: Array) -> Array:
    """Both sums come from one pass, and no one-hot labels are stored."""
    shifted = logits - jax.lax.stop_gradient(logits.max(-1, keepdims=True))
    is_true = jax.lax.broadcasted_iota(labels.dtype, logits.shape, labels.ndim) == labels[..., None]
    losses = jnp.log(jnp.exp(shifted).sum(-1)) - jnp.where(is_true, shifted, 0).sum(-1)
    return jnp.where((labels >= 0) & (labels < logits.shape[-1]), losses, 0)


def soft_overlap(
    logits: Float[Array, "*pixels c"], labels: Integer[Array, "*pixels"]
) -> Float[Array, "3 c"]:
    """Each class's probability summed over its own pixels, their count, and its sum over all.

    Pixels whose label is outside `range(c)` add nothing.
    """
    return dispatch(
        logits, labels.astype(jnp.int32), default=_plain_overlap, native=bindings.overlap
    )


def _plain_overlap(logits: Array, labels: Array) -> Array:
    truth = jax.nn.one_hot(labels, logits.shape[-1], dtype=logits.dtype)
    guess = jax.nn.softmax(logits) * truth.sum(-1, keepdims=True)
    terms = jnp.where(truth > 0, guess, 0), truth, guess
    return jnp.stack([x.sum(tuple(range(labels.ndim))) for x in terms])
