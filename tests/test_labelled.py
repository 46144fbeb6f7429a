"""`axis=`, `by=` and results that keep their labels."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from batch_cases import DECAY, LOCAL, T, assert_same_bits, decay, decays, untraceable
from dask import array as da
from numpy.testing import assert_allclose, assert_array_equal

import manyfit as mf
from manyfit import Status

Y, TRUTH = decays(2, 3, noise=0)
CUBE = xr.DataArray(
    Y,
    {"row": ["a", "b"], "column": [10, 20, 30], "time": T, "heat": ("row", [1.5, 2.5])},
    ("row", "column", "time"),
)


@pytest.mark.parametrize("model", [DECAY, decay, untraceable])
@pytest.mark.parametrize("axis", [0, 1, -1, (0,)])
def test_a_curve_may_lie_along_any_axis(model, axis):
    y, sigma, x = decays(2, 3)[0], 1 + Y**2, T * np.array([1, 1.1, 1.2])[:, None] + 0 * Y
    moved = lambda array: np.moveaxis(array, -1, axis)  # noqa: E731
    fits = mf.fit_many(model, T, moved(y), axis=axis, sigma=1 + T, **LOCAL)
    assert_same_bits(fits, mf.fit_many(model, T, y, sigma=1 + T, **LOCAL))
    fits = mf.fit_many(model, moved(x), moved(y), axis=axis, sigma=moved(sigma), **LOCAL)
    assert_same_bits(fits, mf.fit_many(model, x, y, sigma=sigma, **LOCAL))


def spot(grid, height, u, v):
    return height * np.exp(-((grid[0] - u) ** 2 + (grid[1] - v) ** 2) / 4)


GRID = tuple(np.meshgrid(np.arange(5.0), np.arange(6.0), indexing="ij"))
CENTRES = np.array([[9, 2, 3], [5, 1.5, 2], [7, 2.5, 2.5]])
SPOTS = np.array([spot(GRID, *p) for p in CENTRES])


@pytest.mark.parametrize("lazy", [np.asarray, lambda y: da.from_array(y, 2)], ids=["numpy", "dask"])
@pytest.mark.parametrize(
    ("model", "x"),
    [
        (spot, GRID),
        (spot, np.array(GRID)),
        (lambda grid, *p: spot(grid, *p).ravel(), (GRID[0][:, :1], GRID[1][:1])),
        ("h * exp(-((i - u)**2 + (j - v)**2) / 4)", {"i": GRID[0][:, :1], "j": GRID[1][0]}),
    ],
)
def test_a_curve_may_be_an_image(model, x, lazy):
    for y, axis in (SPOTS, (-2, -1)), (SPOTS.transpose(1, 0, 2), (0, 2)):
        fits = mf.fit_many(model, x, lazy(y), axis=axis, sigma=1 + y, p0=[5, 2, 2], starts=1)
        assert_allclose(fits.values, CENTRES)
        assert_allclose(fits[1].jacobian[:, 0], (SPOTS[1] / 5 / (1 + SPOTS[1])).ravel())


def test_counts_in_images_and_in_groups():
    """A lone amplitude's likeliest value makes the model's sum that of the counts."""
    counts = np.random.default_rng(0).poisson(SPOTS)
    shape = spot(GRID, 1, 2, 2.5)
    expected = counts.sum(axis=(1, 2)) / shape.sum()
    images = mf.fit_many("a * x", shape, counts, axis=(1, 2), loss="poisson")
    x, key = np.tile(shape.ravel(), 3), np.arange(counts.size) // shape.size
    groups = mf.fit_many("a * x", x, counts.ravel(), by=key, loss="poisson")
    assert_allclose([images.params["a"], groups.params["a"]], [expected] * 2, rtol=1e-6)


def test_the_dimensions_of_x_form_a_curve():
    images = xr.DataArray(SPOTS, {"i": np.arange(5.0), "j": np.arange(6.0)}, ("k", "i", "j"))
    images = images.transpose("j", "k", "i")
    fits = mf.fit_many(spot, (images.i, images.j), images, p0=[5, 2, 2], starts=1)
    assert_allclose(fits.values, CENTRES)


@pytest.mark.parametrize("model", [DECAY, decay])
@pytest.mark.parametrize("chunks", [None, {"row": 1, "time": 9}])
@pytest.mark.parametrize("how", ["implied", "values", "name", "reversed"])
def test_a_cube_keeps_its_labels(model, chunks, how):
    cube = CUBE.transpose("time", "row", "column")
    cube = cube.chunk(chunks) if chunks else cube
    x = {"implied": cube.time, "reversed": cube.time[::-1]}.get(how, T)
    fits = mf.fit_many(model, x, cube, axis="time" if how == "name" else None, **LOCAL)
    dataset = pickle.loads(pickle.dumps(fits)).to_xarray()
    assert list(dataset) == list(fits.to_pandas())
    expected = CUBE.isel(time=0, drop=True).copy(data=TRUTH[..., 1])
    xr.testing.assert_allclose(dataset.tau, expected)
    assert dataset.success.all() and (dataset.status == "converged").all()


def test_what_each_curve_is_given_is_matched_by_dimension_and_label():
    base = CUBE.isel(time=0, drop=True).copy(data=TRUTH[..., 2]).T[::-1]
    fits = mf.fit_many(
        "amp * exp(-t * heat / tau) + base",
        {"t": CUBE.time, "heat": CUBE.heat},
        CUBE,
        axis="time",
        sigma=CUBE.column / 10,
        fixed={"base": base},
    )
    assert_allclose(fits.params["tau"], TRUTH[..., 1] * [[1.5], [2.5]])
    assert_allclose(fits[0, 2].jacobian[0, 0], 1 / 3)
    assert fits.to_pandas().loc[("b", 30), "tau"] == fits.params["tau"][1, 2]


def test_the_columns_of_a_frame_may_be_the_curves():
    frame = pd.DataFrame(Y[0].T, T, ["p", "q", "r"])
    base = pd.Series(TRUTH[0, :, 2], frame.columns)[::-1]
    table = mf.fit_many(decay, frame.index, frame, axis=0, fixed={"base": base}).to_pandas()
    assert_allclose(table.loc[["p", "q", "r"], "tau"], TRUTH[0, :, 1])


def test_plain_arrays_get_plain_dimensions():
    assert mf.fit_many(DECAY, T, Y, **LOCAL).to_xarray().tau.dims == ("dim_0", "dim_1")


def long_table():
    """Three curves of unequal length, their rows shuffled."""
    rng, parts = np.random.default_rng(0), []
    for (plate, well), m in {(2, "A"): 40, (1, "B"): 7, (1, "A"): 11}.items():
        t = np.linspace(0.5, 8, m)
        y = decay(t, plate + 1, 1 + m / 20, 0.1) + rng.normal(0, 0.01, m)
        parts.append(pd.DataFrame({"plate": plate, "well": well, "t": t, "y": y, "s": 1 + t}))
    table = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return table.assign(unused=np.where(table.t > 4, np.nan, 1.0))


TABLE, KEYS = long_table(), ["plate", "well"]
ON_TABLE = {
    "formula": "amp * exp(-t / tau) + base",
    "traced": lambda d, amp, tau, base: decay(d["t"], amp, tau, base),
    "attribute": lambda d, amp, tau, base: decay(d.t, amp, tau, base),
    "text": lambda d, amp, tau, base: decay(d.t, amp, tau, base) * (1 + (d.well == "B")),
    "length": lambda d, amp, tau, base: decay(d["t"], amp, tau, base) * len(d["t"]) / 10,
    "called": lambda d, amp, tau, base: untraceable(d["t"], amp, tau, base),
}


@pytest.mark.parametrize("name", ON_TABLE)
def test_each_group_gets_what_fit_gives_it(name):
    model = ON_TABLE[name]
    fits = mf.fit_many(model, TABLE, TABLE.y, by=KEYS, sigma=TABLE.s, **LOCAL)
    result, groups = fits.to_pandas(), TABLE.groupby(KEYS)
    assert result.index.equals(groups.size().index) and result.index.names == KEYS
    for k, (key, rows) in enumerate(groups):
        fit = mf.fit(model, rows, rows.y, sigma=rows.s, **LOCAL)
        assert_allclose(result.loc[key, ["amp", "tau", "base"]].tolist(), fit.values, rtol=1e-4)
        assert_allclose(result.loc[key, "tau_stderr"], fit.stderr["tau"], rtol=1e-3)
        assert_allclose(fits[k].residuals, fit.residuals, atol=1e-5)


def by_plate_and_well(table=TABLE, y=TABLE.y, **keywords):
    return mf.fit_many(ON_TABLE["formula"], table, y, **{"by": KEYS} | LOCAL | keywords)


def test_groups_from_any_table_and_on_an_executor():
    expected, plain = by_plate_and_well(), {key: TABLE[key].tolist() for key in TABLE}
    for table in plain, pl.DataFrame(plain), TABLE.to_records(), TABLE.set_index("well"):
        assert_same_bits(by_plate_and_well(table, plain["y"]), expected)
    assert_same_bits(by_plate_and_well(y=TABLE.y.iloc[::-1]), expected)
    assert_same_bits(
        mf.fit_many(DECAY, TABLE.t, TABLE.y, by=[TABLE.plate, TABLE.well], **LOCAL), expected
    )
    with ThreadPoolExecutor(2) as pool:
        assert_same_bits(by_plate_and_well(executor=pool), expected)


def test_groups_pickle_and_spread_over_their_keys():
    fits = by_plate_and_well()
    twin = pickle.loads(pickle.dumps(fits))
    assert_array_equal(twin[2].residuals, fits[2].residuals)
    dataset = twin.to_xarray()
    assert dataset.tau.sel(plate=2, well="A") == fits.params["tau"][2]
    assert dataset.success.values.tolist() == [[True, True], [True, False]]
    assert by_plate_and_well(by="plate").to_xarray().tau.dims == ("plate",)


def test_what_each_group_is_given_is_matched_by_its_keys():
    first = by_plate_and_well().to_pandas().iloc[::-1]
    base = pd.Series([0.2, 0.1], pd.Index([2, 1], name="plate"))
    fits = by_plate_and_well(p0=first[["amp", "tau"]], fixed={"base": base})
    assert fits.params["base"].tolist() == [0.1, 0.1, 0.2]


def test_a_group_with_a_nan_fails_alone_unless_it_is_omitted():
    y = TABLE.y.mask((TABLE.well == "B") & (TABLE.t == 8))
    with pytest.warns(mf.FitWarning, match="1 of 3"):
        assert by_plate_and_well(y=y).status[1] == Status.BAD_DATA
    assert len(by_plate_and_well(y=y, nan_policy="omit")[1].residuals) == 6


def test_one_long_group_does_not_pad_all_others():
    key = np.r_[np.zeros(50_000, int), 1 + np.arange(3000) // 3]
    x = np.arange(len(key)) % 7 + 1.0
    tracemalloc.start()
    try:
        fits = mf.fit_many("a * x", x, (1 + key) * x, by=key, p0=[1], starts=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(fits.params["a"], 1 + np.arange(1001))
    assert peak < 20e6  # padded to one length, y alone takes 400 MB


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: by_plate_and_well(by="wel"), "'wel', which is not a column.*did you mean 'well'"),
        (lambda: by_plate_and_well(by=[]), "one or more columns"),
        (lambda: by_plate_and_well(by="unused"), "'unused' is missing in row"),
        (lambda: by_plate_and_well(y=[1, 2]), "a value for each of the 2 rows"),
        (lambda: by_plate_and_well(axis=0), "give one"),
        (lambda: by_plate_and_well(by="well", p0={"tau": pd.Series({"A": 1})}), "group 'B'"),
        (lambda: mf.fit_many(DECAY, T, Y, axis=3), r"axis is 3, but y has shape \(2, 3, 25\)"),
        (lambda: mf.fit_many(DECAY, T, Y, axis=(0, 0)), "each axis of a curve once"),
        (lambda: mf.fit_many(DECAY, T, CUBE, axis="t"), "dimensions .'row', 'column', 'time'"),
        (lambda: mf.fit_many(DECAY, T, Y, axis=0), "x has length 25.*axis="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
