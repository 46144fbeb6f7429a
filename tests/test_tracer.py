"""A trace, run by a small NumPy interpreter, must equal the function that it came from."""

import functools
import math
import operator
import pickle
import sys
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

from manyfit._trace import Untraceable, trace_curve, trace_symbolic, trace_vector

M = 12
X = np.linspace(0.25, 3.0, M)
Y = np.cos(3 * X)
MASK = Y > 0
TALL = np.random.default_rng(0).normal(size=(M, 4))
SERIES = pd.Series(Y, index=np.arange(M)[::-1])
POINTS = ([1.3, 0.7, 2.1, -0.4], [-0.6, 1.9, 0.3, 1.1])
OPS = vars(special) | vars(np)


def run(trace, params, inputs=()):
    columns = [*inputs, *trace.columns]
    assert all(c.ndim == 1 and c.dtype == float and c.flags.c_contiguous for c in trace.columns)
    values = []
    for op, value, *operands in trace.nodes:
        if op in ("param", "data"):
            value = (params if op == "param" else columns)[operands[0]]
        elif op != "const":
            function = OPS[op]
            arity = {"where": 3, "sinc": 1}.get(op) or function.nin
            with np.errstate(all="ignore"):
                value = function(*[values[k] for k in operands[:arity]])
        values.append(np.asarray(value, float))
    for root, rows in trace.parts:
        assert values[root].shape in ((), (rows,))
    return np.concatenate([np.broadcast_to(values[root], rows or 1) for root, rows in trace.parts])


def assert_same(got, function, *args):
    with np.errstate(all="ignore"):
        expected = np.asarray(function(*args), float)
    expected = expected.ravel() if expected.ndim else np.full(got.shape, expected)
    np.testing.assert_allclose(got, expected, rtol=1e-12, atol=1e-13)


def check_curve(f, x=X, rows=M):
    trace = trace_curve(f, x, 4, rows)
    for p in np.array(POINTS):
        assert_same(run(trace, p), f, pickle.loads(pickle.dumps(x)), *p)
    return trace


def check_symbolic(f):
    trace = trace_symbolic(f, X, 4)
    for p in np.array(POINTS):
        assert_same(run(trace, p, [Y]), f, Y.copy(), *p)


def check_vector(f):
    trace = trace_vector(f, 4)
    for p in np.array(POINTS):
        assert_same(run(trace, p), f, p.copy())
    return trace


def gaussian(x, height, centre, width=1.0):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2))


def accumulates(x, *p):
    total = np.zeros_like(x)
    for amplitude, tau in zip(p[::2], p[1::2], strict=True):
        total += amplitude * np.exp(-x / tau)
    return total


def accumulates_in_zeros(x, *p):
    total = np.zeros(len(x))
    for k, coefficient in enumerate(p):
        total += coefficient * x**k
    return total


def add_peak(total, x, height, centre):
    total += gaussian(x, height, centre)


def accumulates_in_helper(x, a, b, c, d):
    total = np.zeros_like(x)
    add_peak(total, x, a, b)
    add_peak(total, x, c, d)
    return total


def aliases(x, a, b, c, d):
    total = np.ones_like(x)
    alias, before = total, total.copy()
    total *= a * x
    np.add(alias, b, out=alias)
    return alias * 2 + total + before


def changes_x(x, a, b, c, d):
    x *= 2
    x -= a
    return b * x


def breaks_at_parameter(x, a, b, c, d):
    x = np.asarray(x, dtype=float)
    out = np.empty_like(x)
    low = x < a
    out[low] = b * x[low]
    out[~low] = c + np.exp(-x[~low])
    out[x < a] += d
    return out


def clamps(x, a, b, c, d):
    y = a * x - b
    y[y < 0] = 0
    return y


def unpacks_rows(x, *p):
    return sum(gaussian(x, *row) for row in np.array(p).reshape(-1, 2))


def broadcasts_peaks(x, *p):
    p = np.asarray(p, dtype=float).reshape(-1, 2)
    return (p[:, 0] * np.exp(-p[:, 1] * x[:, None])).sum(axis=1)


def checks_types(x, a, b, c, d):
    return a * x if np.isscalar(a) and isinstance(a * x, np.ndarray) and np.ndim(b) == 0 else x


def compares_functions(x, a, b, c, d, shape=gaussian, module=np):
    return shape(x, a, b) if shape is gaussian and module is np else x


