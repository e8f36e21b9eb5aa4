import csv
import html.parser
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.multitest import multipletests
from studies import DESIGNS, ESTIMATORS, TERMS
from support import experiment, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.results import render
from statsmodels_tsx.results.render import Block

NASTY = "<b>&_%$"


@pytest.fixture
def res():
    df = experiment(336).assign(t=pd.date_range("2026-03-02", periods=336, freq="240min"))
    return tsx.ols("Y ~ lags(Z, 3) + x", df, p=0.5, time="t").fit()


def test_summary_says_what_was_done_and_found(res):
    text, total = words(res.summary()), res.total_effect()
    low, high = total.conf_int()
    for part in (
        "Z: independent flips, p = 0.5",
        "336; a period is 4 hours",
        "333 of 336 used (3 lack a lag)",
        "design, bandwidth 4",
        f"Z.L2 8 hours later {res.params['Z.L2']:.3f} {res.bse['Z.L2']:.3f}",
        f"total effect of Z on Y is {total.effect:.3f} (95% interval: {low:.3f} to {high:.3f})",
        "if carryover ends by lag 3 and effects add up",
        "Joint test of no effect: F(4,",
        "Controls (not causal)",
    ):
        assert part in text
    assert "R-squared" not in text
    assert isinstance(res.summary(), Summary)
    assert "90% interval" in words(res.summary(alpha=0.1))
    assert_allclose(res.summary2().tables[1]["Std.Err."], res.bse)
    assert "Total effect," in res.summary().as_csv()


def test_28_rows_with_7_lags_and_a_dummy_for_one_row_give_a_whole_summary():
    df = experiment(28).assign(holiday=lambda d: d.t == 15)
    res = tsx.ols("Y ~ lags(Z, 7) + holiday", df, p=0.5).fit()
    assert "nan" not in str(res.summary()).lower()
    assert "too few flips for so many effects. Use randomization_test()" in words(res.summary())
    assert np.isnan(res.fvalue) and 0 < res.rsquared < 1
    with pytest.raises(ValueError, match="randomization_test"):
        res.joint_test()


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1, 1e5, 1e13])
def test_summary_fits_80_columns_and_keeps_its_digits_at_any_scale(scale):
    name = "a treatment with a very long name " * 3
    df = experiment().assign(Y=lambda d: d.Y * scale).rename(columns={"Z": name})
    res = tsx.ols(f"Y ~ lags(Q({name!r}), 1, order=2) + g", df, p=0.5).fit()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    shown = [[float(x) for x in row[1:3]] for row in res.summary().tables[1].data[1:4]]
    assert_allclose(
        shown, res.summary_frame()[["effect", "std_err"]], rtol=0.01, atol=0.002 * scale
    )


