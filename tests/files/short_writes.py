"""A limit on the size of files, under which the last write is short, as on a full disk."""

import contextlib
import resource
import sys

import pytest

from hyperseg_jax import HyperSegError


@contextlib.contextmanager
def files_of_at_most(size):
    before, writes_none = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python would keep a short .pyc file.
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = writes_none


def contents(folder):
    """Hidden files too."""
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def assert_whole_or_absent(write, root, *, limits=None):
    """`write(folder)` must fail clearly whenever one of its files lacks some bytes."""
    (whole := root / "whole").mkdir()
    write(whole)
    expected = contents(whole)
    sizes = {len(data) for data in expected.values()}
    assert sizes
    limits = limits or (lambda size: (size - 1, size - 13, size // 2, 0))
    for limit in sorted({limit for size in sizes for limit in limits(size) if limit >= 0}):
        (folder := root / f"{limit:05d}"[-5:]).mkdir(exist_ok=True)  # Some files hold their path.
        with pytest.raises(HyperSegError) as caught, files_of_at_most(limit):
            write(folder)
        message = str(caught.value)
        assert f"{folder}" in message and "File too large" in message, (limit, message)
        assert "Cannot write" in message and ".partial" not in message, (limit, message)
        assert not list(folder.rglob(".*")), limit
        assert contents(folder).items() <= expected.items(), limit
