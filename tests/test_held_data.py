"""Labels, types, units and masks mean to manyfit what they mean to the user."""

import datetime

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn, Table
from astropy.utils.masked import Masked
from dask import array as da
from numpy.testing import assert_allclose
from scipy import integrate, ndimage, optimize

import manyfit as mf

X = np.linspace(0, 6, 30)
TRUTH = [3.0, 2.0]
CLEAN = 3 * np.exp(-X / 2)
SIGMA = 0.01 * (1 + X)
Y = CLEAN + np.random.default_rng(0).normal(0, SIGMA)
LOCAL = {"p0": [2, 1], "starts": 1}
GAPS = np.isin(np.arange(30), [0, 6, 7, 8])
SHUFFLE = np.random.default_rng(1).permutation(30)


def decay(x, a, b):
    return a * np.exp(-x / b)


def assert_same(fit, expected):
    assert_allclose(fit.values, expected.values, rtol=1e-6)
    assert_allclose(fit.covariance, expected.covariance, rtol=1e-4)


FRAME = pd.DataFrame(
    {
        "t": X,
        "run": np.arange(30) % 2,
        "kind": pd.Categorical(["dark", "lit"] * 15),
        "is_lit": np.arange(30) % 2 == 1,
        "when": pd.Timestamp("2024-03-31", tz="Europe/Oslo") + pd.to_timedelta(X, "h"),
    },
    index=pd.Index(10 * X, name="tenths"),
)
ON_FRAME = {
    "index": lambda d, a, b: decay(d.index.to_numpy() / 10, a, b),
    "integers": lambda d, a, b: decay(d.t, a, b) * np.ones(2)[d.run],
    "bits": lambda d, a, b: decay(d.t, a, b) * (d.is_lit | ~d.is_lit) * (1 + (d.run & 2)),
    "categories": lambda d, a, b: decay(d.t, a, b) * (1 + d.kind.cat.codes - d.run),
    "time zone": lambda d, a, b: decay((d.when - d.when.iloc[0]).dt.total_seconds() / 3600, a, b),
    "negative power": lambda d, a, b: decay(d.t, a, b) * (1 + 0 * d.run) ** -1,
    "label 0 of a released program": lambda d, a, b: decay(d.t - 0 * d.t[29], a, b),
}


@pytest.mark.parametrize("name", ON_FRAME)
def test_a_function_gets_its_frame_as_it_is_held(name):
    fit = mf.fit(ON_FRAME[name], FRAME, CLEAN, **LOCAL)
    assert_allclose(fit.values, TRUTH)
    assert_allclose(mf.fit_many(ON_FRAME[name], FRAME, [CLEAN], **LOCAL).values[0], TRUTH)


def test_a_frame_keeps_its_types_and_its_index_where_points_are_omitted():
    def model(d, a, b):
        assert d.dtypes.equals(FRAME.dtypes)
        return decay(d.index.to_numpy() / 10 + 0 * d.t, a, b)

    holed = FRAME.assign(t=np.where(GAPS, np.nan, X))
    assert_allclose(mf.fit(model, holed, CLEAN, nan_policy="omit", **LOCAL).values, TRUTH)


@pytest.mark.parametrize(
    ("x", "model"),
    [
        (
            {"t": X, "run": np.arange(30) % 2},
            lambda d, a, b: decay(d["t"], a, b) * X[d["run"]].clip(1),
        ),
        (pd.Series(X, X), lambda s, a, b: decay(s.index.to_numpy(), a, b)),
        (pl.DataFrame({"t": X}), lambda d, a, b: decay(d["t"].to_numpy(), a, b)),
        (Table({"t": X}), lambda d, a, b: decay(d["t"], a, b)),
        (1e3 * X * u.ms, lambda t, a, b: decay(t.to_value(u.s), a, b)),
        (pl.DataFrame({"t": X, "note": ["a"] * 30}), "a * exp(-t / b)"),
        (xr.Dataset({"y": ("t", Y)}, {"t": X}), "a * exp(-t / b)"),
    ],
)
def test_other_holders_of_x(x, model):
    assert_allclose(mf.fit(model, x, CLEAN, **LOCAL).values, TRUTH)


