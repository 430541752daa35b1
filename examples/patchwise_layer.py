"""The dynamic patch-wise convolution in a network of your own, and a picture of its weights.

As in the paper's figure of the layer, each colour stands for the weights of one patch.
"""

import flax.linen as nn
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import hyperseg_jax as hs


class Network(nn.Module):
    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        signal = nn.relu(nn.Dense(16)(nn.avg_pool(images, (16, 16), (16, 16))))
        return hs.PatchwiseConv(features=1, size=3, name="dynamic")(images, signal)[..., 0]


# The target is a patch's red noise where the patch is red, and its blue noise where it is blue.
rng = np.random.default_rng(0)
is_red = (rng.random((8, 6, 6)) < 0.5).repeat(16, 1).repeat(16, 2)
noise = rng.normal(0, 0.2, (8, 96, 96, 3))
images = (noise + np.where(is_red[..., None], (0.8, 0.3, 0.2), (0.2, 0.3, 0.8))).astype("f4")
target = np.where(is_red, noise[..., 0], noise[..., 2])

network, tx = Network(), optax.adam(2e-2)
params = network.init(jax.random.key(0), images)
state = tx.init(params)


@jax.jit
def step(params: optax.Params, state: optax.OptState) -> tuple:
    error = jax.value_and_grad(lambda p: optax.l2_loss(network.apply(p, images), target).mean())
    loss, gradients = error(params)
    updates, state = tx.update(gradients, state)
    return optax.apply_updates(params, updates), state, loss


for _ in range(200):
    params, state, loss = step(params, state)
print(f"loss {loss:.5f}, where giving zeros has {optax.l2_loss(target).mean():.5f}")

_, sown = network.apply(params, images[:1], mutable="intermediates")
(weights,) = sown["intermediates"]["dynamic"]["weights"]  # (n, rows, cols, 3, 3, in, out)
vectors = np.reshape(weights, (36, -1))
svd = np.linalg.svd(vectors - vectors.mean(0, keepdims=True), full_matrices=False)
colours = svd.U[:, :3] * svd.S[:3]  # Three principal components, as red, green and blue.

figure, (picture, grid) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
picture.imshow(images[0].clip(0, 1))
grid.imshow((0.5 + colours / (2 * abs(colours).max())).reshape(6, 6, 3))
picture.set(title="input", xticks=[], yticks=[])
grid.set(title="generated weights", xticks=[], yticks=[])
figure.savefig("weights.png")
