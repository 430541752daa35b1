"""What the steps would cost on an NVIDIA card, counted by its compiler with no card present."""
