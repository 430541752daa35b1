"""What `prepare` writes: a dataset as the model sees it, as TFDS records or as plain PNGs."""