@pytest.mark.parametrize("make", TERMS + DESIGNS + ESTIMATORS)
def test_summary_plots_and_every_covariance_work_for_each_term_and_design(make, rng, pyplot):
    study = make()
    res = study.fit(rng)
    text = str(res.summary())
    assert "nan" not in text and max(map(len, text.splitlines())) <= 80
    (ax,) = res.plot_effects().axes
    assert ax.get_xlabel() and ax.get_ylabel() and list(ax.lines[0].get_ydata()) == [0, 0]
    if study.estimator is tsx.ols:
        assert np.linalg.eigvalsh(res.bias_term()).min() > -1e-12
        groups = {"groups": np.arange(int(res.nobs)) * 30 // int(res.nobs)}
        for kind, kwds in (("HAC", None), ("cluster", groups), ("CR3", groups)):
            with quiet():
                other = res.model.fit(kind, kwds)
            assert_allclose(other.params, res.params)
            assert (other.bse > 0).all()


def test_plot_shows_each_effect_at_its_time_with_its_interval(res, pyplot):
    for cumulative, frame in ((False, res.summary_frame(0.1)), (True, res.cumulative_effects(0.1))):
        figure, ax = pyplot.subplots()
        assert res.plot_effects(cumulative, 0.1, ax) is figure
        line, _, (bars,) = ax.containers[0]
        assert_allclose(line.get_xydata(), np.column_stack([[0, 4, 8, 12], frame.effect]))
        assert_allclose(np.array(bars.get_segments())[:, :, 1], frame[["ci_lower", "ci_upper"]])
        assert ax.get_xlabel() == "Hours after treatment"


def test_band_is_wider_than_pointwise_narrower_than_bonferroni_and_the_same_every_time(res):
    band = res.conf_band()
    assert (band.ci_upper > res.summary_frame().ci_upper).all()
    assert (band.ci_upper < res.summary_frame(0.05 / 4).ci_upper).all()
    pd.testing.assert_frame_equal(band, res.conf_band(), check_exact=True)


def test_labels_stay_text_in_html_latex_and_plots(pyplot):
    df = experiment().assign(g=lambda d: d.g + NASTY).rename(columns={"Y": NASTY * 2})
    res = tsx.ols(f"Q({NASTY * 2!r}) ~ lags(Z, 1) * g", df, p=0.5).fit()
    for summary in (res.summary(), res.summary2()):
        tags, texts, parser = [], [], html.parser.HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.append(tag)
        parser.handle_data = texts.append
        parser.feed(summary._repr_html_())
        assert "b" not in tags and f"Z.L0:g[T.b{NASTY}]" in texts
        assert r"\textless{}b\textgreater{}\&\_\%\$" in summary.as_latex()
        assert "<" not in summary.as_latex()
    figure = res.plot_effects()
    figure.canvas.draw()
    assert figure.axes[0].get_ylabel().count(r"\$") == 2


def renderings(summary):
    return summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()


def shown(summary, *parts):
    """Return the set of answers to "is it there?" over all the parts and formats."""
    return {part in text for part in parts for text in renderings(summary)}


def test_the_layout_of_the_text():
    header = ("Effects", "effect", "std err")
    effects = Block(header, (("Z.L0", "1.00", "0.10"),), (("Total", "2.00", "0.20"),), ("Said.",))
    controls = Block(("Controls", "coef", "std err"), (("x", "3.00", "0.30"),))
    summary = render.Summary("Title", (("Rows", "9"),), [effects, controls], ["Note: one."])
    assert str(summary).split("\n") == [
        " " * 37 + "Title",
        "=" * 80,
        "Rows:       9",
        "=" * 80,
        "Effects" + " " * 58 + "effect  std err",
        "-" * 80,
        "Z.L0" + " " * 63 + "1.00     0.10",
        "-" * 80,
        "Total" + " " * 62 + "2.00     0.20",
        "-" * 80,
        "Said.",
        "=" * 80,
        "Controls" + " " * 59 + "coef  std err",
        "-" * 80,
        "x" + " " * 66 + "3.00     0.30",
        "=" * 80,
        "Note: one.",
    ]


def test_every_format_follows_the_tables(res):
    summary = res.summary()
    assert shown(summary, "Intercept", "Z.L1", "Joint test", "Effect of Z") == {True}
    summary.tables.pop()
    summary.tables[0].title = "Renamed"
    summary.tables[1][1][0].data = "Edited"
    del summary.tables[1][2]
    assert shown(summary, "Intercept", "Z.L1", "Effect of Z") == {False}
    assert shown(summary, "Renamed", "Edited", "Total effect") == {True}
    summary.tables.pop()
    assert shown(summary, "Joint test", "Total effect") == {False}
    summary.add_table_params(res)
    summary.add_table_2cols(res, "Pairs", [("Site:", ["Oslo"])], [("Team:", ["Blue"])])
    summary.tables.append(SimpleTable([[0.123456]], ["share"], ["mine"], data_fmts=["%.2f"]))
    summary.add_extra_txt(["First line", "Second line"])
    added = f"{res.params['x']:.4f}", "Pairs", "Oslo", "Blue", "mine", "0.12", "Second line"
    assert shown(summary, *added) == {True} and shown(summary, "0.123456") == {False}
    assert renderings(pickle.loads(pickle.dumps(summary))) == renderings(summary)


def test_every_format_follows_the_frames_of_summary2(res):
    summary = res.summary2()
    assert renderings(summary) == renderings(res.summary())
    summary.tables[1].loc["Intercept", "Coef."] = 55.5
    assert shown(summary, "Total effect") == {False}
    assert shown(summary, "55.5000", "Std.Err.", f"{res.bse['x']:.4f}") == {True}
    summary.tables.pop()
    summary.add_df(pd.DataFrame({"hidden": [0.5]}, ["unseen"]), index=False, header=False)
    summary.add_df(pd.DataFrame({"cost": [1 / 3], "n": [77]}, ["north"]), float_format="%.6f")
    summary.add_dict({"Site": "Oslo"})
    summary.add_array(np.array([[9.87654]]))
    summary.add_title("Renamed")
    summary.add_text("A remark")
    assert shown(summary, "Std.Err.", "Effect of Z", "hidden", "unseen", "77.0") == {False}
    added = "0.5000", "cost", "north", "0.333333", "Oslo", "9.8765", "Renamed", "A remark"
    assert shown(summary, *added) == {True}
    summary.add_base(res)
    assert shown(summary, "R-squared", "Std.Err.", "Results: DesignOLS") == {True}
    assert renderings(pickle.loads(pickle.dumps(summary))) == renderings(summary)


def test_no_edit_removes_a_warning():
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 1)", experiment(), p=0.2).fit()
    summary = res.summary()
    summary.tables.clear()
    summary.add_extra_txt(["Mine"])
    assert shown(summary, "Warning: ", "Mine") == {True}


