"""What a result prints, and what it draws."""

import pickle
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from batch_cases import BOUNDS, DECAY, LOCAL, T, decay, decays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import manyfit as mf

Y = decays()[0]
WAVE = np.sin(2 * T) + np.random.default_rng(0).normal(0, 0.1, len(T))


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def lines(result):
    return [" ".join(line.split()) for line in str(result).splitlines()]


def drawn(ax, label):
    (artist,) = [artist for artist in ax.get_children() if artist.get_label() == label]
    return artist


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def wave():
    return mf.fit("a * sin(w*x)", T, WAVE, bounds={"w": (0.3, 5)}, starts=200)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.23456, 0.0123, "1.235 0.012"),
        (1.23456, 0.0996, "1.23 0.10"),
        (-1234.56, 34.5e-1 + 0.01, "-1234.6 3.5"),
        (1234.56, 31, "1235 31"),
        (123456, 780, "1.2346e+05 7.8e+02"),
        (3.21987e-9, 4.4e-12, "3.2199e-09 4.4e-12"),
        (-0.0001, 0.5, "0.00 0.50"),
    ],
)
def test_a_value_is_shown_to_the_second_digit_of_its_error(value, error, shown):
    fit = mf.fit("a * x", [1.0], [value], sigma=error, absolute_sigma=True)
    assert f"a {shown}" in lines(fit)


def test_goodness_of_fit_and_correlations_are_those_of_a_regression():
    x = T + 20
    line, fit = stats.linregress(x, Y), mf.fit("a + b*x", x, Y)
    squares = np.sum((line.intercept + line.slope * x - Y) ** 2)
    assert lines(fit)[-4:] == [
        f"cost {squares / 2:.8g}, 25 points, 23 degrees of freedom",
        f"residual std. dev. {np.sqrt(squares / 23):.4g}, R-squared {line.rvalue**2:.6f}",
        "",
        f"Strong correlations: a and b {-x.mean() / np.sqrt(np.mean(x**2)):+.3f}",
    ]
    assert fit.summary() == str(fit)
    assert f"reduced chi-square {4 * squares / 23:.4g}" in str(mf.fit("a + b*x", x, Y, sigma=0.5))
    assert "correlations" not in str(mf.fit("a + b*x", T - T.mean(), Y))


@pytest.mark.parametrize("keywords", [{"loss": "huber"}, {"sigma": 0.5 ** np.abs(T - T[:, None])}])
def test_r_squared_is_left_out_where_it_has_no_meaning(keywords):
    assert "R-squared" not in str(mf.fit(DECAY, T, Y, **LOCAL, **keywords))


def test_parameters_without_an_error_bar_say_why():
    fit = mf.fit("a*b*x + c + d*x**2", T, 3 * T + WAVE, fixed={"c": 0.25}, bounds={"d": (1, 2)})
    rows = {line.split()[0]: line for line in lines(fit) if line}
    assert rows["a"].endswith("not determined") and rows["b"].endswith("not determined")
    assert (rows["c"], "d 1 on a bound" in lines(fit)) == ("c 0.25 fixed", True)


def test_only_active_constraints_are_listed_with_their_multipliers():
    fit = mf.least_squares(["u - 3", "v"], constraints=["u <= 1", "u + v <= 9"])
    assert "u <= 1 -2" in lines(fit) and "u + v" not in str(fit)
    assert "u 1 set by constraints" in lines(fit)
    assert "cost 2, 2 residuals, 1 degree of freedom" in lines(fit)


def test_the_minima_are_listed_with_their_hits(wave):
    rows = [line.split() for line in lines(wave)[lines(wave).index("minimum cost hits a w") + 1 :]]
    assert len(rows) == len(wave.minima) > 2
    expected = [[k, m.cost, m.hits, *m.values] for k, m in enumerate(wave.minima, 1)]
    assert_allclose(np.array(rows, float), expected, rtol=1e-4)


def test_an_infeasible_point_is_neither_listed_nor_drawn():
    with pytest.warns(mf.FitWarning):
        fit = mf.fit("a*x + b", T, Y, constraints=["a >= 1", "a <= 0"])
    assert str(fit).split() == fit.message.split()
    curve, _ = fit.plot(minima=True, starts=True).axes
    assert curve.get_title() == "No solution: infeasible" and len(curve.lines) == 1


def test_a_point_outside_a_nonlinear_constraint_is_not_listed():
    with pytest.warns(mf.FitWarning):
        fit = mf.fit("a*x + b", T, Y, constraints="a*b <= -1", bounds=(0, 9))
    assert str(fit).split() == fit.message.split()


