import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_tsx as tsx

N = 12
_rng = np.random.default_rng(0)
BETA, EFFECT, NOISE = _rng.normal(size=(N, 3)), _rng.normal(size=N), _rng.normal(size=(N, 2))


def linear(z, t, y):
    return NOISE[t, 0] + sum(BETA[t, k] * z[t - k] for k in range(3) if k <= t)


def autoregressive(z, t, y):
    return (
        EFFECT[t] * z[t]
        + NOISE[t, 0]
        + sum(phi * y[t - j] for j, phi in ((1, 0.5), (2, -0.2)) if j <= t)
    )


def moving_average(z, t, y):
    return EFFECT[t] * z[t] + sum(
        theta * NOISE[t - j, z[t - j]] for j, theta in enumerate((1, 0.7, 0.3)) if j <= t
    )


MODELS = {
    linear: tsx.simulate.linear(BETA, NOISE[:, 0]),
    autoregressive: tsx.simulate.autoregressive(EFFECT, [0.5, -0.2], NOISE[:, 0]),
    moving_average: tsx.simulate.moving_average(EFFECT, [0.7, 0.3], NOISE),
}


def run(equation, z):
    y = []
    for t in range(N):
        y.append(equation(z, t, y))
    return np.array(y)


@pytest.mark.parametrize("equation", MODELS)
def test_outcomes_follow_the_equation_and_effects_are_what_one_flip_changes(equation):
    df, tau = MODELS[equation].draw(tsx.Bernoulli(0.4), rng=1), MODELS[equation].effects(4)
    assert list(df) == ["Y", "Z", "p"] and (df.p == 0.4).all()
    assert_allclose(df.Y, run(equation, df.Z))
    for t in range(4, N):
        for k in range(5):
            on, off = (run(equation, df.Z.mask(df.index == t - k, z))[t] for z in (1, 0))
            assert tau.loc[t, f"Z.L{k}"] == pytest.approx(on - off)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="beta must be .* 5 rows"):
        tsx.simulate.linear(BETA, np.zeros(5))