class Peak:
    def __call__(self, x, *p):
        out = np.zeros(x.shape)
        out[:] = gaussian(x, *p[:3])
        return out


ROW_BY_ROW = [
    *(accumulates, accumulates_in_zeros, accumulates_in_helper, aliases, changes_x, clamps),
    *(breaks_at_parameter, unpacks_rows, broadcasts_peaks, checks_types, compares_functions),
    Peak(),
    functools.partial(lambda x, *p, k: k * np.full_like(x, p[0]), k=2),
    lambda x, a, b, c, d: a,
    lambda x, a, b, c, d: 2.0,
    lambda x, a, b, c, d: x,
    lambda x, a, b, c, d: a * np.ones_like(x) + Y * b + list(Y) * np.ones(M) * c,
    lambda x, a, b, c, d: np.where(x < a, b * x, c) + np.clip(x, d, 2) + (a * x).clip(max=1),
    lambda x, a, b, c, d: np.select([x < a, x < c], [b, d * x], default=-1),
    lambda x, a, b, c, d: np.piecewise(x, [x < a], [lambda t: b * t, lambda t: c + t]),
    lambda x, a, b, c, d: np.piecewise(x, [x < 0.5, x > 2], [lambda t: b * t, d, 7]),
    lambda x, a, b, c, d: a * np.sinc(b * x) + special.erf(c * x) * special.expit(d - x),
    lambda x, a, b, c, d: special.erfc(a * x) + special.ndtr(x - b),
    lambda x, *p: np.polyval(p, x),
    lambda x, *p: np.polyval(np.array(p), x) + np.polyval([1, 2], x - p[0]),
    lambda x, *p: np.polynomial.polynomial.polyval(x, p),
    lambda x, *p: np.polynomial.polynomial.polyval(x, np.array(p)) + np.dot(p, p),
    lambda x, a, b, c, d: (x > a) * b + ((x > b) & ~(x > c)) + 1.0 * ((x > a) + (x > d)),
    lambda x, a, b, c, d: (x > a).astype(float) - np.sum([x > b, x > d] * np.ones((2, 1)), 0),
    lambda x, a, b, c, d: np.sum([gaussian(x, a, b), gaussian(x, c, d)], axis=0),
    lambda x, a, b, c, d: np.array([a * x, b * x**2]).T @ np.array([c, 1]),
    lambda x, a, b, c, d: np.column_stack([x, x**2]).dot([a, b]),
]


def fills_by_mask(x, a, b, c, d):
    out = np.zeros_like(x)
    mask = x > x.mean()
    out[mask] = a * x[mask]
    out[~mask] = b * np.exp(c * x[~mask])
    out[0] = d
    return out


def writes_through_views(x, a, b, c, d):
    y = a * x
    head, picked = y[:6], y[[0, 1]]
    head[::2] *= b
    y[1:] += y[:-1]
    picked += c
    return y + head.sum() + picked[1]


def loops_over_rows(x, a, b, c, d):
    y = np.empty(len(x))
    for i, t in enumerate(x):
        y[i] = a * t + b if t < 1 else c * math.log(t)
    return y


def reuses_scratch(x, a, b, c, d):
    scratch = x.copy()
    first = a * scratch
    scratch *= 3
    return first + b * scratch


WHOLE_DATA = [
    *(fills_by_mask, writes_through_views, loops_over_rows, reuses_scratch),
    lambda x, a, b, c, d: a * np.gradient(x) + b * special.j0(x - x[0]) / x.max(),
    lambda x, a, b, c, d: np.concatenate([a * x[:5], b + np.sin(c * x[5:])]),
    lambda x, a, b, c, d: np.r_[(a * x)[MASK], (b * x)[~MASK]],
    lambda x, a, b, c, d: np.array([gaussian(t, a, b) for t in x]),
    lambda x, a, b, c, d: [a * t if t > 1 else b for t in x],
    lambda x, a, b, c, d: gaussian(x, 1, a) / gaussian(x, 1, a).sum(),
    lambda x, a, b, c, d: np.cumsum(a * x)[::-1] + np.roll(b * x, 2),
    lambda x, *p: np.array(p)[(x // 1).astype(int)] * x,
]


@pytest.mark.parametrize("f", ROW_BY_ROW + WHOLE_DATA)
def test_curve_is_one_part(f):
    x = X.copy()
    assert [rows for _, rows in check_curve(f, x).parts] == [M]
    np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize("f", ROW_BY_ROW)
def test_symbolic_trace_holds_for_other_data(f):
    check_symbolic(f)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: a * (x - x[0]),
        lambda x, a: a * x / x.max(),
        lambda x, a: a * x[::-1],
        lambda x, a: a * np.gradient(x),
        lambda x, a: np.cumsum(a * x),
        lambda x, a: a * x[1:],
        lambda x, a: a * special.zeta(x),
    ],
)
def test_symbolic_data_must_go_row_by_row(f):
    with pytest.raises(Untraceable):
        trace_symbolic(f, X, 1)


