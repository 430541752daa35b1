"""From the values, colours and shapes that files store to class indices."""

from hyperseg_jax.data.labels.label_set import LabelSet as LabelSet
