import datetime as dt
import io
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, words

import statsmodels_tsx as tsx


def fit(data, formula="Y ~ lags(Z, 1) + x + g", **options):
    return tsx.ols(formula, data, **{"p": 0.5, **options}).fit()


def labelled(off, on):
    return lambda z: z.map({0: off, 1: on})


TREATMENTS = {
    **{
        kind: lambda z, kind=kind: z.astype(kind)
        for kind in (bool, "float32", "Int8", "boolean", "category", str, object)
    },
    "labels": labelled("control", "Treatment "),
    "on and off": labelled(" OFF", "On"),
    "yes and no": lambda z: labelled("no", "yes")(z).astype("category"),
    "true and false": lambda z: labelled("FALSE", "true")(z).astype("string"),
    "decimal text": labelled("0.0", "1.0"),
}


@pytest.mark.parametrize("name", TREATMENTS, ids=str)
def test_every_type_of_treatment_gives_the_same_fit(name):
    df = experiment()
    assert_same_fit(fit(df.assign(Z=TREATMENTS[name](df.Z))), fit(df))


def test_own_labels_go_by_p_with_the_control_first():
    df = experiment(120, 0.3)
    named, expected = df.assign(Z=df.Z.map({0: "Old ", 1: "new"})), fit(df, p=0.3)
    assert_same_fit(fit(named, p={"old": None, "new": "p"}), expected)
    assert_allclose(
        fit(named, p={"new": 0.3, "old": 0.7}).params.iloc[3:5], -expected.params.iloc[3:5]
    )
    with pytest.warns(tsx.DesignWarning, match="not with 'control'"):
        fit(df.assign(Z=df.Z.map({0: "control", 1: "test"})), p={"test": 0.3, "control": 0.7})
    with pytest.raises(ValueError, match="<control>: 0.5"):
        fit(named)
    assert "lists 1 first" in words(fit(df, p={1: 0.3, 0: 0.7}).summary())


@pytest.mark.parametrize("convert", [str, lambda x: f" {x!r} ", Decimal, Fraction])
def test_plain_numbers_stored_as_objects_are_converted(convert):
    df = experiment()
    assert_same_fit(fit(df.assign(Y=df.Y.map(convert), x=df.x.map(convert))), fit(df))


def test_text_digits_stay_labels_where_the_formula_asks():
    df = experiment().assign(code=lambda d: d.g.map({"a": "01", "b": "02", "c": "10"}))
    assert_same_fit(fit(df, "Y ~ lags(Z, 1) + x + C(code)"), fit(df))
    assert_same_fit(fit(df, "Y ~ lags(Z, 1) + x + I(code == '02') + I(code == '10')"), fit(df))


def test_nullable_columns_count_their_gaps_as_missing():
    df = experiment().assign(flag=lambda d: d.x > 1)
    holed = df.assign(Y=df.Y.mask(df.t == 5), g=df.g.mask(df.t == 9)).convert_dtypes()
    holed.loc[20, "flag"] = pd.NA
    formula = "Y ~ lags(Z, 1) + flag + g"
    assert_same_fit(fit(holed, formula), fit(df, formula, subset=~df.t.isin([5, 9, 20])))


@pytest.mark.extra
def test_other_frames_give_the_same_fit():
    pa = pytest.importorskip("pyarrow", reason="needs the engines extra")
    pl = pytest.importorskip("polars", reason="needs the engines extra")
    df = experiment().assign(
        t=pd.date_range("2026-03-28", periods=120, freq="60min", tz="Europe/Berlin")
    )
    table = pa.Table.from_pandas(df.drop(30).assign(Z=df.Z == 1)[::-1], preserve_index=False)
    for data in (
        table,
        pl.from_arrow(table),
        table.to_pandas(types_mapper=pd.ArrowDtype),
        table.to_pydict(),
    ):
        assert_same_fit(fit(data, time="t"), fit(df.drop(30), time="t"))
    with pytest.raises(TypeError, match="Collect"):
        fit(pl.from_arrow(table).lazy())


def diary():
    df = experiment(45)[["Y", "Z", "x", "g"]]
    df = df.assign(Y=(df.Y * 400).round(2), x=df.x.round(3), Z=df.Z.map({0: "off", 1: "on"}))
    return df.assign(day=pd.date_range("2026-03-02", periods=45))


def with_blank_rows(df):
    return df.reindex([*range(10), -1, *range(10, 45), -2, -3])