Pair = namedtuple("Pair", "u v")


@pytest.mark.parametrize(
    ("layout", "keys"),
    [
        (np.array, (0, 1)),
        (tuple, (0, 1)),
        (Pair._make, (0, 1)),
        (lambda c: {"u": c[0], "v": c[1]}, "uv"),
    ],
)
def test_several_variables(layout, keys):
    def f(x, a, b, c, d):
        return a * x[keys[0]] + np.exp(b * x[keys[1]]) * Y

    check_curve(f, layout([X, Y]))
    trace = trace_symbolic(f, layout([X, Y]), 4)
    assert len(trace.columns) == 1
    assert_same(run(trace, POINTS[0], [-X, X]), f, layout([-X, X]), *POINTS[0])


@pytest.mark.parametrize("sparse", [False, True])
def test_grid_is_flattened_in_c_order(sparse):
    grid = np.meshgrid(X, Y[:5], sparse=sparse)
    trace = check_curve(lambda g, a, b, c, d: gaussian(g[0], a, b) * (g[1] - c), grid, 5 * M)
    assert len(trace.parts) == 1


def test_pandas_and_other_objects():
    frame = pd.DataFrame({"t": X, "s": Y, "note": "text"}, index=SERIES.index)
    check_curve(lambda x, a, b, c, d: x.t * a + np.exp(b * x["s"]) - np.power(x.t, c), frame)
    check_curve(lambda x, a, b, c, d: SERIES - np.where(x.t > a, x.s, (b * x.t).values), frame)
    check_curve(lambda x, a, b, c, d: a * x.t**x.n, SimpleNamespace(t=X, n=2))


def fills_residuals(p):
    r = np.zeros(3)
    r[0] = 10 * (p[1] - p[0] ** 2)
    r[1:] = 1 - p[2:]
    return r


def changes_p(p):
    first, rest = p[0], p[1:]
    p *= 2
    return [first, *rest]


def stays_on_objects(p):
    import numpy

    q = numpy.asarray(p)
    return numpy.r_[numpy.exp(q[:2]) * q[2:], numpy.array([p[0], 1.0]), TALL @ q]


@pytest.mark.parametrize(
    "f",
    [
        *(fills_residuals, changes_p, stays_on_objects),
        lambda p: p,
        lambda p: p[0] * p[-1] - len(p) * p.shape[0],
        lambda p: (10 * (p[1] - p[0] ** 2), 1 - p[0], 3),
        lambda p: np.array([[p[0], 1], [p[1], p[2]]]) @ p[2:],
        lambda p: np.concatenate([10 * (p[1:] - p[:-1] ** 2), [1 - p[0]], p[0] * X - Y]),
        lambda p: np.hstack([p[0], np.append(p, 1.0), np.stack([p, 2 * p], axis=1).ravel()]),
        lambda p: np.r_[p[0], p * [1, 2, 3, 4], 0.5],
        lambda p: [sum(p), np.sum(p**2), p.mean(), np.prod(p), p @ p, np.dot(p, X[:4]), p.max()],
        lambda p: [np.linalg.norm(p), np.linalg.norm(p, 1), np.linalg.norm(p[0] * X - Y)],
        lambda p: np.r_[np.diff(p, 2), np.cumsum(p), np.cumprod(p), np.sum(p > 0), p[:0].sum()],
        lambda p: p.reshape(2, 2).T.sum(axis=1, keepdims=True) * np.outer(p[:2], p[2:]),
        lambda p: np.subtract(*np.split(p, 2)) + p @ TALL[:4, :2] + np.add.reduce(p),
        lambda p: np.column_stack([p[0] * np.arange(50.0), np.sin(p[1] + np.arange(50.0))]),
        lambda p: np.concatenate([np.sin(p[0] * X) ** k * sum([p[1]] * k) for k in range(1, 20)]),
    ],
)
def test_vector(f):
    check_vector(f)


