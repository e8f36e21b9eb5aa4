"""What blocks, balanced periods and strata share."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import experiment

import statsmodels_tsx as tsx


@pytest.mark.parametrize(
    ("size", "treated"), [(10**7, 1), (10**12, 1), (10**12, 10**11), (10**18, 1)]
)
def test_absurd_blocks_are_refused_wherever_they_meet_rows(size, treated):
    design, df = tsx.Blocked(size, treated), experiment(40)
    for use in (
        lambda: design.draw(40),
        lambda: tsx.schedule(design, "2026-03-02", "2026-03-09", "4h"),
        lambda: tsx.ols("Y ~ lags(Z, 1)", df, design=design),
        lambda: tsx.power("Y ~ lags(Z, 0)", df[["Y"]], design=design, effects=[1.0]),
    ):
        with pytest.raises(ValueError, match=f"size={size:,} of Blocked.*Bernoulli"):
            use()


def test_the_start_of_a_long_block_is_fitted_and_tested():
    design = tsx.Blocked(50_000, 25_000)
    df = experiment(60).assign(Z=design.draw(60, rng=0))
    df["Y"] += 50 * df.Z
    res = tsx.ols("Y ~ lags(Z, 0)", df, design=design).fit()
    assert "blocks of 50000" in str(res.summary())
    assert res.randomization_test(n_resamples=19, rng=0).pvalue == pytest.approx(1 / 20)


def test_a_long_block_that_the_data_contradict_is_refused():
    df = pd.DataFrame({"Y": np.arange(60_000.0), "Z": np.arange(60_000) % 2})
    with pytest.raises(ValueError, match="a block of 60000 flips has 30000 in arm 1"):
        tsx.ols("Y ~ lags(Z, 0)", df, design=tsx.Blocked(60_000, 10))


@pytest.mark.parametrize(("size", "treated"), [(2, 1), (3, 1), (5, 3)])
def test_the_possible_starts_of_blocks_are_those_found_by_trying_each(size, treated, rng):
    design = tsx.Blocked(size, treated)
    grid = design._plan(7, 2)[0]
    for _ in range(60):
        z, known = rng.integers(0, 2, 14), rng.random(14) < 0.8

        def fits(lead, z=z, known=known):
            cells = np.transpose([grid.unit, (grid.period + lead) // size, z])[known].tolist()
            counts = Counter(map(tuple, cells)).items()
            return all(n <= (treated if on else size - treated) for (*_, on), n in counts)

        assert design._possible_leads(grid, z, known).tolist() == list(filter(fits, range(size)))


@pytest.mark.parametrize(
    "design",
    [tsx.Blocked(4, 1), tsx.Stratified([0, 0, 0, 0, 1, 1], p={0: 0.5, 1: 0.3, 2: 0.2})],
    ids=["blocks", "strata"],
)
def test_some_flips_are_possible_if_a_listed_path_agrees(design):
    flips, some = design._plan(6, None)[1], np.array([0, 2, 3, 5])
    sampler = flips.sampler
    paths, chances = sampler.paths(np.arange(round(np.exp(sampler.log_count))))
    assert chances.sum() == pytest.approx(1)
    for path in map(np.array, itertools.product(range(len(flips.arms)), repeat=4)):
        expected = chances @ (paths[:, some] == path).all(axis=1)
        assert sampler.possible(sampler.count(path, some)).all() == (expected > 0)
