"""Ordinary Python: branches, built-ins and `math`, wherever in the user's code they stand."""

import cmath
import functools
import math
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from math import exp

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from traces import check, compiled

import manyfit as mf
from manyfit._spec import ParametersSpec
from manyfit._trace import Untraceable, branch_points, trace_curve, trace_symbolic

X = np.linspace(0.1, 4, 24)
POINTS = [1.3, 0.7], [-0.6, 1.9], [2.45, -1.1], [-1.7, -0.3]


def returns_early(x, a, b):
    if a < 0 and b < 0:
        return np.zeros_like(x)
    if not a < b or b > 1.5:
        a, b = b, a
    return a * np.sin(b * x)


def loops(x, a, b):
    y = np.zeros_like(x)
    for i, t in enumerate(x):
        if t < a:
            y[i] = 0
        elif a <= t < a + 1:
            y[i] = math.sin(b * t)
        elif t >= a + 1:
            y[i] = t * t
    return y * np.exp(-b * x)


def appends(x, a, b):
    y = []
    for t in np.round(x[::-1]):  # repeated, and out of order
        if t > 3:
            y.append(1.0)
        elif t < a or t < b:
            y.append(a)
        else:
            y.append(b if b > 0 else -t)
    return y[::-1]


def loops_twice(x, a, b):
    rising, falling = [t if t < a else a for t in x], [0 if t < b else 1j * b for t in x]
    return np.exp(-np.array(rising)) * (1 + np.array(falling, complex))


def checks_its_input(x, a, b):
    if a > 40:
        warnings.warn("a is large", stacklevel=1)
    if b < -5:
        raise ValueError(f"b is {b:.2f}")
    assert a < 50
    return a * x + b


def decay(x, a, b):
    return float(a) * np.exp(-x * math.sqrt(max(b, 0.1)))


def plain_wrapper(f):
    def wrapper(*args, **kwargs):
        return f(*args, **kwargs)

    return wrapper


def imports_inside(x, a, b):
    from math import cos

    return x * cos(a) + sum(map(float, (a, b)))


class Instrument:
    def rate(self, b):
        return math.exp(b)

    @staticmethod
    def gain(a):
        return math.tanh(a)


class Detector(Instrument):
    def rate(self, b):
        return super().rate(b) / 2

    def __call__(self, x, a, b):
        return Instrument.gain(a) * np.exp(-self.rate(b) * x)


HELPERS = types.ModuleType("helpers")
exec("import math\ndef rate(b): return math.log(1 + b*b, 3)", vars(HELPERS))
SHAPES = {"decay": decay}


@np.vectorize
def stepwise(t, a, b):
    return exp(-b * t) if t > a else math.hypot(t, b)


@np.vectorize
def stepwise_with_table(t, a, b):
    return float(X[int(t)] * b) if t > a else 0.0


ORDINARY = {
    "conditional": lambda x, a, b: np.exp(-x * (b if b > 0 else -2 * b)) * (a or 1),
    "extremes": lambda x, a, b: min(a, b, 1) * x + max([a, abs(b)]) + max(k * a for k in (1, 2)),
    "math": lambda x, a, b: [math.erf(a * t) + math.gamma(t + b * b) + math.pow(t, a) for t in x],
    "cmath": lambda x, a, b: [cmath.phase(cmath.sqrt(complex(a, b * t))) for t in x],
    "types": lambda x, a, b: np.array(x * a, dtype=float) * (b if isinstance(a, float) else 0),
    "any": lambda x, a, b: a * x if np.any(x * b > 3) else b * x,
    "comprehension": lambda x, a, b: [a * t if t < b else b for t in x],
    "wrapper": plain_wrapper(plain_wrapper(decay)),
    "partial": functools.partial(lambda x, a, b, f: f(x, a, b), f=decay),
    "default": lambda x, a, b, f=decay: f(x, a, b),
    "dict": lambda x, a, b: SHAPES["decay"](x, a, b),
    "module": lambda x, a, b: a * np.exp(-HELPERS.rate(b) * x),
    "object": Detector(),
    "made inside": lambda x, a, b: Detector()(x, a, b),
    "two loops": loops_twice,
    "item": lambda x, a, b: a.item() * x + b,
    "vectorize": stepwise,
    "vectorize inside": lambda x, a, b: np.vectorize(lambda t: a * t if t < b else b)(x),
    "vectorize by points": stepwise_with_table,
    **{f.__name__: f for f in (returns_early, loops, appends, checks_its_input, imports_inside)},
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_python(name):
    assert len(check(ORDINARY[name], X, *POINTS).parts) == 1


def test_a_guard_in_each_term_costs_one_choice():
    def peaks(x, *widths):
        return sum(np.exp(-x / (w if w > 0 else -w)) for w in widths)

    trace = check(peaks, X, [1, -2, 3, -4, 5, 6])
    assert [node[0] for node in trace.nodes].count("exp") == 6


def test_a_vectorized_branch_is_traced_for_any_data():
    trace = trace_symbolic(stepwise, np.zeros(100_000), 2)
    assert len(trace.nodes) < 15


def test_a_branch_that_raises_is_undefined():
    _, evaluate, _ = compiled(checks_its_input, X, [1, 1])
    assert np.isnan(evaluate([1, -6])[0]).all()
    assert np.isnan(evaluate([60, 1])[0]).all()


def remembers_the_last_point(x, a, b):
    y, last = [], 0.0
    for t in x:
        y.append(last)
        last = b if t < a else 1.0 + last
    return y


def stops_at_a_point(x, a, b):
    y = np.zeros(len(x))
    for i, t in enumerate(x):
        if t > a:
            break
        y[i] = b
    return y


def looks_back_once(x, a, b):
    y = [b if t < a else 2 * b for t in x]
    return y if y[3] > 1 else [-value for value in y]


def iterates(x, a, b):
    while abs(a) > 1:
        a = a / 2
    return a * x


def fails_only_when_traced(x, a, b):
    return x * (X[np.searchsorted(X, b)] if a > 100 else b)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (remembers_the_last_point, "depend on each other"),
        (stops_at_a_point, "depend on each other"),
        (looks_back_once, "depend on each other"),
        (iterates, "over 255 conditions"),
        (fails_only_when_traced, "searchsorted"),
        (lambda x, a, b: x if a > 0 else x[1:], "shape of its result"),
        (np.vectorize(lambda t, a, b: a * t, otypes=[int]), "otypes"),
    ],
)
def test_what_cannot_be_joined_is_refused(f, reason):
    with pytest.raises(Untraceable, match=reason):
        trace_curve(f, X, 2, len(X))


