//! The solver's inner costs: a sweep of the evaluator, a QP, and an SQP iteration.
//!
//! Run with `cargo bench -p manyfit-benches`.

#[path = "../../manyfit/tests/common/mod.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod common;

use std::hint::black_box;
use std::sync::Arc;

use common::Random;
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use manyfit::internal::{Curve, CurveTape, Function, Graph, Need, Symbols, parse_expression};
use manyfit::qp::{Activity, Constraints, Qp};
use manyfit::{Error, Options, Problem, Starts};

/// A model on equally spaced points from 0 to 10.
struct Workload {
    name: &'static str,
    formula: &'static str,
    rows: usize,
    /// In order of first appearance.
    truth: &'static [f64],
}

const PEAKS: Workload = Workload {
    name: "peaks",
    formula: "a*exp(-0.5*((x - m)/s)**2) + c",
    rows: 64,
    truth: &[2.0, 5.0, 1.0, 0.2],
};

const MIXTURE: Workload = Workload {
    name: "mixture",
    formula: "a1*exp(-0.5*((x - m1)/s1)**2) + a2*exp(-0.5*((x - m2)/s2)**2) \
              + a3*exp(-0.5*((x - m3)/s3)**2)",
    rows: 256,
    truth: &[2.0, 3.0, 0.5, 1.2, 4.4, 0.7, 0.8, 7.5, 0.3],
};

const RINGDOWN: Workload = Workload {
    name: "ringdown",
    formula: "a*exp(-x/tau)*cos(w*x + phi) + c",
    rows: 128,
    truth: &[2.0, 6.0, 9.5, 1.0, 0.1],
};

impl Workload {
    fn grid(&self) -> Vec<f64> {
        (0..self.rows).map(|i| 10.0 * i as f64 / (self.rows - 1) as f64).collect()
    }

    /// The truth, with uniform noise of standard deviation 0.05.
    fn targets(&self) -> Result<Vec<f64>, Error> {
        let (x, mut random) = (self.grid(), Random(1));
        let exact = Problem::formula(self.formula, &[("x", &x)])?.predict(self.truth)?;
        Ok(exact.iter().map(|y| y + 0.05 * 3f64.sqrt() * random.between(-1.0, 1.0)).collect())
    }

    fn curve(&self) -> Result<Curve, Error> {
        let mut graph = Graph::new();
        let mut symbols = Symbols { data: vec!["x".into()], ..Symbols::default() };
        let root = parse_expression(self.formula, &mut graph, &mut symbols)?;
        let mut curve = Curve::new(Arc::new(CurveTape::new(&graph, root, self.truth.len(), &[])?));
        curve.set_columns(&[&self.grid()], self.rows);
        curve.set_targets(Some(&self.targets()?), None);
        Ok(curve)
    }
}

fn evaluator(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("evaluator");
    for workload in [PEAKS, MIXTURE, RINGDOWN] {
        let mut curve = workload.curve().unwrap();
        group.throughput(Throughput::Elements(workload.rows as u64));
        for (name, need) in [("values", Need::Values), ("jacobian", Need::Jacobian)] {
            group.bench_function(BenchmarkId::new(name, workload.name), |bencher| {
                bencher.iter(|| {
                    curve.sweep(black_box(workload.truth), need, 0..workload.rows, &mut |block| {
                        black_box(block);
                    })
                });
            });
        }
    }
}

/// Random QPs with a box and n / 3 two-sided rows. A warm solve starts from the right working set.
fn qp(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("qp");
    for n in [9, 30, 90] {
        let mut random = Random(n as u64);
        let mut draw = |count| (0..count).map(|_| random.between(-1.0, 1.0)).collect::<Vec<_>>();
        let (jacobian, gradient, rows) = (draw(2 * n * n), draw(n), draw(n / 3 * n));
        let entry = |k| jacobian.chunks(n).map(|row| row[k / n] * row[k % n]).sum();
        let hessian: Vec<f64> = (0..n * n).map(entry).collect();
        let limit = 1.0 / n as f64;
        let (lower, upper) = (vec![-limit; n + n / 3], vec![limit; n + n / 3]);
        let constraints = Constraints { rows: &rows, lower: &lower, upper: &upper };
        let mut qp = Qp::new(n, n / 3);
        for (name, is_cold) in [("cold", true), ("warm", false)] {
            group.bench_function(BenchmarkId::new(name, n), |bencher| {
                bencher.iter(|| {
                    if is_cold {
                        qp.working_set_mut().fill(Activity::Free);
                    }
                    qp.solve(black_box(&hessian), &gradient, &constraints).unwrap();
                });
            });
        }
    }
}

fn constrained_mixture(x: &[f64]) -> Result<Problem<'_>, Error> {
    let mut problem = Problem::formula(MIXTURE.formula, &[("x", x)])?;
    for k in 1..=3 {
        for (letter, lower, upper) in [("a", 0.0, 5.0), ("m", 0.0, 10.0), ("s", 0.1, 2.0)] {
            problem = problem.bound(&format!("{letter}{k}"), lower, upper)?;
        }
    }
    problem.constraint("m2 - m1 >= 0.5 and m3 - m2 >= 0.5 and a1*s1 + a2*s2 + a3*s3 == 2.08")
}

/// Fits cut short. Each also pays for its set-up and statistics, so one iteration costs a quarter
/// of the difference between the two.
fn sqp(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("sqp");
    let (x, y) = (MIXTURE.grid(), MIXTURE.targets().unwrap());
    let mut problem = constrained_mixture(&x).unwrap();
    let mut options = Options::default();
    options.starts = Starts::Points(vec![1.0, 2.0, 1.0, 1.0, 5.0, 1.0, 1.0, 8.5, 1.0]);
    options.threads = Some(1);
    for iterations in [1, 5] {
        options.major_iteration_limit = Some(iterations);
        assert_eq!(problem.fit(&y, &options).unwrap().iterations, iterations);
        group.bench_function(BenchmarkId::new("mixture_iterations", iterations), |bencher| {
            bencher.iter(|| problem.fit(&y, &options).unwrap());
        });
    }
}

criterion_group!(benches, evaluator, qp, sqp);
criterion_main!(benches);
