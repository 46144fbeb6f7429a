"""Data as users hold it gives the answer of clean float64, and bad input says what to mend."""

import copy
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import manyfit as mf

# Whole numbers, which every type below holds exactly.
X = np.arange(1.0, 13.0)
Y = np.array([90.0, 66, 50, 37, 26, 21, 14, 12, 8, 7, 4, 3])
SIGMA = np.array([3.0, 3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1])
LOCAL = {"p0": [100, 0.2], "starts": 1}
FORMULA = "a * exp(-b * x)"


def decay(x, a, b):
    return a * np.exp(-b * x)


def by_column(x, a, b):
    return decay(x["t"], a, b)


@pytest.fixture(params=["formula", "traced", "called"])
def way(request):
    return request.param


def fit(way, x=X, y=Y, formula=FORMULA, function=decay, **keywords):
    model = formula if way == "formula" else function
    return mf.fit(model, x, y, compile=way != "called", **LOCAL | keywords)


def fit_table(way, table, y=Y, **keywords):
    return fit(way, table, y, "a * exp(-b * t)", by_column, **keywords)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1)


HOLDERS = {
    "list": lambda v: v.tolist(),
    "tuple of ints": lambda v: tuple(map(int, v)),
    "uint8": lambda v: v.astype(np.uint8),
    "int64": lambda v: v.astype(np.int64),
    "float32": lambda v: v.astype(np.float32),
    "longdouble": lambda v: v.astype(np.longdouble),
    "objects": lambda v: v.astype(object),
    "big-endian": lambda v: v.astype(">f8"),
    "strided": lambda v: np.repeat(v, 2)[::2],
    "reversed": lambda v: v[::-1].copy()[::-1],
    "Fortran": lambda v: np.asfortranarray([v, v])[0],
    "read-only": read_only,
    "unaligned": unaligned,
    "column": lambda v: v[:, None],
    "column of lists": lambda v: v[:, None].tolist(),
    "row": lambda v: v[None],
    "masked": np.ma.masked_invalid,
    "Series": lambda v: pd.Series(v, index=np.arange(len(v))[::-1]),
    "nullable Series": lambda v: pd.Series(v, dtype="Int64"),
    "Series of objects": lambda v: pd.Series(v, dtype=object),
    "Index": pd.Index,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_any_holder_gives_the_same_fit(way, holder):
    x, y, sigma = given = [HOLDERS[holder](v) for v in (X, Y, SIGMA)]
    before = copy.deepcopy(given)
    for weights, clean in [(sigma, SIGMA), (None, None)]:
        result, expected = fit(way, x, y, sigma=weights), fit(way, sigma=clean)
        assert_array_equal(result.values, expected.values)
        assert_array_equal(result.covariance, expected.covariance)
    assert_allclose(result.predict(x).ravel(), decay(X, *result.values), rtol=1e-13)
    for now, then in zip(given, before, strict=True):
        assert_array_equal(now, then)


def test_a_fortran_ordered_grid(way):
    x, y = (np.asfortranarray(v.reshape(3, 4)) for v in (X, Y))
    assert_array_equal(fit(way, x, y).residuals, fit(way).residuals)


def test_a_result_keeps_no_view_of_its_inputs(way):
    x, y = X.copy(), Y.copy()
    points = fit(way, x, y)._points
    assert not np.shares_memory(points.variables["x"], x)
    assert not np.shares_memory(points.y, y)


@pytest.mark.parametrize("kind", ["frame", "dict", "records"])
def test_tables_with_unused_columns(way, kind):
    frame = pd.DataFrame({"site": "north", "t": X.astype(np.uint8), "y": Y}, index=X[::-1])
    if kind != "dict":
        frame["gaps"] = np.where(X > 6, np.nan, X)
    table = {"frame": frame, "dict": dict(frame), "records": frame.to_records()}[kind]
    before = frame.copy()
    for policy in ("raise", "omit"):
        result = fit_table(way, table, frame["y"], nan_policy=policy)
        assert_array_equal(result.values, fit(way).values)
    pd.testing.assert_frame_equal(frame, before)


def test_narrow_integers_do_not_wrap(way):
    table = pd.DataFrame({"t": (10 * X).astype(np.uint8)})
    for x in (table, table.to_records(), dict(table)):
        result = fit(way, x, 300 * X**2, "a * t**2", lambda x, a: a * x["t"] ** 2, p0=[1])
        assert_allclose(result.values, [3])


GAP = X == 4


@pytest.mark.parametrize("name", ["x", "y", "sigma"])
@pytest.mark.parametrize("hole", ["mask", "nan", "NA"])
def test_points_are_omitted(way, name, hole):
    data = {"x": X, "y": Y, "sigma": SIGMA}
    expected = fit(way, **{key: value[~GAP] for key, value in data.items()})
    if hole == "mask":
        data[name] = np.ma.array(np.where(GAP, -1, data[name]), mask=GAP)
    else:
        data[name] = pd.Series(data[name], dtype="Int64" if hole == "NA" else float).mask(GAP)
        data["nan_policy"] = "omit"
    result = fit(way, **data)
    assert_allclose(result.covariance, expected.covariance, rtol=1e-8)
    assert_allclose(result.residuals, expected.residuals, atol=1e-7)


@pytest.mark.parametrize("kind", [pd.DataFrame, dict, lambda d: pd.DataFrame(d).to_records()])
def test_a_gap_in_a_column_that_is_used(way, kind):
    table = kind({"t": np.where(GAP, np.nan, X), "unused": X})
    with pytest.raises(ValueError, match=r"x\['t'\]\[3\] is nan.*nan_policy='omit'"):
        fit_table(way, table)
    result = fit_table(way, table, nan_policy="omit")
    assert_array_equal(result.values, fit(way, X[~GAP], Y[~GAP]).values)


def spoilt(values, fault):
    return np.where(GAP, fault, values)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x": X[1:]}, r"(x has length 11, but y has length 12|\(11,\), but shape \(12,\)).*point"),
        ({"sigma": SIGMA[1:]}, "sigma has length 11, but y has length 12: give one"),
        ({"x": [], "y": []}, "y is empty: give"),
        ({"x": X[:0], "y": Y[:0]}, "y is empty: give"),
        ({"y": Y * np.nan, "nan_policy": "omit"}, "y is empty once"),
        ({"y": spoilt(Y, np.nan)}, r"y\[3\] is nan.*nan_policy='omit'"),
        ({"x": spoilt(X, np.nan)}, r"x\[3\] is nan.*nan_policy='omit'"),
        ({"x": spoilt(X, np.inf), "y": spoilt(Y, 0)}, r"x\[3\] is inf.*remove"),
        ({"y": spoilt(Y, -np.inf), "nan_policy": "omit"}, r"y\[3\] is -inf.*remove"),
        ({"y": Y + 1j}, "y is complex.*real and imaginary parts"),
        ({"y": Y.astype(str)}, "y holds .* real numbers"),
        ({"y": None}, "y is None"),
        ({"sigma": spoilt(SIGMA, 0)}, r"sigma\[3\] is 0.0.*positive"),
        ({"sigma": -1}, "sigma.* is -1.0.*positive"),
        ({"sigma": np.ones((12, 12))}, "positive definite"),
        ({"bounds": {"a": (2, 1)}}, r"bounds for a are \(2.0, 1.0\).*give \(lower, upper\)"),
        ({"bounds": ([0, 3], [1, 2])}, "bounds for b"),
        ({"bounds": {"a": (np.nan, 1)}}, "bounds for a"),
        ({"bounds": [(0, 1), (2, 3)]}, r"bounds=\{'a': \(0, 1\), 'b': \(2, 3\)\}"),
        ({"bounds": {"bb": (0, 1)}}, "bounds names 'bb'.*did you mean 'b'"),
        ({"fixed": {"A": 1}}, "fixed names 'A'.*did you mean 'a'"),
        ({"p0": {"a_": 1}}, "p0 names 'a_'.*did you mean 'a'"),
        ({"constraints": "aa > 1"}, "aa.*did you mean 'a'"),
        ({"p0": [1, 2, 3]}, "p0 has 3 values, but there are 2 parameters"),
        ({"p0": [1]}, "p0 has 1 value, but there are 2 parameters"),
        ({"p0": [1, np.inf]}, "p0 for b is inf"),
        ({"fixed": {"a": 3}, "bounds": {"a": (0, 1)}}, "outside its bounds"),
        ({"starts": 0}, "starts is 0"),
        ({"starts": 2.5}, "starts is 2.5"),
        ({"starts": np.ones((2, 3))}, r"starts has shape \(2, 3\)"),
        ({"starts": [[1, np.nan]]}, "start"),
        ({"seed": -1}, "seed is -1"),
        ({"loss": "l1"}, "loss is 'l1'"),
        ({"f_scale": 0}, "f_scale is 0"),
        ({"jac": "2-point"}, "jac is '2-point'"),
        ({"nan_policy": "skip"}, "nan_policy is 'skip'"),
    ],
)
def test_bad_input_is_named(way, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(way, **keywords)


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        ("a * exp(-b * t)", X, r"uses no data variable.*x=\{'t': t\}"),
        ("a * exp(-b * x)", {"t": X}, "uses no data variable: write it in 't'"),
        ("a * exp(-b * x)", pd.date_range("2020", periods=12), "x holds dates"),
        ("2 * x", X, "no parameters"),
        (lambda x: x, X, "no parameters"),
        (lambda x, *p: x, X, r"takes \*p.*give p0"),
        (3, X, "model is 3"),
        (np.arange(500.0), X, r"^model is .{,40}, but .*as in fit\(f, x, y\)"),
        ("a * x", "time", "x holds text.*give the column"),
        (lambda x, a: a * x[1:], X, r"returns shape \(11,\), but shape \(12,\) is needed"),
        (lambda x, a: a * np.outer(x, x), X, r"returns shape \(12, 12\)"),
        (lambda x, a: None, X, "what the model returns is None"),
        (lambda x, a: 1j * a * x, X, "what the model returns is complex"),
        (lambda x, a: a * np.log(-x), X, "NaN or infinite for all parameters tried.*check"),
        ("a * log(x - 1)", X, "NaN or infinite for all parameters tried, always at point 0"),
    ],
)
def test_a_bad_model_is_named(model, x, message, compile):
    with pytest.raises((ValueError, TypeError), match=message):
        mf.fit(model, x, Y, compile=compile)


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_a_columns_name_in_place_of_y_is_told_the_form(entry):
    with pytest.raises(TypeError, match=r"give the column, as in df\['y'\]") as caught:
        entry("a * t", pd.DataFrame({"t": X, "y": Y}), "y")
    assert isinstance(caught.value, TypeError) and isinstance(caught.value, ValueError)