def test_too_many_ways_fall_back_with_the_reason():
    def signs(x, *p):
        return x * sum(1 if value > 0 else value for value in p)

    with pytest.raises(Untraceable, match="over 256 ways"):
        trace_curve(signs, X, 9, len(X))


def test_each_branch_within_the_bounds_gets_a_point():
    def steps(x, a, b):
        return x * (0 if a < -1 else 1 if a < 7.25 else 2 if a < 7.26 else 3 if b > 1e9 else 4)

    parameters = ParametersSpec(["a", "b"], [0, 0], [np.inf] * 2, [1, 1])
    points = list(branch_points(trace_curve(steps, X, 2, len(X)), parameters, [np.ones(2)]))
    assert {steps(1, *p) for p in points} == {1, 2, 3, 4}
    assert (np.array(points) >= 0).all()


def test_tracing_changes_nothing_that_others_see():
    def looks(x, a, b):
        assert sys.modules["math"].exp.__class__ is types.BuiltinFunctionType
        assert type(vars(HELPERS)["math"]) is types.ModuleType
        return ORDINARY["module"](x, a, b)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda f: check(f, X, POINTS[0]), [looks, loops, Detector()] * 4))
    assert SHAPES["decay"] is decay


def test_a_breakpoint_is_found_with_no_guess():
    def hinge(x, knee, level, slope):
        return [level if t < knee else level + slope * (t - knee) for t in x]

    fit = mf.fit(hinge, X, hinge(X, 2.3, 1, -0.8), compile=True)
    assert_allclose(fit.values, [2.3, 1, -0.8], rtol=1e-8)


def test_only_numbers_are_defaults_of_parameters():
    def line(x, a, form="linear", b=1.0, scale=None, is_odd=False, c=0):
        return (a * x + b if form == "linear" else a) * (scale or 1) + c * x * x * (not is_odd)

    assert mf.Model(line).names == ("a", "b", "c")
    fit = mf.fit(line, X, 2 * X + 3 + X * X, compile=True)
    assert fit.params == pytest.approx({"a": 2, "b": 3, "c": 1})
    # One that is given a value is a parameter after all.
    assert mf.fit(line, X, X, fixed={"scale": 2}).names == ("a", "b", "scale", "c")


# Random programs: statements on two numbers and an array, real or complex.

NUMBERS = st.recursive(
    st.sampled_from(["a", "b", "u", "v", "0.5", "-1.25"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(
                    "({} + {})",
                    "({} * {})",
                    "max({}, {})",
                    "min({}, {})",
                    "math.sin({})",
                    "abs({})",
                ),
                *("float({})", "math.atan2({}, 2 + abs({}))", "({0} if {0} > {1} else {1} / 3)"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=3,
)
ARRAYS = st.builds(
    str.format,
    st.sampled_from(
        [
            *("y + {} * x", "y * np.exp(1j * {} * x)", "y / (2 + 1j * {} * x)", "abs(y + {} + 9)"),
            *("np.sqrt(y + {} + 0.1j)", "np.tanh(y / 9 + {})", "y.real * {} + np.conj(y)"),
            *("y + np.array([t if t < {} else 1 for t in x])", "np.where(x > {}, y, 1j)"),
        ]
    ),
    NUMBERS,
)
CONDITIONS = st.builds(
    str.format,
    st.sampled_from(
        ["{} < {}", "not {} >= {}", "{} > 0.1 and {} < 1", "{} < -0.2 or 0.3 < {} < 2"]
    ),
    NUMBERS,
    NUMBERS,
)


def branch(condition, yes, no):
    return [
        f"if {condition}:",
        *(f" {line}" for line in yes),
        "else:",
        *(f" {line}" for line in no),
    ]


BLOCKS = st.recursive(
    st.builds("{} = {}".format, st.sampled_from("uv"), NUMBERS).map(lambda line: [line])
    | ARRAYS.map(lambda array: [f"y = {array}"])
    | ARRAYS.map(lambda array: [f"return {array} + 0j"]),
    lambda inner: (
        st.builds(list.__add__, inner, inner) | st.builds(branch, CONDITIONS, inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(BLOCKS, st.integers(0, 1000))
def test_random_programs(block, seed):
    lines = ["u, v, y = a - b, a / 2, b * x", *block, "return y * u + v + 0j"]
    scope = {"np": np, "math": math}
    exec("def f(x, a, b):\n" + "\n".join(f" {line}" for line in lines), scope)
    try:
        check(scope["f"], X[::2], *np.random.default_rng(seed).uniform(-2, 2, (4, 2)))
    except Untraceable as refusal:
        assert "over 256 ways" in str(refusal)
