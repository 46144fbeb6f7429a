"""Results outlive the process, the function and the release that made them.

`pickles/format_N.pickle` was written by `python tests/test_pickling.py` when format N was current.
Never rewrite one: every later release must open them all.
"""

import copy
import pickle
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from batch_cases import DECAY, LOCAL, T, assert_same_bits, decay, decays, untraceable
from numpy.testing import assert_allclose, assert_array_equal

import manyfit as mf
from manyfit import Status

FOLDER = Path(__file__).parent / "pickles"
Y = decays(2, 2)[0]


def reopened(value):
    return pickle.loads(pickle.dumps(value))


def pickled_with_a_function_that_is_gone(make, source):
    module = sys.modules["gone"] = types.ModuleType("gone")
    try:
        exec(f"import numpy as np\ndef model(t, a, b): return {source}", vars(module))
        return pickle.dumps(make(module.model))
    finally:
        del sys.modules["gone"]


@pytest.mark.parametrize(
    "source", [DECAY, decay, untraceable, lambda t, amp, tau, base: decay(t, amp, tau, base)]
)
def test_models_and_results_survive(source):
    model = reopened(mf.Model(source))
    assert model.names == ("amp", "tau", "base")
    assert_allclose(model(T[:7], 1, 2, 3), decay(T[:7], 1, 2, 3))

    fit = mf.fit(source, T, Y[0, 0], constraints="amp <= 2", sigma=0.1, **LOCAL)
    for twin in reopened(fit), reopened(reopened(fit)), copy.deepcopy(fit):
        assert str(twin) == str(fit) and twin.status is Status.CONVERGED
        assert_array_equal(twin.jacobian, fit.jacobian)
        assert_allclose(twin.predict([9.0, 10]), decay(np.array([9, 10]), *fit.values))

    fits = mf.fit_many(source, T, Y, constraints="amp <= 2", **LOCAL)
    assert_same_bits(reopened(fits), fits)
    assert_allclose(reopened(fits)[1, 0].residuals, fits[1, 0].residuals, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (decay, np.tile(T, (2, 2, 1))),
        ("amp * exp(-t / tau) + base", pd.DataFrame({"t": T, "label": "a"})),
        (lambda x, amp, tau, base: decay(x["t"], amp, tau, base), {"t": T}),
        (lambda x, amp, tau, base: decay(x["t"], amp, tau, base), {"t": np.tile(T, (2, 2, 1))}),
    ],
)
def test_a_batch_keeps_what_each_curve_was_given(model, x):
    y = np.ma.array(Y, mask=Y > 2.5)
    keywords = {
        "sigma": 1 + Y**2,
        "bounds": {"tau": (0.1, [1, 9])},
        "options": "Derivative Level 3",
    }
    fits = mf.fit_many(model, x, y, **keywords, **LOCAL)
    for twin, fit in zip(reopened(fits), fits, strict=True):
        assert_allclose(twin.residuals, fit.residuals, atol=1e-12)
        assert twin.active == fit.active


def test_a_batch_outlives_its_memory_mapped_file(tmp_path):
    np.save(path := tmp_path / "y.npy", Y)
    stored = pickle.dumps(mf.fit_many(DECAY, T, np.load(path, mmap_mode="r"), **LOCAL))
    path.unlink()
    fit = pickle.loads(stored)[1, 1]
    assert_allclose(fit.residuals, decay(T, *fit.values) - Y[1, 1], atol=1e-12)


@pytest.mark.parametrize("through", [lambda fit: fit, reopened, copy.copy, copy.deepcopy])
def test_a_large_jacobian_outlives_changes_to_the_data(through):
    x, sigma = np.linspace(0, 5, 50_000), np.linspace(1, 2, 50_000)
    y = 2 * np.exp(-x) + np.random.default_rng(0).normal(0, 0.01, x.size)
    fit = mf.fit("a*exp(-k*x)", x, y, sigma=sigma, p0=(1, 2), starts=1)
    a, k = fit.values
    jacobian = np.stack([np.exp(-k * x), -a * x * np.exp(-k * x)], axis=1) / sigma[:, None]
    residuals = (a * np.exp(-k * x) - y) / sigma
    x[:], y[:], sigma[:], fit.values[:] = 0, 0, 0, 0
    fit = through(fit)
    assert_allclose(fit.jacobian, jacobian, rtol=1e-13)
    assert_allclose(fit.residuals, residuals, atol=1e-14)
    assert fit.jacobian is fit.jacobian


def test_least_squares_survives():
    fit = mf.least_squares(lambda p: [float(p[0]) - 1, p[0] - 3], p0=[0])
    assert str(reopened(fit)) == str(fit)


def test_a_traced_function_that_is_gone_still_predicts():
    stored = pickled_with_a_function_that_is_gone(
        lambda model: mf.fit(model, T, 2 * np.exp(-T)), "a * np.exp(-b * t)"
    )
    assert_allclose(pickle.loads(stored).predict([1.5]), 2 * np.exp(-1.5))


def opened_beside(stored, source):
    module = sys.modules["gone"] = types.ModuleType("gone")
    try:
        exec(f"import numpy as np\n{source}", vars(module))
        return pickle.loads(stored)
    finally:
        del sys.modules["gone"]


