"""The simulation study of Lin and Ding (arXiv 2510.22864), with our default covariance beside it.

    python notebooks/simulation_study.py [DRAWS]

prints the coverage table and writes the three figures to simulation_study.png. The model is
Y_t = 0.5 Z_t + 0.5 Y_(t-1) + e_t with p = 0.5 and K = 5. The noise is held fixed while the
treatment is redrawn; one draw of it moves coverage by about 0.01, so several are averaged.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import statsmodels_tsx as tsx

K, NOISES = 5, 20
TRUTH = 0.5 ** np.arange(1, K + 2)
# The middle of the range that the paper prints for its six lags, by T.
PUBLISHED = {
    100: 0.9335,
    200: 0.942,
    500: 0.9455,
    1000: 0.948,
    2000: 0.949,
    5000: 0.95,
    10000: 0.9495,
}
BANDWIDTHS = {"L = 0": 0, "L = 1": 1, "L = 5": 5, "L = T^(1/4)": None}


def true_covariance(world):
    """Return n times the large-sample covariance of the estimates, for fixed potential outcomes.

    A flip multiplies the mean outcomes that follow it, and the carryover beyond K of older flips.
    """
    mean = sum(world.draw(tsx.Bernoulli(p))["Y"].to_numpy() for p in (0, 1)) / 2
    ahead = np.lib.stride_tricks.sliding_window_view(mean, K + 1)
    apart = np.abs(np.subtract.outer(np.arange(K + 1), np.arange(K + 1)))
    return 4 * ahead.T @ ahead / len(ahead) + 0.5 ** (2 * K + 4 + apart) / 0.75


def covers(ends, truth):
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]))


def simulate(T, draws, rng, bandwidths=BANDWIDTHS, default=True):
    """Return one row for each redrawn experiment of length T."""
    rows = []
    for _ in range(NOISES):
        world = tsx.simulate.autoregressive(0.5, 0.5, rng.normal(size=T))
        target = true_covariance(world) if bandwidths else None
        for _ in range(draws // NOISES):
            df = world.draw(tsx.Bernoulli(0.5), rng=rng)
            model = tsx.ols(f"Y ~ lags(Z, {K}) - 1", df, p=0.5)
            fits = {"paper": model.fit("HAC")}
            if default:
                fits["default"] = tsx.ols(f"Y ~ lags(Z, {K})", df, p=0.5).fit()
            error = fits["paper"].params.to_numpy() - TRUTH
            row = {"T": T, "L2 error": np.linalg.norm(error)}
            row |= {f"Z.L{k}": error[k] for k in range(K + 1)}
            for name, res in fits.items():
                row[f"{name}, per lag"] = covers(res.conf_int().to_numpy()[-K - 1 :], TRUTH)
                row[f"{name}, total"] = covers(np.array(res.total_effect().conf_int()), TRUTH.sum())
            for name, maxlags in bandwidths.items():
                cov = model.fit("HAC", {"maxlags": maxlags}).cov_params().to_numpy()
                row[name] = np.linalg.norm((T - K) * cov - target)
            rows.append(row)
    return pd.DataFrame(rows)


def run(draws=1000, seed=0):
    """Return the experiments of every length."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        # A few of so many experiments fail a design check by chance.
        warnings.simplefilter("ignore", tsx.DesignWarning)
        return pd.concat([simulate(T, draws, rng) for T in PUBLISHED])


def coverage_table(results):
    """Return the coverage of 95% intervals, and the paper's estimator's mean L2 error."""
    columns = ["paper, per lag", "paper, total", "default, per lag", "default, total", "L2 error"]
    table = results.groupby("T")[columns].mean()
    table.insert(0, "published", pd.Series(PUBLISHED))
    return table.round(3)


def figures(results):
    """Draw the errors at T = 1000, the L2 error, and the error of the covariance."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[2, 3])
    top.suptitle("Estimate less truth at T = 1000, with a normal curve")
    for k, ax in enumerate(top.subplots(1, K + 1, sharex=True, sharey=True)):
        errors = results.loc[results["T"] == 1000, f"Z.L{k}"]
        grid = np.linspace(-4, 4, 81) * errors.std()
        ax.hist(errors, 20, density=True, color="0.7")
        ax.plot(grid, stats.norm.pdf(grid, scale=errors.std()), color="0.1")
        ax.set(xlabel=f"Error at lag {k}", ylabel="Density" * (k == 0))
    means, (left, right) = results.groupby("T").mean(), bottom.subplots(1, 2)
    left.loglog(means["L2 error"], "o", label="Measured")
    line = means["L2 error"].iloc[-1] * np.sqrt(means.index[-1] / means.index)
    left.loglog(means.index, line, "--", color="0.3", label="Slope -1/2")
    left.set(xlabel="T", ylabel="Mean L2 error", title="Error of the effects")
    for name, style in zip(BANDWIDTHS, ("o:", "s-.", "^--", "D-"), strict=True):
        right.loglog(means[name], style, label=name)
    right.set(xlabel="T", ylabel="Mean Frobenius error", title="Error of n times the covariance")
    left.legend()
    right.legend()
    return figure


if __name__ == "__main__":
    found = run(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
    print(coverage_table(found).to_csv(), end="")
    figures(found).savefig("simulation_study.png", dpi=110)
