"""From samples to training batches: augmentation and the loader."""
