"""What the results of every estimator can tell."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats.contrast import ContrastResults

from ..arrays import FloatArray
from ..errors import Refused, flag, show, show_all, warn
from ..fit.effects import Effects
from ..fit.intervals import Contrasts, Estimate, sup_t_critical
from ..fit.run import Procedure
from ..formula.problem import Problem
from ..inference.randomization import RandomizationTest, randomization_test
from .render import Summary
from .state import ResultsState, Saving
from .summary import controls_block, effects_block, estimate_frame, joint_sentence, running_sums
from .totals import ModeratedTotals, plot_lags, plot_over, total_effect


class EffectResults(Saving):
    """The effects of a fit: tables, totals, tests and plots."""

    _state: ResultsState

    @property
    def _problem(self) -> Problem:
        return self._state.need_source().problem

    @property
    def _procedure(self) -> Procedure:
        return self._state.need_source().procedure

    def _scale(self, relative: Any = False, per: Any = None, received: Any = None) -> Effects:
        """Return the effects on a scale, and raise any doubt about it."""
        effects = self._state.effects(relative, per, received)
        for message in effects.warnings:
            warn(message)
        return effects

    def _redrawing(self, relative: Any, per: Any, received: Any) -> Procedure:
        """Return the estimator and covariance that redrawn paths take on this scale.

        What would have been received on another path is unknown. But if receiving treatment does
        nothing, neither does assignment, so the effect of assignment is what is tested.
        """
        source = self._state.need_source()
        if received is not None:
            source.problem.treatment_given(received)
        if source.on_scale(flag(relative, "relative"), per) is source.procedure:
            return source.procedure
        return self._state.procedure(self._scale(relative, per))  # It refuses a fit with no root.

    @property
    def _effects(self) -> tuple[FloatArray, FloatArray]:
        fit, places = self._state.estimates, self._state.parameters.effects
        return fit.params[places], fit.cov[places[:, None], places]

    def remove_data(self) -> None:
        """Forget every row of data. Summaries, tests, totals and plots of the effects remain."""
        self._state = self._state.without_data()

    def summary_frame(
        self, alpha: float = 0.05, *, relative: bool = False, per: Any = None, received: Any = None
    ) -> pd.DataFrame:
        """Return the effects as a table.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`.
        relative, per, received : optional
            The scale, as for `total_effect`.

        Returns
        -------
        DataFrame
            Columns effect, std_err, statistic, pvalue, ci_lower and ci_upper. No controls.
        """
        effects = self._scale(relative, per, received)
        return estimate_frame(effects, effects.columns(), effects.parameters.effect_names, alpha)

    def total_effect(
        self,
        *,
        term: Any = None,
        versus: Any = None,
        at: Mapping[str, Any] | None = None,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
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
        versus : str, optional
            Another arm, with which to compare `term` in place of the control.
        at : dict, optional
            Values of the variables that moderators are made of, such as ``{"day": 14}``. Each
            holds at every lag, and other moderators are averaged. It needs the fit's data, and
            gives no ``baseline``.
        relative : bool
            Give m1 / m0 - 1, where m1 is the mean outcome with treatment on whenever possible and
            m0 that with it always off. The lags' effects multiply, and the interval is uneven.
        per : str or array_like, optional
            Give the effect on sum(outcome) / sum(per), where treatment may move both.
        received : str or array_like, optional
            The treatment that was really given, where that was not always the one assigned. Give
            the effect of receiving it, in the periods in which assignment decided that. Assignment
            must act on the outcome only through what was received.

        Returns
        -------
        Estimate
        """
        return total_effect(self._state, self._scale(relative, per, received), term, versus, at)

    def cumulative_effects(
        self,
        alpha: float = 0.05,
        *,
        term: Any = None,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
    ) -> pd.DataFrame:
        """Return the running sums of the main effects; the last is the total effect.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        term, relative, per, received : optional
            As for `total_effect`.

        Returns
        -------
        DataFrame
            With the columns of `summary_frame`, and a row for each lag.
        """
        effects = self._scale(relative, per, received)
        return running_sums(effects, effects.parameters.curve(term), alpha)[0]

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
        effects = self._state.effects()
        critical = sup_t_critical(effects.cov, effects.reference, alpha)
        each = alpha if np.isnan(critical) else float(effects.reference.pvalue(critical))
        low, high = effects.pivots(effects.columns()).interval(each)
        return pd.DataFrame(
            {"ci_lower": low, "ci_upper": high}, index=self._state.parameters.effect_names
        )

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
        effects = self._state.effects()
        return effects.wald_test(np.eye(len(effects.params))[effects.parameters.select(lags, term)])

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one by one, as in ``t_test("Z.L0 + Z.L1 = 0")``."""
        rows, values = self._restrictions(r_matrix)
        return Contrasts(self._state.with_controls.linear(rows), values[:, 0])

    def check_design(self) -> pd.DataFrame:
        """Test the observed treatment against the design that was declared.

        It also tests for an effect before its flip, after the last lag or on other units, and for
        rows that were lost or selected by treatment.

        Returns
        -------
        DataFrame
            One row for each check, with ``pvalue`` and ``passed``. A check fails, and `fit`
            warns, below 0.01 for an effect after the last lag, 0.001 for one before the flip or on
            other units, and 0.0001 for the rest.
        """
        checks = self._state.need_source().checks
        pvalues = pd.Series({check.name: check.pvalue for check in checks})
        return pd.DataFrame({"pvalue": pvalues, "passed": pvalues >= [x.level for x in checks]})

    def randomization_test(
        self,
        lags: Any = None,
        *,
        term: Any = None,
        statistic: str = "wald",
        alternative: str = "two-sided",
        relative: bool = False,
        per: Any = None,
        received: Any = None,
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
        statistic : {"wald", "total", "score", "difference"}
            "wald" and "total" are studentized with the fit's covariance. "score" is much
            faster, and tests only the sharp null. So does "difference", the plain difference in
            means of the fitted rows; in a panel, the mean of the units' own.
        alternative : {"two-sided", "greater", "less"}
            One side needs ``statistic="total"`` or ``"difference"``.
        relative, per, received : optional
            The scale, as for `total_effect`.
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
            self._redrawing(relative, per, received),
            lags,
            term,
            statistic,
            alternative,
            n_resamples,
            rng,
            n_jobs,
        )

    def _restrictions(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        names = self._state.parameters.names
        try:
            found = DesignInfo(list(names)).linear_constraint(r_matrix)
        except (PatsyError, ValueError) as error:
            raise Refused(
                f"The hypothesis {show(r_matrix)} cannot be read. The parameters are "
                f"{show_all(names, 20)}.\n{error}"
            ) from None
        return found.coefs, found.constants

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        *,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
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
        relative, per, received : optional
            The scale, as for `total_effect`. The controls are then left out.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        found, effects = self._state, self._scale(relative, per, received)
        parameters, outcome = found.parameters, yname or effects.outcome
        names = parameters.names if xname is None else [str(name) for name in xname]
        if len(names) != len(parameters.names):
            raise Refused(f"xname must hold {len(parameters.names)} names; got {show(xname)}.")
        blocks = [effects_block(effects, outcome, names, alpha, joint_sentence(effects))]
        if len(parameters.controls) and not (slim or relative or effects.scale.own_equation):
            blocks.append(controls_block(found.with_controls, names, alpha))
        treatments = dict.fromkeys(span.treatment for spans in parameters.spans for span in spans)
        title = title or f"Effect of {' and '.join(treatments)} on {outcome}"
        notes = [f"Warning: {text}" for text in found.warnings]
        notes += [f"Note: {text}" for text in self._state.report.notes]
        facts = found.report.facts
        if effects.fit is not None and effects.fit.data.n < self._problem.data.n:
            unused = self._problem.data.n - effects.fit.data.n
            facts += (
                ("Scale", f"leaves out {unused:,} more rows, in which no lag was randomized"),
            )
        return Summary(title, facts, blocks, notes)

    def plot_effects(
        self,
        cumulative: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        over: str | None = None,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
    ) -> Any:
        """Plot the effects against the time since treatment, or the total against a moderator.

        Moderators are held at their mean. Interactions stand to the right of the lags.

        Parameters
        ----------
        cumulative : bool
            Plot the running sums, which end in the total effect.
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        ax : matplotlib.axes.Axes, optional
        over : str, optional
            A variable that moderators are made of. Plot ``total_effect(at={over: value})`` over
            its range: a line with its band, or a point for each level.
        relative, per, received : optional
            The scale, as for `total_effect`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects = self._scale(relative, per, received)
        if over is None:
            return plot_lags(effects, cumulative, alpha, ax)
        if cumulative or not isinstance(over, str):
            raise Refused(
                f"over= takes one variable's name, and no cumulative=; got {show(over)} and "
                f"cumulative={show(cumulative)}."
            )
        return plot_over(ModeratedTotals(self._state, effects), over, alpha, ax)


class EstimatorResults(EffectResults):
    """The results of one of ``tsx.estimators``. Its parameters are the effects alone."""

    def __init__(self, state: ResultsState, nobs: float) -> None:
        self._state = state
        self.cov_type = state.estimates.cov_type
        self.nobs = float(nobs)

    @property
    def params(self) -> pd.Series:
        """The effects."""
        return self.summary_frame()["effect"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["std_err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """Their test statistics."""
        return self.summary_frame()["statistic"].rename(None)

    @property
    def model(self) -> Any:
        """The names of the outcome and the effects, where ``summary_col`` looks for them."""
        info = self._state.parameters
        return SimpleNamespace(endog_names=info.outcome, exog_names=info.effect_names)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self.summary_frame()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ends of each effect's 1 - `alpha` interval."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the effects."""
        names = self._state.parameters.effect_names
        return pd.DataFrame(self._effects[1], names, names)

    def __copy__(self) -> EstimatorResults:
        return EstimatorResults(self._state, self.nobs)

    def __deepcopy__(self, memo: Any) -> EstimatorResults:
        return EstimatorResults(
            replace(self._state, estimates=copy.deepcopy(self._state.estimates)), self.nobs
        )