@pytest.mark.parametrize("model", [decay, "a * exp(-x / b)"])
@pytest.mark.parametrize("shuffled", ["x", "y", "sigma"])
@pytest.mark.parametrize(
    "hold",
    [lambda v: pd.Series(v, [f"p{k}" for k in range(30)]), lambda v: xr.DataArray(v, {"t": X})],
    ids=["pandas", "xarray"],
)
def test_data_are_matched_by_label(hold, shuffled, model):
    data = {"x": hold(X), "y": hold(Y), "sigma": hold(SIGMA)}
    given = data[shuffled]
    data[shuffled] = given.iloc[SHUFFLE] if hasattr(given, "iloc") else given[SHUFFLE]
    assert_same(mf.fit(model, **data, **LOCAL), mf.fit(model, X, Y, sigma=SIGMA, **LOCAL))


def test_labels_that_only_count_rows_draw_a_warning_and_lagged_ones_go_by_position():
    with pytest.warns(mf.FitWarning, match="y is matched by its labels"):
        fit = mf.fit(decay, pd.Series(X).iloc[SHUFFLE], pd.Series(CLEAN), **LOCAL)
    assert_allclose(fit.values, TRUTH)
    series = pd.Series(0.5 ** np.arange(9))
    assert_allclose(mf.fit("r * x", series[:-1], series[1:]).values, [0.5])


def test_an_images_coordinates_and_transposed_sigma_are_matched_by_dimension():
    grid = xr.DataArray(np.zeros((4, 4)), {"u": np.arange(4.0), "v": np.arange(4.0)})
    image, sigma = grid + 2 * grid.u + 5 * grid.v, grid + 1 + grid.u
    fit = mf.fit("a*u + b*v", {"u": image.u, "v": image.v}, image, sigma=sigma.T)
    assert_allclose(fit.values, [2, 5])
    assert_allclose(fit.jacobian[:, 0], (image.u / sigma).values.ravel())


LIMITS = pd.DataFrame({"lo": [0.0, 2.5], "hi": [1.5, 9]}, index=["b", "a"])


@pytest.mark.parametrize(
    "bounds",
    [LIMITS, (LIMITS.lo, LIMITS.hi), (0, LIMITS.hi[["b"]]), pd.Series({"b": (0, 1.5)})],
)
def test_bounds_are_matched_by_label(bounds):
    assert mf.fit(decay, X, Y, bounds=bounds, **LOCAL).active == ["b <= 1.5"]


def test_starts_are_matched_by_label():
    starts = pd.DataFrame({"b": [-2], "a": [3]})
    assert_allclose(mf.fit("a*a*x + b*b", X, 4 * X + 9, starts=starts).values, [2, -3])


def test_curve_fit_reads_a_p0_by_label_if_it_names_the_parameters():
    popt, _ = mf.curve_fit(
        lambda x, a, b: a * a * x + b * b, X, 4 * X + 9, pd.Series({"b": -3, "a": 2})
    )
    assert_allclose(popt, [2, -3])


@pytest.mark.parametrize(
    ("model", "sigma"),
    [
        (decay, 1e3 * SIGMA * u.mV),
        (decay, np.diag(1e3 * SIGMA) ** 2 * u.mV**2),
        (lambda x, a, b: 1e3 * decay(x, a, b) * u.mV, SIGMA),
    ],
)
def test_units_are_converted_to_that_of_y(model, sigma):
    keywords = LOCAL | {"absolute_sigma": True}
    expected = mf.fit(decay, X, Y, sigma=SIGMA, **keywords)
    assert_same(mf.fit(model, X * u.s, Y * u.V, sigma=sigma, **keywords), expected)
    if sigma.ndim == 1:
        fits = mf.fit_many(model, X * u.s, [Y, Y] * u.V, sigma=sigma, **keywords)
        assert_allclose(fits.stderr["b"], expected.stderr["b"], rtol=1e-4)


