"""One reader per layout. Each finds the pairs of a dataset and returns a `Source`."""
