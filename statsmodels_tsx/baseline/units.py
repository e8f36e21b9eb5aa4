"""The second step: what the other units did in the same period."""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from .layout import SAMPLE, Layout, divide

# The experiment is cut into this many stretches, each with its own weights for the other units.
FOLDS = 5
# Units share at most one factor for this many periods.
PERIODS_PER_FACTOR = 12
# Ridge penalties to choose from, in multiples of units / periods.
PENALTIES = (0.25, 1.0, 4.0, 16.0, 64.0)
# Added to each unit's variance, as a share of the mean one. Without it a tiny unit can get a huge
# weight, which multiplies any error in the effect that was taken out of that unit.
FLOOR = 0.05


class Units:
    """A ridge regression of each unit on the others in the same period.

    With Z the scaled residuals and P = (Z Z' + penalty I)^-1, the residuals of all these
    regressions at once are P z / diag(P). With Z Z' = V diag(values) V', P is proportional to
    I - V diag(values / (values + penalty)) V', of which the leading columns of V are kept.

    Many units can rebuild any series. So the weights for a stretch of periods come from the other
    stretches, and the factors are few: centring ties each stretch to the rest.
    """

    def __init__(self, layout: Layout, r: FloatArray) -> None:
        units, periods = r.shape
        self.present = layout.present
        squares = np.einsum("nt,nt->n", r, r)[:, None]
        self.size = np.sqrt(squares + FLOOR * squares.mean() + np.finfo(float).tiny)
        z = r / self.size
        edges = np.unique([0, *np.linspace(layout.history, periods, FOLDS + 1).astype(int)])
        penalties = np.array(PENALTIES)[:, None] * units / periods
        top = slice(-max(periods // PERIODS_PER_FACTOR, 1), None)
        gram = z @ z.T if units <= periods else None
        errors, fits = np.zeros(len(penalties) + 1), []
        for held in map(slice, edges, edges[1:]):
            if gram is None:
                train = np.delete(z, held, 1)
                values, vectors = np.linalg.eigh(train.T @ train)
                vectors = divide(train @ vectors[:, top], np.sqrt(values[top].clip(0)))
            else:
                values, vectors = np.linalg.eigh(gram - z[:, held] @ z[:, held].T)
                vectors = vectors[:, top]
            shrink = values[top] / (values[top] + penalties)
            diagonal = 1 - shrink @ (vectors * vectors).T
            fits.append((held, vectors, shrink, diagonal))
            if held.start >= layout.history:
                some = np.s_[:, held.start : held.stop : 1 + r.size // SAMPLE]
                test, weight = z[some], self.size * self.present[some]
                left = test - vectors @ (shrink[..., None] * (vectors.T @ test))
                errors[:-1] += ((left / diagonal[..., None] * weight) ** 2).sum((1, 2))
                errors[-1] += ((test * weight) ** 2).sum()
        # The last candidate is to leave the other units out.
        best = int(errors.argmin())
        self.folds = [
            (held, vectors * self.size, shrink[best, :, None] * (vectors / self.size).T, d[best])
            for held, vectors, shrink, d in (fits if errors[best] < errors[-1] else [])
        ]

    def remove(self, r: FloatArray) -> FloatArray:
        """Return r less what the other units predict."""
        if not self.folds:
            return r
        rest = np.empty_like(r)
        for held, loadings, scores, diagonal in self.folds:
            part = r[..., held]
            np.divide(part - loadings @ (scores @ part), diagonal[:, None], out=rest[..., held])
        rest *= self.present
        return rest