@pytest.mark.parametrize(
    "f",
    [
        lambda p: p[0] * np.exp(-p[1] * X) - Y,
        lambda p: TALL @ p - Y,
        lambda p: TALL @ np.asarray(p, dtype=float) - SERIES,
        lambda p: (p[:2, None] * np.exp(-p[2:, None] * X)).sum(axis=0),
        lambda p: np.exp(-np.outer(X, p[2:])) @ p[:2],
        lambda p: [y - p[0] * t**2 for t, y in zip(X, Y, strict=True)],
    ],
)
def test_vector_over_data_is_one_sweep(f):
    trace = check_vector(f)
    assert [rows for _, rows in trace.parts] == [M]
    assert len(trace.nodes) < 25


def swallows_refusal(x, a):
    try:
        return int(a) * x
    except Exception:
        return x


def truncates(x, a):
    out = np.zeros(M, int)
    out[:] = a * x
    return out


def writes_after_lending(x, a):
    y = a * x
    alias = sys.modules["numpy"].asarray(y)  # beyond the reach of stand-ins
    y += 1
    return alias


def writes_after_ravel(x, a):
    y = (a * x.reshape(3, 4)).T
    y.ravel()[0] = 0
    return y


def catches_overflow(x, a):
    with np.errstate(over="raise"):
        try:
            return np.exp(a * x)
        except FloatingPointError:
            return x


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x, a: x if a * x > 0 else -x, "branches on a whole array"),
        (lambda x, a: float(f"{a:.3f}".replace("<", "1#").split("#")[0]) * x, "formats"),
        (swallows_refusal, "integer"),
        (lambda x, a: special.zeta(a * x), "zeta"),
        (lambda x, a: np.floor(a * x), "floor"),
        (lambda x, a: (a * x).astype(int), "int64"),
        (lambda x, a: (a * x).astype(np.float32), "float32"),
        (lambda x, a: np.exp(x > a), "float16"),
        (lambda x, a: np.add(x, a, where=MASK, out=x), "add"),
        (lambda x, a: x[x > a], "selects rows"),
        (lambda x, a: a * SERIES + SERIES.sort_index(), "different indexes"),
        (lambda x, a: x + np.sum(a * SERIES), "Series"),
        (lambda x, a: a * np.ma.masked_less(x, 1), "MaskedArray"),
        (lambda x, a: np.ma.masked_less(x, 1) * a, "MaskedArray"),
        (lambda x, a: functools.cache(abs)(a) * x, "cache"),
        (lambda x, a: x + np.prod(a * np.arange(5000.0)), "at most 4096"),
        (lambda x, a: a * x[1:], "11 values for 12 rows"),
        (lambda x, a: None, "NoneType"),
        (lambda x, a: {}["gain"], "KeyError"),
        (lambda x, a: integrate.odeint(lambda y, t: -a * y, 1.0, x), "parameter"),
        (truncates, "plain array"),
        (writes_after_lending, "share"),
        (writes_after_ravel, "reshaping"),
        (catches_overflow, "floating-point errors"),
    ],
)
def test_refusal_says_why(f, reason):
    with pytest.raises(Untraceable, match=reason):
        trace_curve(f, X, 1, M)


def test_captured_arrays_are_left_alone():
    buffer = np.ones(M)
    holder = SimpleNamespace(buffer=buffer)

    def by_out(x, a):
        np.multiply(x, a, out=buffer)
        return buffer

    def by_alias(x, a):
        local = buffer
        local += a * x
        return buffer

    def by_name(x, a):
        nonlocal buffer
        buffer += a
        return buffer

    def by_attribute(x, a):
        holder.buffer += a
        return holder.buffer

    def by_item(x, a):
        buffer[:] = a * x
        return buffer

    for f in (by_out, by_alias, by_name, by_attribute, by_item):
        with pytest.raises(Untraceable):
            trace_curve(f, X, 1, M)
        assert type(buffer) is np.ndarray
        assert holder.buffer is buffer
        assert (buffer == 1).all()


def test_a_remembered_parameter_does_not_break_later_calls():
    last = {"a": None}

    def f(x, a):
        previous, last["a"] = last["a"], a
        return a * x if previous is None or a != previous else None

    trace_curve(f, X, 1, M)
    np.testing.assert_array_equal(f(X, 2.0), 2 * X)


