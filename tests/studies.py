"""Simulation studies of coverage: fixed potential outcomes, redrawn treatment, known truth.

The tests run each with few draws. ``python tests/studies.py`` prints the manual's table.
"""

import functools
import itertools
import sys
from dataclasses import dataclass, field

import numpy as np
from batched import fit_many, judge
from scipy import stats
from scipy.signal import lfilter
from support import past, quiet, real_data, varying_p

import statsmodels_tsx as tsx


@dataclass
class Study:
    formula: str
    draw: object  # from a generator to the data
    truth: dict  # parameter name, or "total", to its estimand
    options: dict = field(default_factory=dict)
    estimator: object = tsx.ols
    cov_type: str = "design"

    @property
    def batched(self):
        """False if each experiment has its own p or controls, and so needs its own fit."""
        adaptive = isinstance(self.options.get("design"), tsx.Adaptive)
        return not adaptive and self.estimator is not tsx.estimators.local_projections

    def fit(self, rng):
        return self.fit_to(self.draw(rng))

    def fit_to(self, data):
        with quiet():
            return self.estimator(self.formula, data, **self.options).fit(self.cov_type)

    def effects(self, experiments):
        """Return the estimates, standard errors and intervals' ends, by experiment and effect."""
        if len(experiments) > 1 and not self.batched:
            return np.concatenate([self.effects([x]) for x in experiments], axis=1)
        res = self.fit_to(experiments[0])
        info, paths = res._state.parameters, {}
        rows = dict(zip(info.effect_names, np.eye(len(info.effects)), strict=True))
        weights = [info.curve(None).total() if x == "total" else rows[x] for x in self.truth]
        for name in experiments[0].keys() & {"Z", "W", "D"}:
            path = np.array([x[name] for x in experiments])
            paths[name] = np.searchsorted([*"abc"], path) if path.dtype.kind == "U" else path
        outcomes = np.array([x["Y"] for x in experiments])
        singly = self.estimator in (
            tsx.estimators.horvitz_thompson,
            tsx.estimators.method_of_moments,
        )
        return fit_many(res._procedure, paths, outcomes, np.array(weights), singly=singly)

    def measure(self, rng, draws):
        """Return the measures of each entry of `truth`."""
        found = self.effects([self.draw(rng) for _ in range(draws)])
        return {name: judge(*found[..., i], x) for i, (name, x) in enumerate(self.truth.items())}


def noise(n, rho=0.5, shape=()):
    return lfilter([1], [1, -rho], np.random.default_rng(99).normal(size=(*shape, n)))


def flip(rng, p):
    return (rng.random(np.shape(p)) < p).astype(int)


def by_row(outcome, chances, contrast, K):
    """Enumerate the arms at lags 0..K, and return a contrast's effect in each fitted row.

    `contrast` maps a lag to its weight on each arm; the other lags are averaged over.
    """
    total = 0
    for arms in itertools.product(range(len(chances)), repeat=K + 1):
        weights = [
            contrast[k][a] if k in contrast else past(chances[a], k) for k, a in enumerate(arms)
        ]
        total = total + outcome(*arms) * np.prod(np.broadcast_arrays(*weights), axis=0)
    return total[K:]


def _setting(n):
    t = np.arange(n)
    return varying_p(n), 1 + 0.5 * np.sin(t / 11), noise(n) + np.sin(t / 4)


def _binary(n, formula, effects, extra=None, **more):
    p, size, base = _setting(n)

    def outcome(z0, z1, z2):
        return base + size * np.exp(0.4 * z0 + 0.3 * z1 + 0.2 * z2 + 0.3 * z0 * z1 * z2)

    def draw(rng):
        z = flip(rng, p)
        return {"Y": outcome(z, past(z, 1), past(z, 2)), "Z": z, **(extra or {})}

    truth = effects(lambda *lags: by_row(outcome, [1 - p, p], dict.fromkeys(lags, (-1, 1)), 2))
    return Study(formula, draw, truth, {"p": p}, **more)


