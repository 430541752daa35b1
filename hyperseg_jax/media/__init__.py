"""Decoding and drawing pictures and video, for datasets and predictions alike."""
