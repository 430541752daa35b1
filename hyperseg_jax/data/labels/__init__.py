"""From the values, colours and shapes that files store to class indices."""

from hyperseg_jax.data.labels.label_set import LabelSet as LabelSet
from hyperseg_jax.moved import names_from

__getattr__ = names_from(__name__, ["data.labels.label_set", "media.colours"])
