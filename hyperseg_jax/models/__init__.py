"""The one model definition: frozen specs, and the Flax modules that they shape."""
