"""Configs: keys and defaults, config files, overrides, and values chosen from the data."""
