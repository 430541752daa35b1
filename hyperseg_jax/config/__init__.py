"""Configs: the keys and their defaults, config files, overrides, and values chosen from the data."""