def fitted_with(source):
    module = sys.modules["gone"] = types.ModuleType("gone")
    try:
        exec(f"import numpy as np\n{source}", vars(module))
        return pickle.dumps(mf.fit(module.model, T, 2 * np.exp(-T), p0=[1, 2], starts=1))
    finally:
        del sys.modules["gone"]


HELPED = """
def shape(u): return np.exp({}np.fromiter(u, float))
def model(t, a, b): return a * shape(b * t)
"""
INSTANCE = """
class Model:
    def __call__(self, t, a, b): return a * np.exp({}np.fromiter(b * t, float))
model = Model()
"""


@pytest.mark.parametrize("source", [HELPED, INSTANCE], ids=["helper", "instance"])
def test_a_result_never_predicts_with_another_function_of_the_same_name(source):
    stored = fitted_with(source.format("-"))
    assert_allclose(opened_beside(stored, "# moved\n" + source.format("-")).predict([0.0]), 2)
    try:
        predicted = opened_beside(stored, source.format("+")).predict([1.0])
    except TypeError as error:
        assert "did not survive pickling" in str(error)
    else:
        assert_allclose(predicted, 2 / np.e)


def test_a_changed_constant_leaves_the_stored_trace_in_charge():
    source = "RATE = {}\ndef model(t, a, b): return a * np.exp(-RATE * b * t)"
    fit = opened_beside(fitted_with(source.format(0.5)), source.format(3.0))
    assert_allclose(fit.predict([1.0]), 2 / np.e)


def test_results_open_without_an_untraceable_function():
    def make(model):
        return mf.fit(model, T, Y[0, 0], p0=[1, 1]), mf.fit_many(model, T, Y, p0=[1, 1], starts=1)

    fit, fits = pickle.loads(pickled_with_a_function_that_is_gone(make, "a * t + b + 0 * int(a)"))
    for result in fit, fits[0, 0]:
        assert_allclose(result.values, np.polyfit(T, Y[0, 0], 1), rtol=1e-6)
        assert result.success and f"{result.stderr['a']:#.2g}" in str(result)
        with pytest.raises(TypeError, match="did not survive pickling"):
            result.predict(T)


def test_a_model_that_cannot_survive_says_so():
    with pytest.raises(pickle.PicklingError, match="top of a module"):
        pickle.dumps(mf.Model(lambda t, a: int(a) * t))
    stored = pickled_with_a_function_that_is_gone(mf.Model, "a * t + b + 0 * int(a)")
    with pytest.raises(pickle.UnpicklingError, match="cannot be imported here"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    "make",
    [lambda: mf.Model(DECAY), lambda: mf.fit(DECAY, T, Y[0, 0]), lambda: mf.fit_many(DECAY, T, Y)],
)
def test_a_later_format_is_refused_with_the_remedy(make):
    value = make()
    blank = type(value).__new__(type(value))
    with pytest.raises(ValueError, match=r"format 99.*upgrade manyfit"):
        blank.__setstate__(value.__getstate__() | {"format": 99})


def specimens():
    """Each has a closed-form answer, which `test_every_earlier_format_opens` knows."""
    x = np.arange(5.0)
    y = np.ma.array([3 * x + 1, 4 * x + 2, x * np.nan], mask=False)
    y[1, 0] = np.ma.masked
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many("a*x + b", np.tile(x, (3, 1)), y, sigma=0.5, fixed={"b": [1, 2, 3]})
    return {
        "formula": mf.Model(DECAY),
        "trace": mf.Model(lambda t, a, b: np.where(t > 1, a * np.exp(-t / b), np.sin(a * t) ** 2)),
        "fit": mf.fit("a*x + b", x, 3 * x + 1, bounds={"b": (4, None)}, constraints="a <= 9"),
        "fits": fits,
        "traced fits": mf.fit_many(lambda t, a: a * t, x, [2 * x], constraints="a <= 1"),
    }


def test_the_current_format_has_its_file():
    assert (FOLDER / f"format_{mf.Model(DECAY).__getstate__()['format']}.pickle").is_file()


@pytest.mark.skipif(np.__version__ < "2", reason="the files hold arrays pickled by NumPy 2")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_every_earlier_format_opens(path):
    old, x = pickle.loads(path.read_bytes()), np.arange(5.0)
    assert_allclose(old["formula"](T, 1, 2, 3), decay(T, 1, 2, 3))
    assert_allclose(old["trace"]([0.5, 3], 2, 3), [np.sin(1) ** 2, 2 / np.e])

    fit = old["fit"]
    assert fit.success and fit.active == ["b >= 4"] and "on a bound" in str(fit)
    assert_allclose([*fit.values, fit.cost, fit.minima[0].cost], [2, 4, 7.5, 7.5])
    assert_allclose(fit.predict(x), 2 * x + 4)

    fits = old["fits"]
    assert fits.counts == {Status.CONVERGED: 2, Status.BAD_DATA: 1}
    assert_allclose(fits.params["a"], [3, 4, np.nan])
    assert_allclose(fits[1].jacobian[:, 0], x[1:] / 0.5)
    assert_allclose(old["traced fits"][0].residuals, -x)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"format_{mf.Model(DECAY).__getstate__()['format']}.pickle", "xb") as file:
        pickle.dump(specimens(), file, protocol=4)