def _main_effects(tau):
    truth = {f"Z.L{k}": tau(k).mean() for k in range(3)}
    return {**truth, "total": sum(truth.values())}


def plain_lags(n=500, **more):
    return _binary(n, "Y ~ lags(Z, 2)", _main_effects, **more)


def interactions(n=500):
    def effects(tau):
        sets = [(0, 1), (1, 2), (0, 2), (0, 1, 2)]
        return _main_effects(tau) | {":".join(f"Z.L{k}" for k in x): tau(*x).mean() for x in sets}

    return _binary(n, "Y ~ lags(Z, 2, order=3)", effects)


def weights_h(n=500):
    h = 1 + 0.8 * np.sin(np.arange(n) / 11)

    def effects(tau):
        return {f"Z.L{k}": (past(h, k)[2:] * tau(k)).mean() for k in range(3)}

    return _binary(n, "Y ~ lags(Z, 2, h=h)", effects, {"h": h})


def _moderated(n, term, values, basis, suffixes):
    def effects(tau):
        fits = [np.linalg.lstsq(basis[2:], tau(k), rcond=None)[0] for k in range(3)]
        truth = {f"Z.L{k}{s}": fits[k][i] for k in range(3) for i, s in enumerate(suffixes)}
        return {**truth, "total": _main_effects(tau)["total"]}

    return _binary(n, f"Y ~ lags(Z, 2) * {term}", effects, {term: values})


def numeric_moderator(n=500):
    x = np.sin(np.arange(n) / 11) + 2 * varying_p(n)
    return _moderated(n, "x", x, np.column_stack([np.ones(n), x]), ["", ":x"])


def categorical_moderator(n=500):
    g = np.array([*"abc"])[np.digitize(np.sin(np.arange(n) / 11), [-0.5, 0.5])]
    basis = np.column_stack([np.ones(n), g == "b", g == "c"])
    return _moderated(n, "g", g, basis, ["", ":g[T.b]", ":g[T.c]"])


def _exposure(n, g, spelt, name):
    p, size, base = _setting(n)

    def draw(rng):
        z = flip(rng, p)
        exposed = g([past(z, k) for k in (1, 2, 3)])
        return {"Y": base + size * exposed * (1 + z), "Z": z, "rising": g}

    truth = {f"Z.{name}.L1_3": (size * (1 + p))[3:].mean()}
    return Study(f"Y ~ ztilde(Z) + expo(Z, 1, 3, {spelt})", draw, truth, {"p": p})


def exposure_all(n=500):
    return _exposure(n, lambda b: b[0] * b[1] * b[2], "'all'", "all")


def exposure_any(n=500):
    return _exposure(n, lambda b: sum(b) > 0, "'any'", "any")


def exposure_majority(n=500):
    return _exposure(n, lambda b: sum(b) > 1, "'majority'", "majority")


def exposure_function(n=500):
    def rising(block):
        return block[0] * (1 - block[1] * block[2])

    return _exposure(n, rising, "rising", "rising")


def doses(n=500):
    p, size, base = _setting(n)
    mean, var = 2 * p, p

    def draw(rng):
        d = rng.normal(mean, np.sqrt(var))
        return {"Y": base + size * np.sin(d) + d * past(d, 1), "D": d, "m": mean, "v": var}

    # For normal doses the weighted slope is the mean derivative (Stein's lemma).
    now = size * np.cos(mean) * np.exp(-var / 2) + past(mean, 1)
    return Study(
        "Y ~ lags(D, 1, mean=m, var=v)", draw, {"D.L0": now[1:].mean(), "D.L1": mean[1:].mean()}
    )


def uniform_doses(n=500):
    _, size, base = _setting(n)
    design = tsx.Continuous(stats.uniform(0, 2))

    def draw(rng):
        d = rng.uniform(0, 2, n)
        return {"Y": base + size * d**3, "D": d}

    slope = (16 / 5 - 2) / (1 / 3)  # Cov(D, D^3) / Var D
    return Study(
        "Y ~ lags(D, 1)", draw, {"D.L0": slope * size[1:].mean(), "D.L1": 0}, {"design": design}
    )


