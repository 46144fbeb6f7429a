"""Seeded properties of the solver, each checked by means that owe nothing to it."""

import numpy as np
import pytest
from scipy import optimize

import manyfit as mf

pytestmark = pytest.mark.filterwarnings("ignore::manyfit.FitWarning")


class Generated:
    """Quadratic residuals under bounds, linear rows and quadratic constraints; feasible."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(2, 7))
        inside = rng.normal(size=n)
        self.start = inside + 2 * rng.normal(size=n)
        self.lower = np.where(rng.random(n) < 0.4, inside - rng.exponential(size=n), -np.inf)
        self.upper = np.where(rng.random(n) < 0.4, inside + rng.exponential(size=n), np.inf)
        self.residuals = self.quadratics(rng, int(rng.integers(n, 2 * n + 2)), 0.3)
        self.constraints = self.quadratics(rng, int(rng.integers(1, 5)), 0.5)
        count = len(self.constraints[0])
        self.constraints[2][rng.random(count) < 0.3] = 0
        there = self.values(self.constraints, inside)
        is_equality = (rng.random(count) < 0.3) & (np.arange(count) < n - 1)
        self.low = np.where(is_equality, there, there - rng.exponential(0.5, count))
        self.high = np.where(
            is_equality, there, np.where(rng.random(count) < 0.3, there + 1, np.inf)
        )

    def quadratics(self, rng, count, bend):
        n = self.n
        return (
            rng.normal(size=count),
            rng.normal(size=(count, n)),
            bend * rng.normal(size=(count, n)),
        )

    def values(self, terms, p):
        constant, linear, square = terms
        return constant + linear @ p + square @ (p * np.roll(p, 1))

    def jacobian(self, terms, p):
        _, linear, square = terms
        return linear + square * np.roll(p, 1) + np.roll(square * p, -1, axis=1)

    def formulas(self, terms, units):
        p = [f"(p{j}/{unit!r})" for j, unit in enumerate(units.tolist())]
        return [
            " + ".join(
                [f"{c}"]
                + [f"{a}*{p[j]}" for j, a in enumerate(row)]
                + [f"{b}*{p[j]}*{p[j - 1]}" for j, b in enumerate(bends) if b]
            )
            for c, row, bends in zip(*terms, strict=True)
        ]

    def solve(self, units=1.0, size=1.0, factors=1.0, callback=False, **keywords):
        """Parameters are in `units`; residuals and constraints are multiplied by the others."""
        units, factors = np.broadcast_to(units, self.n), np.broadcast_to(factors, len(self.low))
        rules = zip(
            self.formulas(self.constraints, units), self.low, self.high, factors, strict=True
        )
        constraints = [
            f"{k}*({text}) == {k * low}"
            if low == high
            else f"{k * low} <= {k}*({text}) <= {k * high}"
            for text, low, high, k in rules
        ]
        residuals = [f"{size}*({text})" for text in self.formulas(self.residuals, units)]
        if callback:
            residuals = lambda p: size * self.values(self.residuals, p / units)  # noqa: E731
            constraints = optimize.NonlinearConstraint(
                lambda p: factors * self.values(self.constraints, p / units),
                factors * self.low,
                factors * self.high,
            )
        return mf.least_squares(
            residuals,
            names=[f"p{j}" for j in range(self.n)],
            bounds=(self.lower * units, self.upper * units),
            constraints=constraints,
            compile=False if callback else None,
            **({"p0": self.start * units, "starts": 1} | keywords),
        )

    def check_optimality(self, p):
        """Feasibility, multipliers of the right signs, and no negative curvature."""
        values = np.r_[p, self.values(self.constraints, p)]
        normals = np.vstack([np.eye(self.n), self.jacobian(self.constraints, p)])
        size = 1 + np.abs(normals) @ np.abs(p)
        below, above = (
            (values - np.r_[self.lower, self.low]),
            (np.r_[self.upper, self.high] - values),
        )
        assert (np.minimum(below, above) >= -1e-8 * size).all()

        residuals, jacobian = self.values(self.residuals, p), self.jacobian(self.residuals, p)
        at_lower, at_upper = (
            np.flatnonzero(below < 1e-6 * size),
            np.flatnonzero(above < 1e-6 * size),
        )
        pulls = np.vstack([normals[at_lower], -normals[at_upper], np.zeros(self.n)])
        weights, left = optimize.nnls(pulls.T, jacobian.T @ residuals)
        scale = np.linalg.norm(jacobian)
        assert left <= 1e-5 * scale * np.linalg.norm(residuals) + 1e-10 * scale**2

        multipliers = np.zeros(len(values))
        np.add.at(multipliers, at_lower, weights[: len(at_lower)])
        np.subtract.at(multipliers, at_upper, weights[len(at_lower) : -1])
        bends = residuals @ self.residuals[2] - multipliers[self.n :] @ self.constraints[2]
        half = np.roll(np.diag(bends), -1, axis=1)
        _, singular, rows = np.linalg.svd(pulls)
        free = rows[np.count_nonzero(singular > 1e-9) :]
        curvatures = np.linalg.eigvalsh(free @ (jacobian.T @ jacobian + half + half.T) @ free.T)
        assert curvatures.min(initial=0) >= -1e-5 * scale**2


@pytest.mark.parametrize(("callback", "count"), [(False, 1500), (True, 150)])
def test_every_success_meets_the_optimality_conditions(callback, count):
    successes = 0
    for seed in range(count):
        problem = Generated(seed)
        fit = problem.solve(callback=callback)
        if fit.success:
            problem.check_optimality(fit.values)
            successes += 1
    # A local solve may end where the violation has a local minimum.
    assert successes >= 0.9 * count


def test_every_listed_minimum_meets_them_too():
    # In the later ones, some starts lie many decades from the minima that they reach.
    for seed in [*range(150), 444, 1087, 2295, 3542, 5015, 5571, 5835, 7897]:
        problem = Generated(seed)
        fit = problem.solve(p0=None, starts=None)
        assert fit.success, (seed, fit.message)
        for minimum in fit.minima:
            problem.check_optimality(minimum.values)
        assert [m.cost for m in fit.minima] == sorted(m.cost for m in fit.minima)


@pytest.mark.parametrize("what", ["units", "size", "factors"])
@pytest.mark.parametrize(("callback", "count"), [(False, 200), (True, 30)])
def test_rescaling_leaves_a_local_solve_unchanged(what, callback, count):
    for seed in range(count):
        problem = Generated(seed)
        shape = {"units": problem.n, "size": None, "factors": len(problem.low)}[what]
        scales = {what: 10 ** np.random.default_rng(seed).uniform(-8, 8, shape)}
        plain, scaled = problem.solve(callback=callback), problem.solve(callback=callback, **scales)
        assert scaled.success == plain.success, seed
        if plain.success and not plain.undetermined:
            values = scaled.values / scales.get("units", 1)
            assert values == pytest.approx(plain.values, rel=1e-5, abs=1e-5), seed


@pytest.mark.parametrize("seed", range(12))
def test_the_units_of_the_data_do_not_matter_to_the_search(seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 10, 120)
    y = (
        2 * np.exp(-x / 4) * np.cos(3.3 * x + 1)
        + np.exp(-((x - 7) ** 2))
        + rng.normal(0, 0.05, 120)
    )
    formula = "a*exp(-x/t)*cos(w*x + p) + b*exp(-((x - m)/s)**2)"
    time, height = 10 ** rng.uniform(-8, 8, 2)
    local = mf.fit(formula, x, y, p0=[2, 4, 3.3, 1, 1, 7, 1], starts=1)
    scaled = mf.fit(formula, x * time, y * height)
    assert scaled.success
    assert scaled.cost / height**2 == pytest.approx(local.cost, rel=1e-9)
    assert scaled.stderr["m"] / time == pytest.approx(local.stderr["m"], rel=1e-5)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e308])
@pytest.mark.parametrize("chance", [0.02, 0.2, 0.6])
def test_a_model_that_fails_at_random_gives_no_false_success(poison, chance):
    successes = 0
    for seed in range(25):
        problem, rng = Generated(seed), np.random.default_rng(seed)

        def values(terms, p, rng=rng, values=problem.values):
            result = values(terms, p)
            if rng.random() < chance:
                result[rng.integers(len(result))] = poison
            return result

        problem.values = values
        fit = problem.solve(callback=True, starts=1 + 3 * (seed % 2))
        if fit.success:
            Generated(seed).check_optimality(fit.values)
            successes += 1
    assert successes >= (15 if chance < 0.1 else 0)


@pytest.mark.parametrize("differences", [False, True])
def test_the_model_is_evaluated_only_inside_the_bounds_and_linear_constraints(differences):
    for seed in range(40):
        problem, rng = Generated(seed), np.random.default_rng(seed)
        rows = rng.normal(size=(2, problem.n))
        limits = rows @ np.clip(problem.start / 2, problem.lower, problem.upper)
        seen = []

        def residuals(p, problem=problem, seen=seen):
            seen.append(p.copy())
            return problem.values(problem.residuals, p)

        mf.least_squares(
            residuals,
            p0=problem.start,
            bounds=(problem.lower, problem.upper),
            constraints=optimize.LinearConstraint(
                rows, limits - [0.5, 0.1], np.add(limits, [np.inf, 0.1])
            ),
            jac=None if differences else lambda p, g=problem: g.jacobian(g.residuals, p),
            compile=False,
            starts=4,
        )
        seen = np.array(seen)
        # At a corner of the linear constraints, a difference along an axis has to cross one.
        slack = (1e-4 if differences else 1e-12) * (1 + np.abs(seen) @ np.abs(rows.T))
        assert ((problem.lower <= seen) & (seen <= problem.upper)).all()
        assert (seen @ rows.T - limits >= [-0.5, -0.1] - slack).all(), seed
        assert (seen @ rows[1] - limits[1] <= 0.1 + slack[:, 1]).all(), seed


def test_results_have_the_same_bits_on_any_number_of_threads():
    for seed in range(10):
        fits = [Generated(seed).solve(p0=None, starts=None, threads=k) for k in (1, 2, 5)]
        records = [
            (
                [(m.values.tobytes(), m.hits) for m in f.minima],
                f.covariance.tobytes(),
                f.n_evaluations,
            )
            for f in fits
        ]
        assert records[0] == records[1] == records[2]
