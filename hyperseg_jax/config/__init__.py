"""Configs: keys and defaults, config files, overrides, and values chosen from the data."""


class FlagText(str):
    """The value of a `--config.KEY` flag, with what only the key's type can give a meaning to.

    The command line is parsed before the types are known, since importing them imports JAX.

    Attributes:
        earlier: The values of the same flag before this one.
        is_bare: The flag had no value, as in `--config.KEY` and `--noconfig.KEY`.
    """

    earlier: tuple[str, ...] = ()
    is_bare = False
