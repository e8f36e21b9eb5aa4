"""Some rows of a bound design keep the law that they had among all the rows."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statsmodels_tsx as tsx
from statsmodels_tsx.designs.samplers import Sampler

# Each is bound to three units of four periods.
DESIGNS = {
    "coins": tsx.Bernoulli([0.2, 0.5, 1, 0.7]),
    "clusters": tsx.Bernoulli(0.3, cluster={0: "b", 1: "a", 2: "b"}),
    "held": tsx.RegularSwitchback([0, 1, 3], p=0.4),
    "cut blocks": tsx.Blocked(3, 1),
    "balanced": tsx.Balanced(1),
    "balanced clusters": tsx.Balanced(1, cluster={0: "b", 1: "a", 2: "b"}),
    "strata": tsx.Stratified([0, 1, 1, 1, 0, 2, 2, 2, 3, 3, 1, 4], p=0.4),
    "strata of arms": tsx.Stratified("unit", p={"a": 0.5, "b": 0.25, "c": 0.25}),
    "sequences": tsx.Sequences(["ABCA", "BBAC", "CABB"], p=[0.5, 0.3, 0.2]),
}
ROWS = [slice(4, 8), np.array([1, 2, 9, 10, 11]), np.array([0, 1, 5, 6]), np.array([7])]


def law(flips, rows=slice(None)):
    """Return the chance of each path of these rows, by listing every path of the flips."""
    paths, chances = flips.sampler.paths(np.arange(round(np.exp(flips.sampler.log_count))))
    found = Counter()
    for path, chance in zip(flips.spread(paths)[:, rows].tolist(), chances, strict=True):
        found[tuple(path)] += chance
    return dict(found)


def without_take(sampler):
    """Return the sampler as one of a user's own, which inherits the default `take`."""
    return type("Own", (type(sampler),), {"take": Sampler.take})(**vars(replace(sampler)))


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_taken_rows_have_their_marginal_law(name, own, rng):
    whole = DESIGNS[name]._plan(4, 3)[1]
    whole = replace(whole, sampler=without_take(whole.sampler)) if own else whole
    for rows in ROWS:
        part, expected = whole.take(rows), law(whole, rows)
        assert law(part) == pytest.approx(expected)
        assert set(map(tuple, part.spread(part.sampler.draw(rng, 50)).tolist())) <= set(expected)
        on, chances = np.array(list(expected)) == 1, np.array(list(expected.values()))
        assert_allclose(np.broadcast_to(part.mean(), on.shape[1]), chances @ on)
        a, b = np.indices((on.shape[1],) * 2).reshape(2, -1)
        old = np.arange(12)[rows]
        assert_allclose(part.correlation(a, b), whole.correlation(old[a], old[b]))
        if not part.sampler.one_correlation:
            found = part.sampler.covariance(part.flips_at(a), part.flips_at(b))[:, 1, 1]
            assert_allclose(found, np.cov(on.T, aweights=chances, ddof=0).ravel(), atol=1e-12)


def test_taken_rows_drop_what_no_longer_varies_or_is_shared():
    held = DESIGNS["held"]._plan(4, 3)[1]
    assert_array_equal(held.take(slice(5, 8)).flip_id, [0, 0, 1])
    assert held.take(np.array([0, 2, 7])).flip_id is None
    coins = replace(DESIGNS["coins"]._plan(4, 3)[1], is_observed=np.arange(12) != 5)
    second = coins.take(np.array([1, 5, 9]))
    assert_array_equal(second.moments, [[0.5], [0.5]])
    assert_array_equal(second.randomized_rows, [0, 2])


def test_taken_rows_keep_their_doses_and_their_sums(rng):
    doses = tsx.Continuous(stats.uniform(3, 1))._plan(4, 3)[1].take(ROWS[1])
    assert_array_equal(np.floor(doses.sampler.draw(rng, 2)), np.full((2, 5), 3))
    design = tsx.Blocked(2, 1)
    pooling = design._pooling(design._plan(4, 3)[0]).take(ROWS[1])
    assert_array_equal([pooling.cluster, pooling.position], [[0, 0, 2, 2, 2], [0, 1, 0, 1, 1]])
    assert (pooling.length, pooling.stride) == (4, 2)