def test_tables_tell_apart_values_with_a_large_offset():
    wells = mf.least_squares(
        ["(t - 1700000010) * (t - 1700000050)", "0.1 * (t - 1700000010)", "0.1"],
        bounds={"t": (1700000000, 1700000060)},
    )
    assert [round(float(line.split()[-1])) for line in lines(wells)[-2:]] == [
        1700000010,
        1700000050,
    ]
    levels = 1700000000 + np.arange(101.0)[:, None]
    batch = mf.fit_many("level + 0*x", T, levels + 0 * T)
    assert lines(batch)[-1].startswith("level 1700000005 1700000050 1700000095")


def test_the_report_says_why_an_exact_fit_has_no_errors():
    assert "a 2 too few points for an error" in lines(mf.fit("a*x + b", [0, 1], [1, 3]))


def test_the_report_says_that_e_is_a_parameter():
    assert "Euler" in str(mf.fit("a * e**(-k*x)", T, Y))
    assert "Euler" not in str(mf.fit("a * exp(-e*x)", T, Y))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data.split()


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_html_has_the_words_of_the_text_with_the_users_own_escaped(entry):
    model = mf.Model(decay, names=["a", "<script>x</script>", "b&amp;"])
    result = entry(model, T, Y, constraints="a<=1", **LOCAL)
    page = Page(result._repr_html_())
    assert page.words == str(result).split() and "<script>x</script>" in page.words
    assert page.tags <= {"div", "p", "br", "table", "thead", "tbody", "tr", "th", "td"}


def test_a_batch_reports_its_counts_and_the_spread_of_its_parameters():
    y = np.append(np.arange(101.0), np.nan).reshape(6, 17, 1) * T + np.zeros_like(T)
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many("a * x", T, y + 100 * T, p0=[1], starts=1)
    assert lines(fits)[0] == "Fits of 102 curves of shape (6, 17)"
    assert lines(fits)[3:5] == ["converged 101", "bad data 1"]
    assert lines(fits)[-1].startswith("a 105 150 195")
    assert repr(fits) == "<Fits of shape (6, 17): 101 converged, 1 bad data>"
    assert str(mf.fit_many("a * x", T, y[:0, 0])) == "Fits of 0 curves"


def test_a_plot_has_the_data_the_fit_and_the_residuals():
    fit = mf.fit(decay, T, Y, bounds=BOUNDS)
    curve, residuals = fit.plot().axes
    assert legend(curve) == ["data", "fit", "95% confidence"]
    assert_array_equal(drawn(curve, "data").get_data(), [T, Y])
    grid, values = drawn(curve, "fit").get_data()
    assert len(grid) > 10 * len(T)
    assert_allclose(values, decay(grid, *fit.values))
    assert_allclose(residuals.lines[0].get_data(), [T, Y - decay(T, *fit.values)], atol=1e-12)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("count", [3, 4, 5, 25])
def test_the_band_is_the_textbooks_for_a_straight_line(count, absolute_sigma):
    x, y = T[:count], WAVE[:count]
    fit = mf.fit("a + b*x", x, y, sigma=0.3, absolute_sigma=absolute_sigma)
    (outline,) = drawn(fit.plot().axes[0], "95% confidence").get_paths()
    at, edge = outline.vertices.T
    line = np.poly1d(np.polyfit(x, y, 1))
    noise = np.sqrt(np.sum((line(x) - y) ** 2) / (count - 2))
    width = 0.3 * stats.norm.ppf(0.975) if absolute_sigma else noise * stats.t.ppf(0.975, count - 2)
    leverage = 1 / count + (at - x.mean()) ** 2 / np.sum((x - x.mean()) ** 2)
    assert_allclose(np.abs(edge - line(at)), width * np.sqrt(leverage), rtol=0.01)


def test_rivals_and_the_costs_of_all_starts_are_drawn_on_request(wave):
    assert legend(wave.plot().axes[0]) == ["data", "fit", "95% confidence"]
    curve, starts, _ = wave.plot(minima=True, starts=True).axes
    rival = wave.minima[1]
    grid, values = drawn(curve, f"rival, cost {rival.cost:.4g}").get_data()
    assert_allclose(values, rival.values[0] * np.sin(rival.values[1] * grid), atol=1e-12)
    assert_array_equal(starts.lines[0].get_ydata(), np.sort(wave.start_costs))


def test_a_plot_may_go_into_the_users_axes(wave):
    figure, (left, right) = plt.subplots(1, 2)
    assert wave.plot(ax=right) is figure
    assert not left.lines and "fit" in legend(right) and plt.get_fignums() == [figure.number]


