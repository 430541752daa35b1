"""The commands: flags in, one call out. Heavy imports wait until a command runs."""
