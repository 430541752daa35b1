"""Datasets: a reader per layout, one `Sample` type, augmentation and the Grain loader."""