def test_a_model_of_a_parameter_vector_is_told_the_form():
    def packed(x, p):
        return decay(x, p[0], p[1])

    with pytest.raises(ValueError, match=r"only parameter is p.*f\(x, a, b\)"):
        mf.fit(packed, X, Y, p0=[1, 1])
    with pytest.raises(IndexError) as caught:
        mf.fit(packed, X, Y)
    if sys.version_info >= (3, 11):
        assert "a number for each parameter" in caught.value.__notes__[0]


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_curves_in_columns_are_told_to_transpose(entry):
    with pytest.raises(ValueError, match=r"y has shape \(12, 2\).* y\.T"):
        entry("a * exp(-b * x)", X, np.column_stack([Y, Y]))


@pytest.mark.parametrize("residual", ["u + v == 3", "exp(u) >= (v if v > 0 else 1)", "0 < u < v"])
def test_an_equation_is_no_residual(residual):
    with pytest.raises(ValueError, match=r"true or false.*write a - b"):
        mf.least_squares(["u - 1", residual])


@pytest.mark.parametrize("residual", ["u - 2 if u > 0 else -2", "(u > 0) * u - 2"])
def test_a_residual_may_hold_a_comparison(residual):
    assert_allclose(mf.least_squares(residual, p0=[1]).values, [2])


