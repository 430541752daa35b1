"""The compiler's estimate of the memory that a training step needs."""

import jax
import numpy as np

from hyperseg_jax.config.options import Recipe
from hyperseg_jax.formats.card import ModelCard
from hyperseg_jax.models.variables import initial_variables
from hyperseg_jax.training import devices
from hyperseg_jax.training.planning import make_step
from hyperseg_jax.training.step import initial_state


def training_bytes(recipe: Recipe, card: ModelCard) -> int:
    """Per device: the state, the batch and the working memory. The step is compiled but not run."""
    options, count = recipe.train, jax.device_count()
    devices.check_batch_size(options.batch_size, options.accumulate)
    step = make_step(recipe, card, [1] * card.spec.num_classes)
    crops = count, options.batch_size // count, *recipe.augment.crop
    batch = {
        "images": jax.ShapeDtypeStruct((*crops, 3), np.uint8),
        "labels": jax.ShapeDtypeStruct(crops, np.int16),
        "step": jax.ShapeDtypeStruct((count,), np.int32),
        "stop": jax.ShapeDtypeStruct((count,), bool),
    }
    state = initial_state(initial_variables(card.spec, 0), options)
    memory = devices.parallel(step.__call__).lower(state, batch).compile().memory_analysis()
    shared = memory.alias_size_in_bytes  # The new state takes the place of the old.
    return int(
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        + memory.temp_size_in_bytes
        - shared
    )
