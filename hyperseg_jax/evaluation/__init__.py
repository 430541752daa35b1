"""Scoring a model on a split, and reporting the result."""