def test_doses_over_decades_put_both_panels_on_a_logarithmic_axis():
    dose = np.geomspace(1e-9, 1e-4, 25)
    figure = mf.fit("top / (1 + k/dose)", {"dose": dose}, 9 / (1 + 1e-6 / dose) + WAVE).plot()
    assert [ax.get_xscale() for ax in figure.axes] == ["log", "log"]
    assert figure.axes[1].get_xlabel() == "dose"


def test_data_in_several_variables_are_drawn_against_their_fitted_values():
    x = {"u": T, "v": np.cos(T)}
    fit = mf.fit("a*u + b*v", x, Y)
    curve, residuals = fit.plot(minima=True).axes
    assert_allclose(drawn(curve, "data").get_data(), [fit.predict(x), Y])
    assert residuals.get_xlabel() == "fitted y"


@pytest.mark.parametrize(
    "model", [lambda t, a: a * np.cumsum(t), lambda t, a: a * t * WAVE], ids=["sums", "has arrays"]
)
def test_a_model_that_is_tied_to_its_points_is_drawn_at_them(model):
    fit = mf.fit(model, T, Y)
    line = drawn(fit.plot(minima=True).axes[0], "fit")
    assert_allclose(line.get_data(), [T, model(T, *fit.values)], atol=1e-12)


def test_correlated_noise_does_not_bend_the_drawn_fit():
    fit = mf.fit(decay, T, Y, sigma=0.5 ** np.abs(T - T[:, None]), **LOCAL)
    grid, values = drawn(fit.plot().axes[0], "fit").get_data()
    assert_allclose(values, decay(grid, *fit.values))


def test_least_squares_draws_its_residuals():
    (ax,) = mf.least_squares(["u - 1", "u - 3"]).plot().axes
    assert_allclose(ax.lines[0].get_ydata(), [1, -1])


def test_a_name_is_never_read_as_mathtext():
    figure = mf.fit(lambda x, a: a * x["$_$"], {"$_$": T}, Y).plot()
    figure.canvas.draw()
    assert figure.axes[1].get_xlabel() == r"\$_\$"


def test_an_image_is_drawn_as_maps_with_its_failures_blank():
    y = decays(4, 5)[0]
    y[1, 2] = np.nan
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many(DECAY, T, y, **LOCAL)
    figure = fits.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["amp", "tau", "base"]
    assert "1 of 20" in figure.texts[0].get_text()
    (ax,) = fits.plot("tau").axes
    assert_array_equal(ax.images[0].get_array().filled(np.nan), fits.params["tau"])
    with pytest.raises(ValueError, match="'rate' is not among the parameters amp, tau, base"):
        fits.plot("rate")


@pytest.mark.parametrize("shape", [(), (0,), (30,), (1, 9), (2, 3, 4)])
def test_other_batches_are_drawn_as_histograms(shape):
    fits = mf.fit_many(DECAY, T, decays(*shape)[0], fixed={"base": 0}, **LOCAL)
    for ax, name in zip(fits.plot(["tau", "base"]).axes, ["tau", "base"], strict=True):
        assert ax.get_xlabel() == name
        assert sum(bar.get_height() for bar in ax.patches) == np.prod(shape)


def test_a_wild_fit_does_not_set_a_histograms_scale():
    slopes = np.append(np.linspace(1, 2, 299), 1e6)
    (ax,) = mf.fit_many("a * x", T, slopes[:, None] * T).plot().axes
    assert ax.get_xlim()[1] < 3 and ax.get_xlabel() == "a (1 off the scale)"


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_a_plot_without_matplotlib_says_what_to_install(entry, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="needs matplotlib: pip install matplotlib"):
        entry(DECAY, T, Y, **LOCAL).plot()


def test_fitting_and_printing_import_no_extra():
    script = f"""
import sys
sys.path[:] = {sys.path!r}
import manyfit as mf
str(mf.fit("a*x", [1, 2], [2, 5])), str(mf.fit_many("a*x", [1, 2], [[2, 5]]))
print(*sorted({{"matplotlib", "pandas", "scipy", "tqdm", "dask"}} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120).split() == []


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_a_report_names_the_columns_that_were_read(entry):
    result = entry("a*exp(-t/tau) + b", {"t": T, "unused": T, "b": 0 * T}, Y)
    assert "Read as data: t, b" in lines(result)
    assert "Read as data: t, b" in lines(pickle.loads(pickle.dumps(result)))
    assert "Read as data" not in str(entry(DECAY, T, Y))


def test_the_report_of_a_joint_fit_names_the_shared_parameters():
    y = np.outer([1, 2], np.exp(-T / 2))
    joint = mf.fit_many("a*exp(-x/tau)", T, y, shared="tau")
    assert "Shared by all curves: tau (see fits.shared)" in lines(joint)
    assert "Shared" not in str(mf.fit_many("a*exp(-x/tau)", T, y))
