//! QPs built backwards from a chosen solution and chosen multipliers.

mod common;

use common::Random;
use manyfit::qp::{Activity, Constraints, Qp, QpError};

const INF: f64 = f64::INFINITY;

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn below(random: &mut Random, count: usize) -> usize {
    (random.unit() * count as f64) as usize
}

fn vector(random: &mut Random, n: usize) -> Vec<f64> {
    (0..n).map(|_| random.between(-1.0, 1.0)).collect()
}

/// QΛQᵀ with eigenvalues spread evenly in the logarithm from 1 to 1 / condition.
fn hessian(random: &mut Random, n: usize, condition: f64) -> Vec<f64> {
    let mut basis: Vec<Vec<f64>> = Vec::new();
    for _ in 0..n {
        let mut v = vector(random, n);
        for q in basis.iter().chain(&basis) {
            let along = dot(q, &v);
            v.iter_mut().zip(q).for_each(|(v, q)| *v -= along * q);
        }
        let length = dot(&v, &v).sqrt();
        basis.push(v.iter().map(|v| v / length).collect());
    }
    let eigenvalue = |k: usize| condition.powf(-(k as f64) / (n.max(2) - 1) as f64);
    let entry =
        |at: usize| (0..n).map(|k| eigenvalue(k) * basis[k][at / n] * basis[k][at % n]).sum();
    (0..n * n).map(entry).collect()
}

struct Case {
    hessian: Vec<f64>,
    gradient: Vec<f64>,
    normals: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    x: Vec<f64>,
}

impl Case {
    /// A degenerate case has repeated and summed rows, more active constraints than variables,
    /// and active constraints with no multiplier.
    fn new(random: &mut Random, condition: f64, degenerate: bool) -> Self {
        let (n, rows) = (1 + below(random, 12), below(random, 20));
        let mut x = vector(random, n);
        if degenerate {
            x.iter_mut().for_each(|x| *x *= f64::from(random.unit() < 0.7));
        }
        let hessian = hessian(random, n, condition);
        let mut gradient: Vec<f64> = hessian.chunks(n).map(|row| -dot(row, &x)).collect();
        let (mut normals, mut lower, mut upper) = (Vec::<f64>::new(), Vec::new(), Vec::new());
        let mut active = 0;
        for i in 0..n + rows {
            let normal: Vec<f64> = if i < n {
                (0..n).map(|j| f64::from(i == j)).collect()
            } else if degenerate && random.unit() < 0.4 {
                let (a, b, weight) = (below(random, i), below(random, i), below(random, 3) as f64);
                (0..n).map(|j| normals[a * n + j] + weight * normals[b * n + j]).collect()
            } else {
                vector(random, n)
            };
            let value = dot(&normal, &x);
            let mut gap = || if random.unit() < 0.3 { INF } else { random.between(0.01, 2.0) };
            let (mut low, mut high, mut multiplier) = (value - gap(), value + gap(), 0.0);
            if (degenerate || active < n) && random.unit() < 0.4 {
                active += 1;
                let pull =
                    if degenerate && random.unit() < 0.4 { 0.0 } else { random.between(0.1, 2.0) };
                match below(random, 5) {
                    0 | 1 => (low, multiplier) = (value, pull),
                    2 | 3 => (high, multiplier) = (value, -pull),
                    _ => (low, high, multiplier) = (value, value, pull - 1.0),
                }
            }
            gradient.iter_mut().zip(&normal).for_each(|(g, a)| *g += multiplier * a);
            normals.extend(normal);
            lower.push(low);
            upper.push(high);
        }
        Self { hessian, gradient, normals, lower, upper, x }
    }

    fn solver(&self) -> Qp {
        Qp::new(self.x.len(), self.lower.len() - self.x.len())
    }

    fn solve(&self, qp: &mut Qp) -> Result<(), QpError> {
        let rows = &self.normals[self.hessian.len()..];
        let constraints = Constraints { rows, lower: &self.lower, upper: &self.upper };
        qp.solve(&self.hessian, &self.gradient, &constraints)
    }