def test_a_jacobian_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"jac returns shape \(2, 12\), but shape \(12, 2\)"):
        fit("called", jac=lambda x, a, b: np.array([x, x]))


@pytest.mark.parametrize(
    "bounds",
    [
        {"b": (None, 0.25)},
        (-np.inf, [np.inf, 0.25]),
        ([None, None], [None, 0.25]),
        np.array([[0, 0], [200, 0.25]]),
        Bounds(0, [np.inf, 0.25]),
    ],
)
def test_forms_of_bounds(way, bounds):
    column = np.exp(-0.25 * X)
    assert_allclose(fit(way, bounds=bounds).values, [column @ Y / (column @ column), 0.25])


@pytest.mark.parametrize("bounds", [(0, np.inf), Bounds(0, np.inf)])
def test_one_bound_for_all_leaves_optional_parameters_free(bounds):
    assert mf.fit(lambda x, a, b=1: decay(x, a, b), X, Y, bounds=bounds).names == ("a", "b")


def test_bounds_tell_the_length_of_the_vector():
    assert_allclose(mf.least_squares(lambda p: p - 2, bounds=Bounds([0], [1])).values, [1])
    assert_allclose(mf.least_squares(lambda p: p - 2, bounds=(0, [1, 3])).values, [1, 2])
