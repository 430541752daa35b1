"""Damaged models whose checksum is right, so that they reach the checks behind it."""

import copy
import re
import struct
import zlib

import numpy as np

from tests.runtime.plans import put_together, take_apart

NUMBERS = [-1, 0, 1, 2, 3, 4, 5, 7, 8, 16, 17, 64, 0.5, 2**31, 2**32 + 1, 2**63, 1e300, -(2**31)]
OTHERS = [None, True, False, "", "silu", "hidden", "pad", "native", [], {}, [0, 0], [1, 1, 1]]


def with_checksum(content):
    at = content.find(b'"crc32":"') + 9
    before, after = content[:at], content[at + 8 :]
    return before + b"%08x" % zlib.crc32(after, zlib.crc32(before)) + after


def mutants(content, count, seed):
    rng, (tensors, plan) = np.random.default_rng(seed), take_apart(content)
    for _ in range(count):
        kind = rng.integers(10)
        if kind < 2:
            yield _with_changed_header(content, rng)
            continue
        own_tensors, own_plan = dict(tensors), copy.deepcopy(plan)
        for _ in range(rng.integers(1, 3)):
            _change_tensor(own_tensors, rng) if kind < 4 else _change_plan(own_plan, rng)
        yield put_together(own_tensors, own_plan)


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        if key not in ("palette", "class_names"):
            yield from _places(node[key])


def _change_plan(plan, rng):
    places = list(_places(plan))
    numbers = [(node, key) for node, key in places if isinstance(node[key], int)]
    node, key = _pick(rng, numbers if rng.integers(3) else places)
    kind = rng.integers(6)
    if kind == 0:
        del node[key]
    elif kind < 3:  # What stands elsewhere is often nearly right.
        other, name = _pick(rng, [(n, k) for n, k in places if k == key])
        node[key] = copy.deepcopy(other[name])
    elif kind == 3 and isinstance(node[key], int):
        node[key] = (
            not node[key] if isinstance(node[key], bool) else node[key] + _pick(rng, [-1, 1])
        )
    else:
        node[key] = copy.deepcopy(_pick(rng, NUMBERS if kind == 4 else NUMBERS + OTHERS))


def _change_tensor(tensors, rng):
    name = _pick(rng, sorted(tensors))
    x, kind = tensors[name], rng.integers(5)
    if kind < 2:  # Any bits: NaN, infinities, and the largest integers.
        noise = rng.bytes(x.nbytes) if kind else bytes([_pick(rng, [127, 128, 255])]) * x.nbytes
        tensors[name] = np.frombuffer(noise, x.dtype).reshape(x.shape)
    elif kind == 2:
        tensors[name] = np.resize(x, [max(0, n + rng.integers(-1, 2)) for n in x.shape])
    else:
        tensors[name] = x.T if kind == 3 else np.zeros(x.shape, _pick(rng, ["f", "i4", "i1", "u1"]))


def _with_changed_header(content, rng):
    end = 8 + struct.unpack("<Q", content[:8])[0]
    header, kind = content[8:end], rng.integers(3)
    if kind == 0:
        number = _pick(rng, list(re.finditer(rb"\d+", header)))
        span, new = number.span(), str(_pick(rng, NUMBERS)).encode()
    else:
        start = rng.integers(len(header))
        texts = [b"\\", b"\\ud800", b"\\u00", b'"', b"[" * 99, b"\0", b"1e999", b"}", rng.bytes(3)]
        span, new = (start, start + kind**4 - 1), _pick(rng, texts)
    header = header[: span[0]] + new + header[span[1] :]
    return with_checksum(struct.pack("<Q", len(header)) + header + content[end:])
