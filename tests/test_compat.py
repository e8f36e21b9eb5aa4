"""The undocumented parts of dependencies still behave as the package assumes."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from statsmodels_tsx import _compat


@pytest.mark.parametrize(
    ("formula", "at"), [("I(~a) ~ b", 6), ("~ b", 0), ("Q('~') + b", -1), ("y ~ f(", -1)]
)
def test_the_formulas_own_tilde_is_found(formula, at):
    assert _compat.tilde_position(formula) == at


@pytest.mark.parametrize("formula", ["y ~ f(", "y ~ x)", "y ~ 'a", "y ~ +"])
def test_patsy_refuses_broken_text_with_a_known_error(formula):
    with pytest.raises(_compat.PARSE_ERRORS):
        patsy.ModelDesc.from_formula(formula)


def test_a_factor_times_itself_is_found():
    assert _compat.self_products("y ~ a:b + (c + f(x):f( x ))") == ("f(x)",)


def test_the_arguments_of_c_come_back():
    data, contrast = ["a", "b"], patsy.Sum
    assert _compat.unbox(patsy.builtins.C(data, contrast, data)) == (data, contrast, data)
    assert _compat.unbox(data) is None


@pytest.mark.parametrize(("name", "options"), [("center", {}), ("bs", {"df": 4})])
def test_a_stateful_transform_is_restored_from_what_it_learnt(name, options):
    x, function = np.arange(9.0) ** 2, getattr(patsy.builtins, name)
    taught, restored = (_compat.stateful_class(function)() for _ in range(2))
    taught.memorize_chunk(x, **options)
    taught.memorize_finish()
    _compat.learnt_state(restored).update(_compat.learnt_state(taught))
    assert_allclose(restored.transform(x[2:5], **options), function(x, **options)[2:5])
    assert _compat.stateful_class(np.log) is None


def test_formulaic_takes_a_transform_of_several_columns():
    formulaic = pytest.importorskip("formulaic")
    powers = _compat.for_formulaic(lambda x: pd.DataFrame({"a": x, "b": x**2}))
    data = pd.DataFrame({"x": [2.0, 3.0]})
    matrix = formulaic.model_matrix("0 + powers(x)", data, context={"powers": powers})
    assert_allclose(matrix, [[2, 4], [3, 9]])


def test_a_columns_array_is_found_by_its_place():
    frame = pd.DataFrame([[1, 2.5, "a"], [3, 4.5, "b"]], columns=["x", "x", "y"])
    assert [list(_compat.column_values(frame, i)) for i in range(3)] == [
        [1, 3],
        [2.5, 4.5],
        ["a", "b"],
    ]
