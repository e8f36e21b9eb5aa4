"""What the results of every estimator can tell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats.contrast import ContrastResults

from ..arrays import FloatArray
from ..diagnostics.assignment import THRESHOLD, design_checks
from ..effects.parameters import ImpulseResponse
from ..errors import flag, show, show_all
from ..estimation.distributions import sup_t_critical
from ..estimation.fit import Procedure
from ..formula.problem import Problem
from ..inference.randomization import RandomizationTest, randomization_test
from ..inference.totals import Estimate, estimate, scaled_total
from ..plots import Points, draw_effects
from .render import Summary
from .report import explain_total
from .saving import Saving
from .state import ResultsState
from .summary import controls_block, effects_block, estimate_frame, format_pvalue


class EffectResults(Saving):
    """The effects of a fit: tables, totals, tests and plots."""

    _state: ResultsState

    @property
    def _problem(self) -> Problem:
        return self._state.need_source().problem

    @property
    def _procedure(self) -> Procedure:
        return self._state.need_source().procedure

    @cached_property
    def _select(self) -> FloatArray:
        parameters = self._state.parameters
        return np.eye(len(parameters.names))[parameters.effects]

    @property
    def _effects(self) -> tuple[FloatArray, FloatArray]:
        fit, places = self._state.fit, self._state.parameters.effects
        return fit.params[places], fit.cov[places[:, None], places]

    def remove_data(self) -> None:
        """Forget every row of data. Summaries, tests, totals and plots of the effects remain."""
        self._state = self._state.without_data()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a table.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`.

        Returns
        -------
        DataFrame
            Columns effect, std_err, statistic, pvalue, ci_lower and ci_upper. No controls.
        """
        found = self._state
        return estimate_frame(self._select, found.fit, found.parameters.effect_names, alpha)

    def total_effect(
        self, *, term: Any = None, relative: bool = False, per: Any = None
    ) -> Estimate:
        """Return the sum of the main effects over all lags.

        It equals always on minus always off if carryover ends by the last lag and effects add
        up. Otherwise it can err either way, and depends on p. Interactions are not summed, and
        moderators are held at their mean.

        Parameters
        ----------
        term : str, optional
            The treatment or arm, if there are several. With spillover, the default is the
            effect of treating everyone: ``"Z"`` and ``"Z.spill"`` give its two parts.
        relative : bool
            Give m1 / m0 - 1, where m0 and m1 are the mean outcome always off and always on.
        per : str or array_like, optional
            Give the effect on sum(outcome) / sum(per), where treatment may move both.

        Returns
        -------
        Estimate
        """
        found = self._state
        curve, (params, cov) = found.parameters.curve(term), self._effects
        weights, meaning = curve.total(), explain_total(curve)
        mean_exposure, means = (
            self._state.levels.mean_exposure[curve.treatment],
            [self._state.levels.mean],
        )
        if not flag(relative, "relative") and per is None:
            baseline = np.nan if curve.weighted else means[0] - mean_exposure @ params
            return estimate(
                weights @ params, weights, cov, baseline, curve, found.fit.reference, meaning
            )
        names = [found.parameters.outcome]
        if per is not None:
            divisor = self._problem.other_outcome(per, "per")
            params, cov = self._with_outcome(divisor)
            means.append(float(divisor[self._problem.data.rows].mean()))
            names.append(per if isinstance(per, str) else "per")
        effect, gradient, baseline = scaled_total(
            curve, mean_exposure, means, params, cov, names, relative
        )
        scale = f"The effect on {' per '.join(names)}{', as a share of the baseline' * relative}."
        if relative and baseline < 0:
            scale += " The baseline is negative, so a rise is a negative share."
        return estimate(
            effect, gradient, cov, baseline, curve, found.fit.reference, f"{scale} {meaning}"
        )

    def _with_outcome(self, outcome: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the effects on the fit's outcome and on this one, and their joint covariance."""
        raise NotImplementedError("per= is given by the main fit alone. Use tsx.ols.")

    def cumulative_effects(self, alpha: float = 0.05, *, term: Any = None) -> pd.DataFrame:
        """Return the running sums of the main effects; the last is the total effect.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        term : str, optional
            As for `total_effect`.

        Returns
        -------
        DataFrame
            With the columns of `summary_frame`, and a row for each lag.
        """
        return self._running(self._state.parameters.curve(term), alpha)[0]

    def _running(self, curve: ImpulseResponse, alpha: float) -> tuple[pd.DataFrame, list[int]]:
        curve.total()
        ends = {step.last: i for i, step in enumerate(curve.steps)}
        names = [" + ".join(x.name for x in curve.steps if x.last == last) for last in ends]
        weights = np.cumsum(curve.matrix, axis=0)[list(ends.values())] @ self._select
        return estimate_frame(weights, self._state.fit, names, alpha), list(ends)

    def conf_band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals that cover all the effects at once (sup-t).

        Parameters
        ----------
        alpha : float
            The chance that any of them misses.

        Returns
        -------
        DataFrame
            Columns ci_lower and ci_upper. Every call gives the same values.
        """
        params, cov = self._effects
        half = sup_t_critical(cov, self._state.fit.reference, alpha) * np.sqrt(cov.diagonal())
        ends = {"ci_lower": params - half, "ci_upper": params + half}
        return pd.DataFrame(ends, index=self._state.parameters.effect_names)

    def joint_test(self, lags: Any = None, *, term: Any = None) -> ContrastResults:
        """Test that all the effects are zero, or all those that involve some lags.

        Parameters
        ----------
        lags : list of int, optional
            The lags to test. Their interactions and moderated columns are tested with them.
        term : str, optional
            The treatment or arm to test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        rows = self._select[self._state.parameters.select(lags, term)]
        return self._wald(rows, np.zeros(len(rows)), self._state.fit.reference.use_t)

    def check_design(self) -> pd.DataFrame:
        """Test the observed treatment against the design that was declared.

        Returns
        -------
        DataFrame
            One row for each check, with ``pvalue`` and ``passed``. A check fails below 0.0001,
            and `fit` then warns.
        """
        checks = design_checks(self._problem.data)
        pvalues = pd.Series({check.name: check.finding.pvalue for check in checks})
        return pd.DataFrame({"pvalue": pvalues, "passed": pvalues >= THRESHOLD})

    def randomization_test(
        self,
        lags: Any = None,
        *,
        term: Any = None,
        statistic: str = "wald",
        alternative: str = "two-sided",
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> RandomizationTest:
        """Test for no effect by redrawing the whole path of treatment from the design.

        The outcome and the controls stay fixed, and every effect column is rebuilt. The test is
        exact for the sharp null of no effect at all. With a studentized statistic it also holds,
        in large samples, for the null that the chosen effects are zero on average.
        p = (1 + draws at least as extreme) / (1 + draws).

        Parameters
        ----------
        lags : list of int, optional
            The lags to test; by default all.
        term : str, optional
            The treatment or arm to test. Other treatments then stay as observed.
        statistic : {"wald", "total", "score"}
            "wald" and "total" are studentized with the fit's covariance. "score" is much
            faster, and tests only the sharp null.
        alternative : {"two-sided", "greater", "less"}
            One side needs ``statistic="total"``.
        n_resamples : int
            If there are no more paths than this, all are enumerated. Paths that `fit` would
            refuse are discarded.
        rng : int or numpy.random.Generator, optional
            One seed gives one answer, whatever `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers.

        Returns
        -------
        RandomizationTest
            With ``statistic``, ``pvalue``, ``null_distribution``, ``mc_error``, ``exact`` and
            ``plot()``.
        """
        return randomization_test(
            self._procedure, lags, term, statistic, alternative, n_resamples, rng, n_jobs
        )

    def _wald(
        self, rows: FloatArray, values: FloatArray, use_f: bool, q: Any = None
    ) -> ContrastResults:
        fit = self._state.fit
        return fit.reference.wald_test(
            rows @ fit.params - values, rows @ fit.cov @ rows.T, use_f, q
        )

    def _restrictions(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        names = self._state.parameters.names
        try:
            found = DesignInfo(list(names)).linear_constraint(r_matrix)
        except (PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis {show(r_matrix)} cannot be read. The parameters are "
                f"{show_all(names, 20)}.\n{error}"
            ) from None
        return found.coefs, found.constants

    def _joint_sentence(self) -> str:
        try:
            test = self.joint_test()
        except ValueError:
            return (
                "Joint test of no effect: too few flips for so many effects. Use "
                "randomization_test()."
            )
        q, pvalue = len(self._select), format_pvalue(float(test.pvalue)).replace("<", "< ")
        name = f"F({q}, {test.df_denom:.1f})" if test.distribution == "F" else f"chi2({q})"
        equals = "" if pvalue.startswith("<") else "= "
        return f"Joint test of no effect: {name} = {test.statistic:.4g}, p {equals}{pvalue}."

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """Summarize what the treatment did, and how sure that is.

        Parameters
        ----------
        yname : str, optional
            A name for the outcome.
        xname : list of str, optional
            A name for each parameter.
        title : str, optional
        alpha : float
            The intervals have level 1 - `alpha`.
        slim : bool
            Leave the controls out.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        found = self._state
        parameters = replace(found.parameters, outcome=yname or found.parameters.outcome)
        names = parameters.names if xname is None else [str(name) for name in xname]
        if len(names) != len(parameters.names):
            raise ValueError(f"xname must hold {len(parameters.names)} names; got {show(xname)}.")
        blocks = [effects_block(parameters, found.fit, names, alpha, self._joint_sentence())]
        if len(parameters.controls) and not slim:
            blocks.append(controls_block(parameters, found.fit, names, alpha))
        treatments = dict.fromkeys(span.treatment for spans in parameters.spans for span in spans)
        title = title or f"Effect of {' and '.join(treatments)} on {parameters.outcome}"
        notes = [f"Warning: {text}" for text in found.warnings]
        notes += [f"Note: {text}" for text in self._state.report.notes]
        return Summary(title, self._state.report.facts, blocks, notes)

    def plot_effects(self, cumulative: bool = False, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the effects against the time since treatment.

        Moderators are held at their mean. Interactions stand to the right of the lags.

        Parameters
        ----------
        cumulative : bool
            Plot the running sums, which end in the total effect.
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        parameters, fit = self._state.parameters, self._state.fit

        def points(label: str, first: Any, last: Any, frame: pd.DataFrame) -> Points:
            ends = frame[["effect", "ci_lower", "ci_upper"]].to_numpy().T
            return Points(label, np.array(first), np.array(last), *ends)

        curves, others = [], []
        for curve in parameters.curves or ([parameters.curve(None)] if cumulative else []):
            if cumulative:
                frame, last = self._running(curve, alpha)
                curves.append(points(curve.term, last, last, frame))
            else:
                first, last = [x.first for x in curve.steps], [x.last for x in curve.steps]
                frame = estimate_frame(
                    curve.matrix @ self._select, fit, list(map(str, last)), alpha
                )
                curves.append(points(curve.term, first, last, frame))
        if not cumulative:
            frame = self.summary_frame(alpha)
            joint = [j for j, spans in enumerate(parameters.spans) if len(spans) > 1]
            others = [points(frame.index[j], [0], [0], frame.iloc[[j]]) for j in joint]
        amount, unit = parameters.clock.unit
        what = "Cumulative effect" if cumulative else "Effect"
        of = f" of {curves[0].label}" if len(curves) == 1 else "s"
        labels = {
            "xlabel": f"{unit.capitalize()}s after treatment" if curves else "Interaction",
            "ylabel": f"{what} on {parameters.outcome}",
            "title": f"{what}{of}, with {100 * (1 - alpha):.4g}% intervals",
        }
        return draw_effects(curves, others, amount, labels, ax)