def test_labels_stay_text_in_single_tables_and_in_what_is_added():
    label = NASTY + ',"'
    res = tsx.ols("Y ~ lags(Z, 1) * g", experiment().assign(g=lambda d: d.g + label), p=0.5).fit()
    one, two = res.summary(title=label), res.summary2()
    one.add_table_params(res)
    one.add_table_2cols(res, label, [(label, [label])], [(label, [label])])
    for table in one.tables:
        before = str(table)
        assert html.escape(label) in table.as_html() and "<b>" not in table._repr_html_()
        assert r"\textless{}b\textgreater{}\&\_\%\$" in table.as_latex_tabular()
        rows = list(csv.reader(io.StringIO(table.as_csv())))
        assert rows[bool(table.title) :] == table.data
        assert label in before and str(table) == before
    one.tables.append(SimpleTable([[label]], [label], [label], label))
    one.add_extra_txt([label])
    two.add_df(pd.DataFrame({label: [label]}, [label]))
    two.add_dict({label: label})
    two.add_title(label)
    two.add_text(label)
    for summary in (one, two):
        count = summary.as_text().count(label)
        assert "<b>" not in summary.as_html() and "<" not in summary.as_latex()
        assert summary.as_html().count(html.escape(label)) == count
        assert (
            sum(x.count(label) for row in csv.reader(io.StringIO(summary.as_csv())) for x in row)
            == count
        )


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-1+A1", "@SUM(A1)", "\t=A1", "-1e3*A1"])
def test_a_spreadsheet_takes_names_as_text_and_numbers_as_numbers(name):
    df = experiment().assign(Y=lambda d: -d.Y).rename(columns={"Z": name})
    res = tsx.ols(f"Y ~ lags(Q({name!r}), 1)", df, p=0.5).fit()
    one, two = res.summary(title=name), res.summary2(title=name)
    one.add_table_params(res)
    two.add_df(pd.DataFrame({name: [-0.5]}, [name]))
    for sheet in (one, two, one.tables[1], one.tables[-1]):
        cells = [x for row in csv.reader(io.StringIO(sheet.as_csv())) for x in row]
        assert any(x.startswith("'") and name.strip() in x for x in cells)
        numbers = [float(x) for x in cells if x.strip().startswith(tuple("=+-@"))]
        assert min(abs(x - res.params.iloc[1]) for x in numbers) < 0.01


def test_an_added_table_looks_as_it_does_in_statsmodels(res):
    ours, theirs = res.summary(), Summary()
    for summary in (ours, theirs):
        summary.add_table_params(res)
        summary.add_table_2cols(res, "Pairs", [("Site:", ["Oslo"])], [("Team:", ["Blue"])])
    for mine, plain in zip(ours.tables[-2:], theirs.tables, strict=True):
        assert mine.as_text() == plain.as_text()


def test_summary2_shows_the_parameters_in_a_float_format_and_keeps_what_is_said(res):
    frame = res.summary2().tables[1]
    summary = render.Summary2(res.summary(), frame, float_format="%.6f")
    numbers = [f"{x:.6f}" for x in frame.to_numpy().ravel()]
    assert shown(summary, *numbers, "The total effect of Z", "Joint test") == {True}
    pd.testing.assert_frame_equal(summary.tables[1], res.summary2().tables[1])


def test_statsmodels_table_and_multiple_testing_take_the_results(res):
    table = str(summary_col([res, res.model.fit("HAC")], stars=True))
    assert f"({res.bse['Z.L1']:.4f})" in table
    assert multipletests(res.summary_frame().pvalue, method="holm")[0].tolist() == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.extra
def test_table_makers_take_the_results(res):
    stargazer = pytest.importorskip("stargazer.stargazer", reason="needs the ecosystem extra")
    maketables = pytest.importorskip("maketables", reason="needs the ecosystem extra")
    for table in (
        stargazer.Stargazer([res]).render_html(),
        maketables.ETable([res]).make(type="tex"),
    ):
        assert f"{res.params['Z.L1']:.3f}" in table and f"{res.bse['Z.L1']:.3f}" in table
