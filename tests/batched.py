"""Many experiments fitted at once, as the randomization test fits its redrawn paths.

That is about 30 times faster than a loop of fits. A test holds that the two agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_tsx.fit.scale import Sum


def fit_many(procedure, paths, outcomes, weights, divisors=None, singly=False):
    """Return the estimates of `weights` times the effects, their errors, and their 95% intervals.

    Paths, outcomes and divisors have a row for each experiment, in the order of unit and time. An
    experiment that has no interval gets NaN. `singly` is for estimators that take one outcome.
    """
    data, found = procedure.data, []
    size = 1 if singly or divisors is not None else max(2**16 // (data.n * weights.shape[1]), 1)
    for start in range(0, len(outcomes), size):
        rows = slice(start, start + size)
        if divisors is not None:
            procedure = replace(procedure, data=replace(data, divisor=divisors[start]))
        some = {name: x[rows] for name, x in paths.items()}
        fit = procedure.run(some, outcomes[start if singly else rows])
        pivots = [fit.pivot(Sum(fit.params @ x, x)) for x in weights]
        found.append(
            [[x.value, x.std_err, *replace(x, relative=False).interval(0.05)] for x in pivots]
        )
    return np.concatenate(found, axis=-1).transpose(1, 2, 0)


@dataclass
class Measures:
    bias: float  # as a share of the effect
    bias_error: float  # its Monte Carlo standard error
    coverage: float
    width: float  # the root mean square of the standard errors, over the standard deviation
    width_error: float  # the Monte Carlo standard error of its log
    draws: int  # that had an interval

    def has_width(self, low, high):
        """Return whether the width lies in this range, up to three Monte Carlo errors."""
        return (
            low <= self.width * np.exp(3 * self.width_error)
            and self.width * np.exp(-3 * self.width_error) <= high
        )

    def __str__(self):
        return f"{self.bias:.1%} ({self.bias_error:.1%}),{self.coverage:.3f},{self.width:.2f}"


def judge(estimates, std_errs, low, high, truth):
    """Return the bias, coverage and width of these experiments' intervals."""
    kept = ~np.isnan(std_errs)
    errors, std_errs = (estimates - truth)[kept], std_errs[kept]
    claimed, true, root = std_errs**2, (errors - errors.mean()) ** 2, np.sqrt(kept.sum())
    return Measures(
        errors.mean() / (truth or 1),
        errors.std() / root / abs(truth or 1),
        np.mean(((low <= truth) & (truth <= high))[kept]),
        np.sqrt(claimed.mean() / true.mean()),
        np.std(claimed / claimed.mean() - true / true.mean()) / root / 2,
        kept.sum(),
    )