def three_arms(n=500):
    p, size, base = _setting(n)
    chances = np.array([1 - 0.6 * p - 0.3, 0.6 * p, np.full(n, 0.3)])

    def outcome(z0, z1):
        return base + size * np.exp(0.4 * z0 - 0.3 * (z1 == 1) + 0.2 * z0 * (z1 == 2))

    def draw(rng):
        z = (rng.random(n) > np.cumsum(chances, axis=0)).sum(axis=0)
        return {"Y": outcome(z, past(z, 1)), "Z": np.array([*"abc"])[z]}

    arms = {"b": (-1, 1, 0), "c": (-1, 0, 1)}
    truth = {
        f"Z[T.{arm}].L{k}": by_row(outcome, chances, {k: weights}, 1).mean()
        for arm, weights in arms.items()
        for k in (0, 1)
    }
    return Study("Y ~ lags(Z, 1)", draw, truth, {"p": {"a": None, "b": chances[1], "c": 0.3}})


def two_treatments(n=500):
    p, size, base = _setting(n)

    def draw(rng):
        z, w = flip(rng, p), flip(rng, np.full(n, 0.4))
        return {"Y": base + size * z * (1 + past(w, 1)), "Z": z, "W": w}

    truth = {"Z.L0": 1.4 * size, "W.L0": 0 * size, "W.L1": size * p, "Z.L0:W.L1": size}
    formula = "Y ~ ztilde(Z) * lags(W, 1, p=0.4)"
    return Study(formula, draw, {k: v[1:].mean() for k, v in truth.items()}, {"p": p})


def adaptive(n=500):
    _, size, base = _setting(n)
    # Each p follows the part of the last outcome that its own flip decided.
    after = np.where(np.array([base, base + size]) > 0.5, 0.65, 0.35)

    def draw(rng):
        z, p, uniform = np.zeros(n, dtype=int), np.full(n, 0.5), rng.random(n)
        for t in range(n):
            p[t] = after[z[t - 1], t - 1] if t else 0.5
            z[t] = uniform[t] < p[t]
        return {"Y": base + size * z * (1 + past(z, 1)), "Z": z, "p": p}

    on = np.full(n, 0.5)
    for t in range(1, n):
        on[t] = after[:, t - 1] @ [1 - on[t - 1], on[t - 1]]
    now, later = size[1:] * (1 + on[:-1]), size[1:] * (2 * after[1, :-1] - after[0, :-1])
    truth = {"Z.L0": now.mean(), "Z.L1": later.mean()}
    return Study("Y ~ lags(Z, 1)", draw, truth, {"design": tsx.Adaptive("p")})


def availability(n=500):
    p, size, base = _setting(n)
    p = np.where(np.arange(n) % 5 == 0, 0, np.where(np.arange(n) % 17 == 0, 1, p))
    live = (p > 0) & (p < 1)

    def draw(rng):
        z = flip(rng, p)
        return {"Y": base + size * z * (1 + past(z, 1)), "Z": z}

    truth = {"Z.L0": (size * (1 + past(p, 1)))[1:][live[1:]], "Z.L1": (size * p)[1:][live[:-1]]}
    return Study("Y ~ lags(Z, 1)", draw, {k: v.mean() for k, v in truth.items()}, {"p": p})


TERMS = [
    plain_lags,
    interactions,
    weights_h,
    numeric_moderator,
    categorical_moderator,
    exposure_all,
    exposure_any,
    exposure_majority,
    exposure_function,
    doses,
    uniform_doses,
    three_arms,
    two_treatments,
    adaptive,
    availability,
]


def redraws(design, n, units=1):
    """Return a function from a generator to its next path, for a design with independent units.

    A call of ``draw`` costs a quarter of a fit, so one call draws a hundred experiments' units.
    """

    @functools.lru_cache(1)
    def paths(rng):
        while True:
            yield from design.draw(n, units=100 * units, rng=rng).reshape(100, units, n)

    return lambda rng: next(paths(rng))