def one_cell(column, value):
    return lambda df: df.assign(**{column: df[column].astype(object).mask(df.index == 7, value)})


# How a person might change the sheet, and the column that the error must name, if any.
SAVED = {
    "day first": (lambda d: d.assign(day=d.day.dt.strftime("%d/%m/%Y")), None),
    "month names": (lambda d: d.assign(day=d.day.dt.strftime("%B %d, %Y")), None),
    "recased treatment": (
        lambda d: d.assign(Z=d.Z.mask(d.index % 2 == 0, " " + d.Z.str.upper())),
        None,
    ),
    "blank rows": (with_blank_rows, None),
    "recased control": (one_cell("g", "A "), "g"),
    "a full stop": (one_cell("g", "a."), "g"),
    "a full-width letter": (one_cell("g", "\uff41"), "g"),
    "thousands": (lambda d: d.assign(Y=d.Y.map("{:,.2f}".format)), "Y"),
    "decimal commas": (lambda d: d.assign(x=d.x.astype(str).str.replace(".", ",")), "x"),
    "currency": (lambda d: d.assign(Y=d.Y.map("${}".format)), "Y"),
    "a dash for a number": (one_cell("x", "-"), "x"),
    "a word for a treatment": (one_cell("Z", "forgot"), "Z"),
    "no date": (one_cell("day", None), "day"),
}


def saved_and_read(df, kind):
    file = io.BytesIO()
    df.to_csv(file, index=False) if kind == "csv" else df.to_excel(file, index=False)
    file.seek(0)
    return pd.read_csv(file) if kind == "csv" else pd.read_excel(file)


@pytest.mark.parametrize("kind", ["csv", "workbook"])
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_sheet_gives_the_clean_result_or_names_the_column(name, kind):
    change, column = SAVED[name]
    df = saved_and_read(change(diary()), kind)
    if column is None:
        assert_same_fit(fit(df, time="day"), fit(diary(), time="day"))
    else:
        with pytest.raises(ValueError, match=f"'{column}'"):
            fit(df, time="day")


@pytest.mark.parametrize("cell", [None, " "])
def test_an_empty_outcome_cell_is_dropped_and_counted(cell):
    res = fit(saved_and_read(one_cell("Y", cell)(diary()), "csv"), time="day")
    assert_same_fit(res, fit(diary(), time="day", subset=np.arange(45) != 7))
    assert "1 lacks the outcome" in words(res.summary())


@pytest.mark.parametrize("rest", ["", "+ g - 1"])
def test_large_levels_and_float32_agree_with_the_same_data_made_tame(rest):
    df = experiment(336)
    huge = df.assign(
        Y=df.Y + 1e9, clock=df.t + 1.77e9, stamp=pd.to_datetime(df.t + 1.77e9, unit="s")
    )
    tame = fit(df.assign(Y=huge.Y - 1e9), f"Y ~ lags(Z, 2) + t {rest}")
    for control in ("clock", "stamp"):
        assert_same_fit(fit(huge, f"Y ~ lags(Z, 2) + {control} {rest}"), tame, rtol=1e-6)
    res = fit(huge, f"Y ~ lags(Z, 2) + clock {rest}")
    assert_allclose(
        [res.params["clock"], res.bse["clock"]], [tame.params["t"], tame.bse["t"]], rtol=1e-6
    )
    single = df[["Y", "Z", "x"]].astype("float32")
    formula = "np.log(Y + 1000) ~ lags(Z, 2) + x"
    assert_same_fit(fit(single, formula), fit(single.astype(float), formula))


def test_later_changes_to_the_callers_frame_do_not_reach_the_fit():
    df = experiment().assign(N=lambda d: 50.0 + d.x)
    model = tsx.ols("Y ~ lags(Z, 1)", df, p="p")
    before = model.fit().total_effect(per="N")
    df.iloc[:, [0, 1, 2, 7]] = 0
    assert model.fit().total_effect(per="N") == before


def test_fits_in_two_threads_do_not_disturb_each_other():
    def work(seed):
        df = experiment(60 + seed, 0.3 + seed / 100, seed, units=2)
        res = tsx.ols("Y ~ lags(Z, 2) + center(x) + lag(x, 1)", df, p="p", unit="u").fit()
        return str(res.summary()), res.randomization_test(n_resamples=49, rng=seed).pvalue

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(30))) == list(map(work, range(30)))