def test_columns_are_shared_pruned_snapshots():
    captured = Y.copy()
    trace = trace_curve(lambda x, a: (a * x**2, a * captured + Y.copy() / a)[1], X, 1, M)
    captured[:] = 0
    (column,) = pickle.loads(pickle.dumps(trace)).columns
    np.testing.assert_array_equal(column, Y)


def test_threads_and_nesting():
    def nests(x, *p):
        check_curve(accumulates)
        return accumulates(x, *p)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check_curve, [nests, fills_by_mask, aliases] * 8))
    with pytest.raises(Untraceable, match="another traced call"):
        trace_curve(lambda x, a: trace_curve(lambda t, b: a * b * t, x, 1, M), X, 1, M)


EDGES = np.array([-np.inf, -800, -1.5, -1, -0.0, 0, 0.5, 1, 3, 800, np.inf, np.nan])


@pytest.mark.parametrize(
    "name",
    [
        "positive",
        "conjugate",
        "fabs",
        "reciprocal",
        "exp2",
        "float_power",
        "deg2rad",
        "radians",
        "rad2deg",
        "degrees",
        "heaviside",
        "logaddexp",
        "fmin",
        "fmax",
        "isnan",
        "isinf",
        "isfinite",
        "logical_not",
        "logical_and",
        "logical_or",
        "logical_xor",
    ],
)
def test_lowered_ufuncs_at_edge_values(name):
    ufunc = getattr(np, name)
    grid = np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))
    trace = trace_symbolic(lambda x: ufunc(*x[: ufunc.nin]), grid, 0)
    assert_same(run(trace, [], grid), ufunc, *grid[: ufunc.nin])


UNARY = [
    *(operator.neg, abs, np.sign, np.square, np.sqrt, np.cbrt, np.exp, np.expm1, np.log, np.log1p),
    *(np.log2, np.log10, np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh),
    *(np.tanh, np.arcsinh, np.arccosh, np.arctanh, np.sinc, special.erf, special.expit),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul, np.divide, np.arctan2, np.hypot, np.minimum),
    *(np.maximum, lambda u, v: np.where(u < v, u, 2 * v), lambda u, v: (u >= v) * 1.5),
]


def applied(function, *operands):
    return lambda *args: function(*[operand(*args) for operand in operands])


EXPRESSIONS = st.recursive(
    st.integers(0, 4).map(lambda k: lambda *args: args[k])
    | st.sampled_from([0.0, -0.5, 2.0, Y]).map(lambda value: lambda *args: value),
    lambda inner: (
        st.builds(applied, st.sampled_from(UNARY), inner)
        | st.builds(applied, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=12,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS)
def test_random_expressions(f):
    check_curve(f)
    check_symbolic(f)
    check_vector(lambda p: f(X, *p))


def written(key):
    def step(u, v):
        u[key] += v[key]
        return u

    return step


def assigned(key):
    def step(u, v):
        u[key] = v[::-1][key]
        return v

    return step


# Each step maps two arrays of M elements to a third, which may be a view of one of them.
KEYS = [slice(2, 7), slice(None, None, -2), 3, MASK, [4, 1, 9], ...]
STEPS = [
    *(operator.add, operator.mul, operator.iadd, operator.imul),
    *map(written, KEYS),
    *map(assigned, KEYS),
    lambda u, v: u[::-1],
    lambda u, v: u.copy(),
    lambda u, v: np.asarray(u),
    lambda u, v: np.sin(u, out=v),
    lambda u, v: np.where(MASK, u, v),
    lambda u, v: np.concatenate([u[7:], v[:7]]),
    lambda u, v: u.reshape(3, 4).T.flatten(),
    lambda u, v: (u.reshape(3, 4) - v.reshape(3, 4).mean(axis=0)).flatten(),
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9), st.integers(0, 9)), max_size=7)
)
def test_random_programs_with_views_and_writes(program):
    def f(x, *p):
        arrays = [x, np.zeros(M), p[0] * x, np.tile(np.array(p), 3)]
        for step, i, j in program:
            arrays.append(step(arrays[i % len(arrays)], arrays[j % len(arrays)]))
        return np.concatenate(arrays)

    try:
        check_curve(f, rows=M * (4 + len(program)))
    except Untraceable as refusal:
        assert any(word in str(refusal) for word in ("share", "reshaping", "read-only"))
