import jax
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.plan import make_loss
from tests import reference_cases, torch_spec


def in_torch(criterion, logits, labels):
    x = torch.tensor(logits, requires_grad=True)
    loss = criterion(x.permute(0, 3, 1, 2), torch.tensor(labels))
    loss.backward()
    return loss.item(), x.grad.numpy()


@pytest.mark.parametrize(("margin", "want"), reference_cases.BOOTSTRAPPED_LOSSES.items())
def test_bootstrapped_meets_the_reference(margin, want, kernels):
    logits, labels = reference_cases.bootstrapped_case(margin)
    loss, gradient = jax.jit(jax.value_and_grad(Loss("bootstrapped")))(logits, labels)
    assert float(loss) == pytest.approx(want, abs=1e-5)
    _, theirs = in_torch(torch_spec.bootstrapped_cross_entropy, logits, labels)
    np.testing.assert_allclose(gradient, theirs, 0, 1e-8)


def test_each_image_takes_its_own_branch_and_nothing_is_sorted():
    (hard, labels), (easy, _) = map(reference_cases.bootstrapped_case, (0, 6))
    logits = np.stack([hard[0], easy[1]])
    labels[1, 8:] = 255  # Fewer labelled pixels than are averaged: the zeros tie.
    loss = jax.jit(Loss("bootstrapped").__call__)
    want, _ = in_torch(torch_spec.bootstrapped_cross_entropy, logits, labels)
    assert float(loss(logits, labels)) == pytest.approx(want, abs=1e-5)
    assert not any(
        word in loss.lower(logits, labels).as_text() for word in ("stablehlo.sort", "top_k")
    )


def test_bootstrapped_on_clicks_is_their_mean_in_each_picture_that_has_some():
    logits = np.random.default_rng(0).standard_normal((3, 80, 80, 3), "f")
    labels = np.full((3, 80, 80), -1)
    labels[0, 5, :7], labels[1, 9, 9] = 1, 2
    losses = -jax.nn.log_softmax(logits)
    want = float(losses[0, 5, :7, 1].mean() + losses[1, 9, 9, 2]) / 2
    loss = make_loss(TrainOptions(loss="bootstrapped"), [0, 7, 1], sparse=True)
    assert float(jax.jit(loss)(logits, labels)) == pytest.approx(want, abs=1e-5)


@pytest.mark.parametrize(
    "loss", [Loss(), Loss("bootstrapped"), Loss(class_weights=(1, 2, 3), dice=1)]
)
def test_no_labelled_pixel_gives_zero(loss, kernels):
    logits = np.random.default_rng(0).standard_normal((2, 8, 8, 3), "f")
    value, gradient = jax.jit(jax.value_and_grad(loss))(logits, np.full((2, 8, 8), -1))
    assert value == 0 and not np.any(gradient)


def test_class_weights_and_dice():
    logits, labels = reference_cases.bootstrapped_case(1)
    labels[labels == 4] = 255
    weights = (0.5, 1.0, 2.0, 4.0, 8.0)

    def criterion(x, y):
        chances = x.softmax(1) * (y != 255)[:, None]
        dice = [
            2 * chances[:, c][y == c].sum() / (chances[:, c].sum() + (y == c).sum())
            for c in range(4)
        ]
        return F.cross_entropy(x, y, torch.tensor(weights), ignore_index=255) + 0.5 * (
            1 - sum(dice) / 4
        )

    loss, gradient = jax.jit(jax.value_and_grad(Loss(class_weights=weights, dice=0.5)))(
        logits, labels
    )
    want, theirs = in_torch(criterion, logits, labels)
    assert float(loss) == pytest.approx(want, abs=1e-5)
    np.testing.assert_allclose(gradient, theirs, 0, 1e-8)


def test_balance_favours_rare_classes_and_keeps_the_mean_weight():
    weights = np.array(make_loss(TrainOptions(balance=0.5), [900, 100, 0]).class_weights)
    assert weights / weights[0] == pytest.approx([1, 3, 100]) and weights @ [
        0.9,
        0.1,
        0,
    ] == pytest.approx(1)