@pytest.mark.parametrize(
    "term", ["k.astype(str)", "when.dt.strftime('%H')", "k.map('{:02}'.format)"]
)
def test_text_made_in_the_formula_is_labels(term):
    df = experiment().assign(k=lambda d: d.t % 4)
    df["when"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(6 * df.t, "h")
    assert_same_fit(fit(df, f"Y ~ lags(Z, 1) + {term}"), fit(df, "Y ~ lags(Z, 1) + C(k)"))


def test_a_column_of_numeric_text_is_numbers_however_it_is_reached():
    df = experiment()
    text = df.astype({"x": str})
    expected = fit(df, "Y ~ lags(Z, 1) + x + lag(x, 1)")
    assert_same_fit(
        tsx.ols("Y ~ lags(Z, 1) + text.x + lag(text['x'], 1)", df, p=0.5).fit(), expected
    )
    with pytest.raises(ValueError, match=r"holds '3\+'.*C\(g\)"):
        fit(text.assign(g=df.g.map({"a": "1", "b": "2", "c": "3+"})))


def frames(columns):
    pa = pytest.importorskip("pyarrow", reason="needs the engines extra")
    pl = pytest.importorskip("polars", reason="needs the engines extra")
    table = pa.table(columns)
    return [columns, table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)]


@pytest.mark.extra
def test_dates_and_durations_are_a_trend_in_every_frame():
    df = experiment().assign(n=lambda d: (d.t // 3).mask(d.t == 7))
    spans = [None if np.isnan(n) else dt.timedelta(n) for n in df.n]
    days = [None if x is None else dt.date(2026, 3, 2) + x for x in spans]
    expected = fit(df, "Y ~ lags(Z, 1) + n + I(n == 4)")
    for data in frames({"Y": list(df.Y), "Z": list(df.Z), "day": days, "span": spans}):
        for name in ("day", "span"):
            res = tsx.ols(f"Y ~ lags(Z, 1) + {name} + I(day == days[12])", data, p=0.5).fit()
            assert_allclose(res.params.iloc[1:], expected.params.iloc[1:])


@pytest.mark.extra
def test_long_ids_stay_exact_beside_a_missing_one():
    df = experiment().assign(k=lambda d: (d.t % 7 % 4).mask(d.t == 9))
    first = 1_500_000_000_000_000_000
    ids = [None if np.isnan(k) else first + int(k) for k in df.k]
    columns = {"Y": list(df.Y), "Z": list(df.Z), "k": ids}
    texts = {**columns, "k": [k and str(k) for k in ids]}
    for term, options in [("C(k)", {}), ("1", {"absorb": "k"}), ("I(k == {})", {})]:
        expected = fit(df, "Y ~ lags(Z, 1) + " + term.format(1), **options)
        for data in [*frames(columns), texts]:
            assert_same_fit(
                fit(data, "Y ~ lags(Z, 1) + " + term.format(first + 1), **options), expected
            )


def test_long_ids_survive_a_lag_and_are_refused_as_floats():
    df = experiment().assign(k=lambda d: d.t % 7 % 4)
    long, formula = df.assign(k=df.k + 1_500_000_000_000_000_000), "Y ~ lags(Z, 1) + C(lag(k, 1))"
    assert_same_fit(fit(long, formula), fit(df, formula))
    with pytest.raises(ValueError, match="column 'k'.*lost their last digits.*Int64"):
        fit(long.astype({"k": float}), absorb="k")


@pytest.mark.parametrize("answers", [("no", "Yes "), ("FALSE", "TRUE"), ("N", "Y")])
def test_an_outcome_of_yes_and_no_is_1_and_0(answers):
    df = experiment().assign(Y=lambda d: (d.Y > 3.5).astype(int).mask(d.t == 5))
    for dtype in (object, "category"):
        assert_same_fit(fit(df.assign(Y=labelled(*answers)(df.Y).astype(dtype))), fit(df))
    with pytest.raises(ValueError, match="holds 'mild'.*compare it"):
        fit(df.assign(Y=labelled(answers[0], "mild")(df.Y)))


@pytest.mark.parametrize(
    ("title", "sep"),
    [
        ("", ";"),
        ("", "\t"),
        ("My diary\n", ","),
        ("My diary,,,,\n,,,,\n", ","),
        ("My diary\n", ";"),
    ],
)
def test_a_file_that_was_read_wrongly_gets_the_remedy(title, sep):
    df = pd.read_csv(io.StringIO(title + diary().to_csv(index=False, sep=sep)))
    for options in ({}, {"time": "day"}):
        with pytest.raises(ValueError, match="header is .*sep=.*skiprows="):
            fit(df, **options)
