"""The order that covers clusters of patches."""

import numpy as np
import pytest

from hyperseg_jax.training.active_learning import coverage, descriptors
from hyperseg_jax.training.active_learning.coverage import coverage_order


def showing(*kinds, seed=0):
    """A picture with 12 patches of each of these kinds."""
    return np.eye(8)[np.repeat(kinds, 12)] + np.random.default_rng(seed).normal(0, 1e-3, 8)


@pytest.fixture
def pictures(monkeypatch):
    """Twenty of one scene, and two of others."""
    monkeypatch.setattr(coverage, "_CLUSTERS", 64)
    return [showing(0, 1)] * 10 + [showing(2, 3)] + [showing(0, 1)] * 10 + [showing(4, 5)]


def test_each_scene_comes_before_any_comes_again(pictures):
    order = list(coverage_order(pictures))
    assert sorted(order) == list(range(22)) and {10, 21} < set(order[:3])


def test_what_is_labelled_comes_last(pictures):
    order = list(coverage_order(pictures, [showing(2, 3)] * 30))
    assert 21 in order[:2] and order[-1] == 10


def test_pictures_that_look_alike_are_spread_over_the_footage():
    chosen = list(coverage_order([showing(0, 1)] * 100))[:8]
    assert np.diff(sorted(chosen)).min() >= 6


def test_no_pictures_or_equal_ones():
    assert list(coverage_order([])) == []
    assert sorted(coverage_order([np.zeros((4, 8))] * 3)) == [0, 1, 2]


def test_the_lazy_order_is_the_greedy_one():
    rng = np.random.default_rng(0)
    counts, covered = rng.gamma(0.3, 10, (40, 16)), rng.gamma(0.3, 10, 16)
    left, weights = set(range(40)), rng.random(16)
    for index in coverage._greedy(counts, covered, weights):
        assert index == max(left, key=lambda i: np.log1p(covered + counts[i]) @ weights)
        left.remove(index)
        covered = covered + counts[index]
    assert not left


def test_any_picture_costs_about_the_same_and_few_shapes_are_compiled():
    grids = {descriptors._grid((1000, int(width))) for width in np.geomspace(1, 1e6, 200)}
    assert len(grids) == 9 and all(400 < rows * cols < 460 for rows, cols in grids)
    assert descriptors._grid((360, 480)) == (18, 24)