def test_units_that_cannot_be_honoured_are_named():
    with pytest.raises(ValueError, match="sigma is in m, which cannot be converted to V"):
        mf.fit(decay, X, Y * u.V, sigma=SIGMA * u.m)
    with pytest.warns(mf.FitWarning, match=r"unit of fixed\['b'\] \(ms\) is ignored"):
        mf.fit(decay, X * u.s, Y, fixed={"b": 2 * u.ms})


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda x, a: a * np.sin(x), X * u.deg),
        ("a * sin(x)", X * u.deg),
        ("a * (t - s)", {"t": X * u.s, "s": X**2 * u.ms}),
    ],
)
def test_a_unit_of_x_that_would_change_the_model_is_pointed_out(model, x):
    with pytest.warns(mf.FitWarning, match="unit of x.* is ignored"):
        mf.fit(model, x, Y)


SPOILT = np.where(GAPS, 99, CLEAN)


@pytest.mark.parametrize(
    "y",
    [
        Masked(SPOILT * u.V, GAPS),
        MaskedColumn(SPOILT, mask=GAPS),
        NDDataArray(SPOILT, mask=GAPS),
        da.ma.masked_array(da.from_array(SPOILT, 7), GAPS),
    ],
    ids=lambda y: type(y).__name__,
)
def test_the_masks_of_other_libraries_omit_points(y):
    assert_allclose(mf.fit(decay, X, y, **LOCAL).values, TRUTH)
    assert_allclose(mf.fit_many(decay, X, y, **LOCAL).values, TRUTH)


def test_polars_nulls_are_nans():
    y = pl.Series(np.where(GAPS, np.nan, CLEAN), nan_to_null=True)
    fit = mf.fit(decay, pl.Series(X), y, nan_policy="omit", **LOCAL)
    assert fit.backend == "compiled"
    assert_allclose(fit.values, TRUTH)


DAYS = pd.date_range("2024", periods=30)


@pytest.mark.parametrize("model", [decay, "a * exp(-x / b)"])
@pytest.mark.parametrize(
    "x",
    [
        pd.Series(DAYS),
        DAYS - DAYS[0],
        pl.Series(DAYS.to_numpy()),
        [datetime.date(2024, 1, day) for day in range(1, 31)],
    ],
    ids=["Series", "durations", "polars", "list"],
)
def test_dates_are_refused_by_name(x, model):
    with pytest.raises(TypeError, match="x holds dates"):
        mf.fit(model, x, Y)


def test_dates_with_a_time_zone_say_how_they_are_read():
    with pytest.warns(mf.FitWarning, match="time zone.*since 1970"):
        mf.fit("a * x", pd.Series(DAYS.tz_localize("UTC")), Y)


MIXING = {
    "smoothing": lambda x, a, b: ndimage.gaussian_filter1d(decay(x, a, b), 2),
    "running sum": lambda x, a, b: np.cumsum(decay(x, a, b)) * (x[1] - x[0]),
    "initial value": lambda x, a, b: integrate.odeint(lambda y, t: -y / b, a, x, rtol=1e-11)[:, 0],
    "normalised": lambda x, a, b: a * decay(x, 1, b) / decay(x, 1, b).sum(),
    "centred": lambda x, a, b: decay(x - x.mean(), a, b),
}


@pytest.mark.parametrize("name", MIXING)
def test_omitting_points_does_not_spoil_a_model_that_mixes_rows(name):
    model = MIXING[name]
    y = np.where(GAPS, np.nan, model(X, *TRUTH))
    keywords = LOCAL | {"nan_policy": "omit"}
    fit, fits = mf.fit(model, X, y, **keywords), mf.fit_many(model, X, [y], **keywords)
    own = mf.fit_many(model, np.array([X, X]), [y, y], **keywords)
    for values in (
        fit.values,
        fits.values[0],
        own.values[1],
        mf.curve_fit(model, X, y, **keywords)[0],
    ):
        assert_allclose(values, TRUTH, rtol=1e-5)
    assert len(fit.residuals) == len(fits[0].residuals) == 26


