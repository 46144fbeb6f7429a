//! The solver solve on every instruction set, against the optimality conditions written out.

use std::sync::Arc;

use crate::expr::CurveLanes;
use crate::local::{LaneEnding, LaneSolver};
use crate::objective::Observations;
use crate::options::Options;
use crate::problem::Problem;
use crate::run::Cancellation;
use crate::simd::Path;
use crate::testing::Random;

const ROWS: usize = 37;

fn x() -> Vec<f64> {
    (0..ROWS).map(|i| 0.1 * i as f64).collect()
}

fn decay(random: &mut Random) -> Vec<f64> {
    let (a, k) = (random.between(1.5, 3.0), random.between(0.7, 1.4));
    x().iter().map(|x| a * (-k * x).exp() + random.between(-0.02, 0.02)).collect()
}

/// The verdict on each curve, and its a, k, their errors and its cost.
fn solve(path: Path, curves: &[Vec<f64>]) -> Vec<(LaneEnding, [f64; 5])> {
    let (x, cancellation) = (x(), Cancellation::new(None, None));
    let Problem { setting, source, constraints, .. } =
        &mut Problem::formula("a*exp(-k*x)", &[("x", &x)]).unwrap();
    let curve = source.curve().unwrap();
    let in_lanes = CurveLanes::on(path, Arc::clone(curve.tape()), ROWS);
    let data = Observations { points: ROWS, ..Observations::default() };
    let task = setting.task(source, constraints, &setting.region, &data, &cancellation);
    let mut solver = LaneSolver::new(&task, &Options::default(), || in_lanes).unwrap();

    let lanes = path.lanes();
    for (lane, y) in curves.iter().enumerate() {
        solver.curves.set_columns(lane, [&x[..]].into_iter());
        solver.is_entered[lane] = f64::from(solver.curves.set_targets(lane, y, None));
        (solver.p[lane], solver.p[lanes + lane]) = (2.0, 1.0);
    }
    solver.lower.fill(f64::NEG_INFINITY);
    solver.upper.fill(f64::INFINITY);
    solver.solve();
    let LaneSolver { p, stderr, cost, verdicts, .. } = solver;
    let result = |i| (verdicts[i], [p[i], p[lanes + i], stderr[i], stderr[lanes + i], cost[i]]);
    (0..curves.len()).map(result).collect()
}

#[test]
fn every_lane_ends_at_its_own_minimum_with_its_own_errors() {
    let mut random = Random(1);
    for path in Path::available().flat_map(|path| [path; 10]) {
        let curves: Vec<_> = (0..path.lanes()).map(|_| decay(&mut random)).collect();
        for (y, (verdict, [a, k, a_error, k_error, cost])) in
            curves.iter().zip(solve(path, &curves))
        {
            assert_eq!(verdict, LaneEnding::Solved, "{path:?}");
            let rows: Vec<_> = (x().iter().zip(y))
                .map(|(x, y)| (x, (-k * x).exp(), y))
                .map(|(x, e, y)| [e, -a * x * e, a * e - y])
                .collect();
            let gram = |i: usize, j: usize| rows.iter().map(|row| row[i] * row[j]).sum::<f64>();
            for j in 0..2 {
                let cosine = gram(j, 2) / (gram(j, j) * gram(2, 2)).sqrt();
                assert!(cosine.abs() < 1e-6, "{path:?}: {cosine}");
            }
            assert!((2.0 * cost / gram(2, 2) - 1.0).abs() < 1e-8, "{path:?}");
            let determinant = gram(0, 0) * gram(1, 1) - gram(0, 1).powi(2);
            let scale = gram(2, 2) / (ROWS - 2) as f64 / determinant;
            assert!((a_error / (scale * gram(1, 1)).sqrt() - 1.0).abs() < 1e-5, "{path:?}");
            assert!((k_error / (scale * gram(0, 0)).sqrt() - 1.0).abs() < 1e-5, "{path:?}");
        }
    }
}

#[test]
fn most_curves_keep_their_lanes_despite_noise_and_a_poor_start() {
    let (mut random, path) = (Random(3), Path::best());
    let mut noisy = || {
        let (a, k) = (random.between(1.5, 3.0), random.between(2.0, 6.0));
        x().iter().map(|x| a * (-k * x).exp() + random.between(-0.6, 0.6)).collect()
    };
    let curves: Vec<Vec<f64>> = (0..400).map(|_| noisy()).collect();
    let results = curves.chunks(path.lanes()).flat_map(|group| solve(path, group));
    let solved = results.filter(|result| result.0 == LaneEnding::Solved).count();
    assert!(solved >= 320, "{solved} of 400");
}

#[test]
fn no_neighbour_changes_a_bit_of_a_lane() {
    let mut random = Random(2);
    let growth: Vec<_> = x().iter().map(|x| (150.0 * x).exp()).collect();
    let hopeless = [vec![f64::NAN; ROWS], vec![0.0; ROWS], vec![1e300; ROWS], growth];
    for path in Path::available() {
        let y = decay(&mut random);
        let alone = solve(path, std::slice::from_ref(&y))[0];
        assert_eq!(alone.0, LaneEnding::Solved);
        for (neighbour, lane) in
            hopeless.iter().flat_map(|y| (0..path.lanes()).map(move |i| (y, i)))
        {
            let mut curves = vec![neighbour.clone(); path.lanes()];
            curves[lane].clone_from(&y);
            let mut results = solve(path, &curves);
            assert_eq!(results.remove(lane), alone, "{path:?}");
            assert!(results.iter().all(|result| result.0 != LaneEnding::Solved), "{path:?}");
        }
    }
}
