"""Experiments with fixed potential outcomes, whose effects are known exactly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .arrays import FloatArray
from .designs.base import as_design, draw_labels
from .errors import Refused, generator, show, whole_number

__all__ = ["autoregressive", "linear", "moving_average"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Potential outcomes of one series. Only the treatment is random."""

    _name: str
    _n_periods: int
    _outcome: Callable[[FloatArray], FloatArray]
    _effect: Callable[[int], FloatArray]  # tau[t, k] for t = k, k + 1, ...

    def draw(self, design: Any, *, rng: Any = None) -> pd.DataFrame:
        """Run the experiment once.

        Parameters
        ----------
        design : design
            With two arms, or a dose.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            Columns Y, Z and p, the probability of treatment (for a dose, its mean).
        """
        flips = as_design(design)._plan(self._n_periods, None)[1]
        if len(flips.arms) > 2:
            raise Refused(f"A simulation has two arms, but the design has {len(flips.arms)}.")
        path = draw_labels(flips, generator(rng))
        levels = (path == flips.arms[1]) if flips.arms else path
        p = np.broadcast_to(flips.mean(), len(path)).copy()
        return pd.DataFrame({"Y": self._outcome(levels.astype(float)), "Z": path, "p": p})

    def effects(self, K: int) -> pd.DataFrame:
        """Return tau[t, k], the effect on Y_t of treating at t - k.

        Parameters
        ----------
        K : int
            The last lag.

        Returns
        -------
        DataFrame
            A column for each lag, and a row for each period from K on: those that a fit uses.
            Its column means are the estimand, and it can be passed to ``bias_term``.
        """
        if whole_number(K, "K") >= self._n_periods:
            raise Refused(f"K must be less than the {self._n_periods} periods; got {K}.")
        columns = {f"Z.L{k}": self._effect(k)[K - k :] for k in range(K + 1)}
        return pd.DataFrame(columns, index=pd.RangeIndex(K, self._n_periods))

    def __repr__(self) -> str:
        return f"<{self._name} simulation of {self._n_periods} periods>"


def _array(
    value: Any, what: str, wanted: str, fits: Callable[[tuple[int, ...]], bool]
) -> FloatArray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise Refused(f"{what} must be {wanted}; got {show(value)}.") from None
    if not fits(array.shape) or not np.isfinite(array).all():
        raise Refused(f"{what} must be {wanted}, all finite; got shape {array.shape}.")
    return array


def _noise(noise: Any) -> FloatArray:
    return _array(noise, "noise", "one number for each period", lambda x: len(x) == 1 and x[0] > 0)


def _by_period(effect: Any, n: int) -> FloatArray:
    wanted = f"a number, or one for each of the {n} periods"
    return np.broadcast_to(_array(effect, "effect", wanted, lambda x: x in ((), (n,))), n)


def _coefficients(value: Any, what: str) -> FloatArray:
    return np.atleast_1d(_array(value, what, "a number or a list of numbers", lambda x: len(x) < 2))


def linear(beta: Any, noise: Any) -> Simulation:
    """Return the model Y_t = sum_k beta[t, k] Z_{t-k} + noise_t.

    Parameters
    ----------
    beta : array_like
        The effect at lags 0, 1, ...; or a row of those for each period.
    noise : array_like
        The outcome in each period with treatment always off.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> tsx.simulate.linear([1.0, 0.5], np.zeros(10)).effects(2).mean().tolist()
    [1.0, 0.5, 0.0]
    """
    base = _noise(noise)
    n, wanted = len(base), f"one number for each lag, or {len(base)} rows of them"
    given = np.atleast_1d(_array(beta, "beta", wanted, lambda x: x[:-1] in ((), (n,))))
    table = np.broadcast_to(given, (n, given.shape[-1]))

    def effect(k: int) -> FloatArray:
        return table[k:, k] if k < table.shape[1] else np.zeros(n - k)

    def outcome(path: FloatArray) -> FloatArray:
        y = base.copy()
        for k in range(min(table.shape[1], n)):
            y[k:] += effect(k) * path[: n - k]
        return y

    return Simulation("linear", n, outcome, effect)


def autoregressive(effect: Any, phi: Any, noise: Any) -> Simulation:
    """Return the model Y_t = effect_t Z_t + sum_j phi_j Y_{t-j} + noise_t, started from 0.

    The effect at lag k is effect_{t-k} times the impulse response of `phi`.

    Parameters
    ----------
    effect : float or array_like
        The immediate effect, or one for each period.
    phi : float or array_like
        The coefficients of lags 1, 2, ... of the outcome.
    noise : array_like
        The innovation in each period.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> tsx.simulate.autoregressive(0.5, 0.5, np.zeros(10)).effects(2).mean().tolist()
    [0.5, 0.25, 0.125]
    """
    from scipy.signal import lfilter

    shocks = _noise(noise)
    n, direct = len(shocks), _by_period(effect, len(shocks))
    poles = np.append(1, -_coefficients(phi, "phi"))
    response = lfilter([1], poles, np.arange(n) == 0)
    return Simulation(
        "autoregressive",
        n,
        lambda path: lfilter([1], poles, direct * path + shocks),
        lambda k: response[k] * direct[: n - k],
    )


def moving_average(effect: Any, theta: Any, noise: Any) -> Simulation:
    """Return the model Y_t = effect_t Z_t + e_t(Z_t) + sum_j theta_j e_{t-j}(Z_{t-j}).

    Treatment carries over by choosing which of two innovations a period passes on. With the
    same innovation in both arms there is no carryover.

    Parameters
    ----------
    effect : float or array_like
        The immediate effect, or one for each period.
    theta : float or array_like
        The coefficients of lags 1, 2, ... of the innovation.
    noise : array_like
        Two columns, e_t(0) and e_t(1), or one for both.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> noise = np.column_stack([np.zeros(10), np.ones(10)])
    >>> tsx.simulate.moving_average(2.0, 0.5, noise).effects(2).mean().tolist()
    [3.0, 0.5, 0.0]
    """
    wanted = "one row for each period, with the innovation under control and under treatment"
    shocks = _array(
        noise, "noise", wanted, lambda x: len(x) > 0 and x[0] > 0 and x[1:] in ((), (2,))
    )
    off, on = shocks.T if shocks.ndim == 2 else (shocks, shocks)
    n, direct = len(off), _by_period(effect, len(off))
    weights = np.append(1, _coefficients(theta, "theta"))

    def lag_effect(k: int) -> FloatArray:
        passed_on = (weights[k] if k < len(weights) else 0.0) * (on - off)[: n - k]
        return np.asarray(passed_on + direct if k == 0 else passed_on)

    def outcome(path: FloatArray) -> FloatArray:
        return np.asarray(direct * path + np.convolve(off + (on - off) * path, weights)[:n])

    return Simulation("moving-average", n, outcome, lag_effect)