def _series(beta, shocks, K, design=None, phi=0.0, **more):
    """Return a study of Y_t = sum_k beta_k Z_(t-k) + phi Y_(t-1) + shock_t."""
    design, poles = design or tsx.Bernoulli(0.5), [1, -phi]
    base, path = lfilter([1], poles, shocks), redraws(design, len(shocks))

    def draw(rng):
        (z,) = path(rng)
        return {"Y": base + lfilter(beta, poles, z), "Z": z}

    effects = lfilter(beta, poles, np.arange(K + 1) == 0)
    truth = {**{f"Z.L{k}": x for k, x in enumerate(effects)}, "total": effects.sum()}
    return Study(f"Y ~ lags(Z, {K})", draw, truth, {"design": design}, **more)


def paper_simulation_100():
    return _series([0.5], noise(100, 0), 5, phi=0.5)


def bike_share():
    history = real_data("bikeshare_hourly.csv").query("150 <= day <= 163").bikers
    return _series(20 * 0.5 ** np.arange(6), history, 5)


def _linear(beta, base, draw_path, formula=None, options=None, **more):
    unit, time = (x.ravel() for x in np.indices(base.shape))

    def draw(rng):
        z = draw_path(rng).reshape(base.shape)
        y = base + sum(b * past(z, k) for k, b in enumerate(beta))
        return {"Y": y.ravel(), "Z": z.ravel(), "u": unit, "t": time, "region": unit // 4}

    truth = {**{f"Z.L{k}": b for k, b in enumerate(beta)}, "total": sum(beta)}
    options = {"time": "t", "unit": "u", **options}
    return Study(formula or f"Y ~ lags(Z, {len(beta) - 1})", draw, truth, options, **more)


def _held(design, windows, length, beta, rho=0.7):
    flips = redraws(design, windows)

    def path(rng):
        while not 1 < (z := flips(rng)).sum() < windows - 1:
            pass  # An arm with one window has leverage 1, which a fit refuses.
        return np.repeat(z, length)

    base = noise(windows * length, rho, (1,))
    return _linear(beta, base, path, options={"design": design, "window": length})


def weekly_pairs():
    return _held(tsx.Blocked(2, 1), 12, 7, [1.0])


def weekly_pairs_with_lags():
    return _held(tsx.Blocked(2, 1), 12, 7, [0.5, 0.3, 0.2])


def eight_windows():
    return _held(tsx.Bernoulli(0.5), 8, 7, [1.0])


def four_hour_windows():
    return _held(tsx.Bernoulli(0.5), 42, 24, list(0.2 * 0.8 ** np.arange(10)))


def _designed(design, n, units=1, path=None):
    base = noise(n, 0.5, (units,)) + 2 * noise(n, 0.5) * (units > 1)
    return _linear([1.0, 0.5], base, path or redraws(design, n, units), None, {"design": design})


def blocks_of_two():
    return _designed(tsx.Blocked(2, 1), 40)


def blocks_of_eight():
    return _designed(tsx.Blocked(8, 4), 160)


def one_block():
    return _designed(tsx.Blocked(60, 30), 60)


def balanced_units():
    design = tsx.Balanced(3)
    return _designed(design, 60, 6, lambda rng: design.draw(60, units=6, rng=rng))


def independent_units():
    return _designed(tsx.Bernoulli(0.5), 40, 6)


def shared_flips():
    design = tsx.Bernoulli(0.5, cluster={u: u // 4 for u in range(8)})
    return _designed(design, 60, 8, lambda rng: design.draw(60, units=8, rng=rng))


def regular_switchback():
    return _designed(tsx.RegularSwitchback.optimal(120, 2), 120)


def spillover():
    units, n = 8, 80
    ring = {u: [(u - 1) % units, (u + 1) % units] for u in range(units)}
    base = noise(n, 0.5, (units,)) + 2 * noise(n, 0.5)
    unit, time = (x.ravel() for x in np.indices(base.shape))

    def draw(rng):
        z = flip(rng, np.full(base.shape, 0.5))
        share = (np.roll(z, 1, axis=0) + np.roll(z, -1, axis=0)) / 2
        y = base + z + 0.6 * share + 0.3 * past(share, 1)
        return {"Y": y.ravel(), "Z": z.ravel(), "u": unit, "t": time, "ring": ring}

    truth = {"Z.L0": 1, "Z.spill.L0": 0.6, "Z.spill.L1": 0.3, "total": 1.9}
    return Study(
        "Y ~ lags(Z, 0) + spillover(Z, ring, 1)", draw, truth, {"p": 0.5, "time": "t", "unit": "u"}
    )


def _population(cov_type, units):
    unit = np.repeat(np.arange(units), 20)

    def draw(rng):
        z, (level, effect) = flip(rng, np.full(len(unit), 0.5)), rng.normal(size=(2, units))
        return {
            "Y": level[unit] + (1 + effect[unit]) * z + rng.normal(size=len(z)),
            "Z": z,
            "u": unit,
        }

    return Study("Y ~ lags(Z, 0)", draw, {"Z.L0": 1}, {"p": 0.5, "unit": "u"}, cov_type=cov_type)


def population_cr3():
    return _population("CR3", 15)


def population_cluster():
    return _population("cluster", 30)


DESIGNS = [
    paper_simulation_100,
    bike_share,
    weekly_pairs,
    weekly_pairs_with_lags,
    eight_windows,
    four_hour_windows,
    regular_switchback,
    blocks_of_two,
    blocks_of_eight,
    one_block,
    independent_units,
    balanced_units,
    shared_flips,
    spillover,
    population_cr3,
    population_cluster,
]


def marginal():
    return plain_lags(estimator=tsx.estimators.marginal)


def wls_under_a_ramp():
    ramp = tsx.Bernoulli(np.linspace(0.05, 0.5, 500))
    return _series([4, 2, 1], noise(500), 2, ramp, estimator=tsx.estimators.wls)


def local_projections():
    return _series([0.5], noise(500, 0), 3, phi=0.9, estimator=tsx.estimators.local_projections)


def horvitz_thompson():
    design = tsx.Bernoulli(varying_p(500))
    return _series([1, 0.5], noise(500), 1, design, estimator=tsx.estimators.horvitz_thompson)


def sustained_effect():
    design = tsx.RegularSwitchback.optimal(240, 2)
    study = _series([1, 0.5, 0.5], noise(240), 2, design, estimator=tsx.estimators.horvitz_thompson)
    study.truth, study.options["sustained"] = {"Z.sustained": 2}, True
    return study


def method_of_moments():
    return _series([1, 0.5], noise(500), 1, estimator=tsx.estimators.method_of_moments)


ESTIMATORS = [
    marginal,
    wls_under_a_ramp,
    local_projections,
    horvitz_thompson,
    sustained_effect,
    method_of_moments,
]


def table(draws):
    """Yield the range of each study's coverage and width over its effects, and its total's."""
    for make in TERMS + DESIGNS + ESTIMATORS:
        try:
            study, rng = make(), np.random.default_rng(2)
        except BaseException as error:
            if type(error).__name__ != "Skipped":
                raise
            continue
        found = study.measure(rng, draws)
        total = found.pop("total", None)
        columns = [
            f"{pick(getattr(x, name) for x in found.values()):.{digits}f}"
            for name, digits in (("coverage", 3), ("width", 2))
            for pick in (min, max)
        ]
        columns += ["", ""] if total is None else [f"{total.coverage:.3f}", f"{total.width:.2f}"]
        yield ",".join([make.__name__.replace("_", " "), *columns])


if __name__ == "__main__":
    print("study,least coverage,most,least width,most,total's coverage,its width")
    for line in table(int(sys.argv[1]) if len(sys.argv) > 1 else 2000):
        print(line, flush=True)