def test_a_gap_in_x_itself_is_pointed_out_where_rows_mix():
    model = MIXING["smoothing"]
    with pytest.warns(mf.FitWarning, match="depends on the other points"):
        mf.fit(model, np.ma.array(X, mask=GAPS), model(X, *TRUTH), **LOCAL)


def test_a_function_is_spared_omitted_points_at_which_it_fails():
    def model(x, a, b):
        assert x.min() > 0
        return decay(x, a, b)

    assert_allclose(mf.fit(model, X, np.ma.array(CLEAN, mask=GAPS), **LOCAL).values, TRUTH)


@pytest.mark.parametrize("keep", [np.tril, np.triu])
def test_half_a_covariance_matrix_stands_for_the_whole(keep):
    matrix = 0.5 ** np.abs(np.subtract.outer(X, X))
    with pytest.warns(mf.FitWarning, match="not symmetric"):
        fit = mf.fit(decay, X, Y, sigma=keep(matrix), **LOCAL)
    assert_same(fit, mf.fit(decay, X, Y, sigma=matrix, **LOCAL))


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
@pytest.mark.parametrize(
    ("name", "column"), [("temp", "Temp"), ("presure", "pressure"), ("flow", "\ufeffflow")]
)
def test_a_near_miss_of_a_columns_name_is_pointed_out(name, column, entry):
    with pytest.warns(mf.FitWarning, match=f"{name} is fitted as a parameter, but x has a column"):
        entry(f"a * t + {name}", {"t": X, column: X**2}, Y)


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_a_parameter_called_x_beside_named_columns_is_pointed_out(entry):
    with pytest.warns(mf.FitWarning, match="x is fitted as a parameter.*such as 't'"):
        fit = entry("x * exp(-t/b)", pd.DataFrame({"t": X}), CLEAN)
    assert_allclose(fit.values, TRUTH)


def test_the_response_is_no_near_miss():
    table = pd.DataFrame({"s": X, "v": 3 * X / (2 + X)})
    assert_allclose(mf.fit("V * s / (K + s)", table, table.v).values, TRUTH)


def rotating(x, a, b):
    return a * np.exp(1j * x - x / b)


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("model", [rotating, "a * exp(1j*x - x/b)"])
def test_complex_data_are_their_real_and_imaginary_parts(model, compile):
    y = rotating(X, *TRUTH) + (Y - CLEAN) * (1 + 2j)
    kept, keywords = ~GAPS, LOCAL | {"compile": compile, "nan_policy": "omit"}

    def residuals(p):
        misfit = ((rotating(X, *p) - y) / SIGMA)[kept]
        return np.r_[misfit.real, misfit.imag]

    expected = optimize.least_squares(residuals, TRUTH, xtol=1e-14, ftol=1e-14)
    holed, key = np.where(GAPS, complex(1, np.nan), y), np.repeat([0, 1], [30, 20])
    x, z, sigma = (np.r_[column, column[:20]] for column in (X, holed, SIGMA))
    batches = [
        mf.fit_many(model, X, [holed], sigma=SIGMA, **keywords),
        mf.fit_many(model, [X], [holed], sigma=[SIGMA], **keywords),
        mf.fit_many(model, x, z, sigma=sigma, by=key, **keywords),
    ]
    alone = [mf.fit(model, X, holed, sigma=s, **keywords) for s in (SIGMA, np.diag(SIGMA**2))]
    for fit in *alone, *(fits[0] for fits in batches):
        assert_allclose(fit.values, expected.x, rtol=1e-6)
        assert_allclose(fit.residuals, expected.fun, atol=1e-3)


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_complex_data_are_no_counts(entry):
    with pytest.raises(ValueError, match="complex, but loss='poisson' is for counts"):
        entry(rotating, X, 5 + 5j + rotating(X, *TRUTH), loss="poisson", compile=False)