    fn check(&self, qp: &Qp, tolerance: f64, seed: u64) {
        let n = self.x.len();
        for (found, known) in qp.x().iter().zip(&self.x) {
            assert!((found - known).abs() < tolerance, "seed {seed}: {found} for {known}");
        }
        let mut stationarity: Vec<f64> = self
            .hessian
            .chunks(n)
            .zip(&self.gradient)
            .map(|(row, g)| dot(row, qp.x()) + g)
            .collect();
        for (i, normal) in self.normals.chunks(n).enumerate() {
            let (value, multiplier) = (dot(normal, qp.x()), qp.multipliers()[i]);
            let (above, under) = (value - self.lower[i], self.upper[i] - value);
            assert!(above.min(under) > -1e-8, "seed {seed}: constraint {i} is violated");
            let complementary = match qp.working_set()[i] {
                Activity::Free => multiplier == 0.0,
                Activity::Lower => multiplier >= 0.0 && above < 1e-8,
                Activity::Upper => multiplier <= 0.0 && under < 1e-8,
                Activity::Equal => self.lower[i] == self.upper[i],
            };
            assert!(complementary, "seed {seed}: constraint {i} has multiplier {multiplier}");
            stationarity.iter_mut().zip(normal).for_each(|(g, a)| *g -= multiplier * a);
        }
        let size = 1.0 + dot(qp.multipliers(), qp.multipliers()).sqrt();
        assert!(
            dot(&stationarity, &stationarity).sqrt() < 1e-8 * size,
            "seed {seed}: not stationary"
        );
    }
}

fn recovers(condition: f64, degenerate: bool, tolerance: f64) {
    for seed in 0..3000 {
        let random = &mut Random(seed);
        let case = Case::new(random, condition, degenerate);
        let mut qp = case.solver();
        assert_eq!(case.solve(&mut qp), Ok(()), "seed {seed}");
        case.check(&qp, tolerance, seed);

        let guesses = [Activity::Free, Activity::Lower, Activity::Upper, Activity::Equal];
        qp.working_set_mut().fill_with(|| guesses[below(random, 4)]);
        assert_eq!(case.solve(&mut qp), Ok(()), "seed {seed}, from a random working set");
        case.check(&qp, tolerance, seed);
    }
}

#[test]
fn recovers_regular_solutions() {
    recovers(10.0, false, 1e-9);
}

#[test]
fn recovers_degenerate_solutions() {
    recovers(10.0, true, 1e-9);
}

#[test]
fn recovers_ill_conditioned_solutions() {
    // Rounding the gradient alone moves the solution by condition × ε.
    recovers(1e10, false, 1e-4);
}

#[test]
fn recovers_degenerate_and_ill_conditioned_solutions() {
    recovers(1e8, true, 1e-6);
}

#[test]
fn a_warm_start_from_the_solution_changes_nothing() {
    for seed in 0..500 {
        let case = Case::new(&mut Random(seed), 100.0, false);
        let mut qp = case.solver();
        case.solve(&mut qp).unwrap();
        case.solve(&mut qp).unwrap();
        assert_eq!(qp.iterations(), 0, "seed {seed}");
    }
}

#[test]
fn detects_infeasibility() {
    for seed in 0..3000 {
        let random = &mut Random(seed);
        let mut case = Case::new(random, 1e4, seed % 2 == 0);
        // Farkas: a positive combination of lower limits, capped below its implied value.
        let n = case.x.len();
        let (mut normal, mut implied) = (vec![0.0; n], 0.0);
        for (row, &low) in case.normals.chunks(n).zip(&case.lower) {
            if low.is_finite() && random.unit() < 0.5 {
                let weight = random.between(0.1, 1.0);
                normal.iter_mut().zip(row).for_each(|(sum, a)| *sum += weight * a);
                implied += weight * low;
            }
        }
        case.normals.extend(normal);
        case.lower.push(-INF);
        case.upper.push(implied - 1e-3);
        let outcome = case.solve(&mut case.solver());
        assert!(matches!(outcome, Err(QpError::Infeasible(_))), "seed {seed}: {outcome:?}");
    }
}

#[test]
fn refuses_bad_input() {
    let free = Constraints { rows: &[], lower: &[-INF], upper: &[INF] };
    let mut qp = Qp::new(1, 0);
    assert_eq!(qp.solve(&[-1.0], &[0.0], &free), Err(QpError::NotConvex));
    assert_eq!(qp.solve(&[1.0], &[f64::NAN], &free), Err(QpError::Malformed("gradient")));
    assert_eq!(qp.solve(&[1.0, 0.0], &[0.0], &free), Err(QpError::Malformed("hessian")));
}
