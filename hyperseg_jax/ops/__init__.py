"""Array operations on NHWC tensors: a plain JAX definition of each, and faster implementations."""
