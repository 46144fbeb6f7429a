//! The loop on every instruction set, against the optimality conditions written out.

use super::{InLanes, Iterate, Settings, Stage};
use crate::local::{Goal, LocalJob, Projection, Tasks};
use crate::objective::{LaneEvaluator, Task};
use crate::options::Options;
use crate::problem::Problem;
use crate::run::Cancellation;
use crate::simd::Path;
use crate::testing::Random;

const ROWS: usize = 37;

fn x() -> Vec<f64> {
    (0..ROWS).map(|i| 0.1 * i as f64).collect()
}

fn decay(random: &mut Random, noise: f64) -> Vec<f64> {
    let (a, k) = (random.between(1.5, 3.0), random.between(0.7, 1.4));
    x().iter().map(|x| a * (-k * x).exp() + random.between(-noise, noise)).collect()
}

struct Several<'a>(Vec<Task<'a>>);

impl Tasks for Several<'_> {
    fn task(&mut self, data: usize) -> Task<'_> {
        self.0[data].reborrow()
    }

    fn cancellation(&self) -> &Cancellation<'_> {
        self.0[0].cancellation
    }
}

/// The stage, point and cost at which a curve ends.
type End = (Stage, Vec<f64>, f64);

/// The end of each curve, from `start`. The first parameter is at most `most`.
fn solve(path: Path, formula: &str, curves: &[Vec<f64>], start: &[f64], most: f64) -> Vec<End> {
    solve_under(&[], path, formula, curves, start, most)
}

/// The same under `constraints`, where the loop only explores.
fn solve_under(
    constraints: &[&str],
    path: Path,
    formula: &str,
    curves: &[Vec<f64>],
    start: &[f64],
    most: f64,
) -> Vec<End> {
    let goal = if constraints.is_empty() { Goal::Certify } else { Goal::Explore };
    let (x, cancellation) = (x(), Cancellation::new(None, None));
    let problem = Problem::formula(formula, &[("x", &x)]).unwrap();
    let name = problem.names()[0].clone();
    let mut problem = problem.bound(&name, f64::NEG_INFINITY, most).unwrap();
    for constraint in constraints {
        problem = problem.constraint(constraint).unwrap();
    }
    let run = |task: &mut Task<'_>| {
        let mut sources = vec![task.curve().unwrap().clone(); curves.len()];
        let (region, linear, loss, cancellation) =
            (task.region, task.linear, task.loss, task.cancellation);
        let mut tasks = Several(Vec::new());
        for (residuals, y) in sources.iter_mut().zip(curves) {
            residuals.set_targets(Some(y), None);
            tasks.0.push(Task {
                residuals,
                constraints: None,
                region,
                y,
                points: ROWS,
                loss,
                linear,
                cancellation,
                pool: None,
            });
        }
        let settings = Settings::new(task, &Options::default()).unwrap();
        let evaluator = &mut LaneEvaluator::new(path, task).unwrap();
        let begin = |data| {
            let mut iterate = Iterate::new(start.len());
            iterate.reset(&LocalJob {
                data,
                p: start,
                magnitudes: &[],
                goal,
                evaluation_limit: None,
            });
            iterate
        };
        let mut iterates: Vec<_> = (0..curves.len()).map(begin).collect();
        let projection = &mut Projection::new(region, &Options::default());
        let evaluator = &mut InLanes { tasks: &mut tasks, evaluator, projection };
        super::solve(path, &settings, evaluator, &mut iterates).unwrap();
        iterates.into_iter().map(|iterate| (iterate.stage, iterate.p, iterate.cost)).collect()
    };
    problem.with_task(Some(&[1.0; ROWS]), &cancellation, |task, _| run(task)).unwrap()
}

#[test]
fn every_lane_ends_at_its_own_minimum_on_or_off_its_bound() {
    let (mut random, most) = (Random(1), 2.5);
    for path in Path::available() {
        let curves: Vec<_> = (0..41).map(|_| decay(&mut random, 0.02)).collect();
        let ends = solve(path, "a*exp(-k*x)", &curves, &[2.0, 1.0], most);
        assert!(ends.iter().any(|end| end.1[0] == most) && ends.iter().any(|end| end.1[0] < most));
        for (y, (stage, p, cost)) in curves.iter().zip(ends) {
            assert_eq!(stage, Stage::Converged, "{path:?}");
            let row = |(x, y): (f64, &f64)| {
                let e = (-p[1] * x).exp();
                [e, -p[0] * x * e, p[0] * e - y]
            };
            let rows: Vec<_> = x().into_iter().zip(y).map(row).collect();
            let gram = |i: usize, j: usize| rows.iter().map(|row| row[i] * row[j]).sum::<f64>();
            let cosine = |j: usize| gram(j, 2) / (gram(j, j) * gram(2, 2)).sqrt();
            assert!(cosine(1).abs() < 1e-8, "{path:?}");
            assert!(
                if p[0] == most { cosine(0) < 0.0 } else { cosine(0).abs() < 1e-8 },
                "{path:?}"
            );
            assert!((2.0 * cost / gram(2, 2) - 1.0).abs() < 1e-10, "{path:?}");
        }
    }
}

#[test]
fn noisy_curves_from_a_poor_start_keep_their_lanes() {
    let mut random = Random(3);
    let curves: Vec<_> = (0..400).map(|_| decay(&mut random, 0.8)).collect();
    let ends = solve(Path::best(), "a*exp(-k*x)", &curves, &[1.0, 4.0], f64::INFINITY);
    let solved = ends.iter().filter(|end| end.0 == Stage::Converged).count();
    assert!(solved >= 380, "{solved} of 400");
}

#[test]
fn no_saddle_passes_whichever_way_its_ridge_runs() {
    // At zero the gradient vanishes, and the Hessian is I − 2 y uuᵀ.
    for angle in (0..32).map(|k| 0.1 * f64::from(k)) {
        let (cos, sin) = (angle.cos(), angle.sin());
        let formula =
            format!("where(x < 0.05, a, where(x < 0.15, b, (x < 0.25)*({cos}*a + {sin}*b)**2))");
        let curve = |height: f64| (0..ROWS).map(|i| if i == 2 { height } else { 0.0 }).collect();
        let ends =
            solve(Path::best(), &formula, &[curve(0.51), curve(0.2)], &[0.0, 0.0], f64::INFINITY);
        assert_eq!([ends[0].0, ends[1].0], [Stage::Unfinished, Stage::Converged], "{angle}");
    }
}

#[test]
fn no_neighbour_changes_a_bit_of_a_lane() {
    let mut random = Random(2);
    let growth: Vec<_> = x().iter().map(|x| (150.0 * x).exp()).collect();
    let hopeless = [vec![f64::NAN; ROWS], vec![0.0; ROWS], vec![1e300; ROWS], growth];
    for path in Path::available() {
        let y = decay(&mut random, 0.02);
        let solve = |curves: &[Vec<f64>]| solve(path, "a*exp(-k*x)", curves, &[2.0, 1.0], 9.0);
        let alone = solve(std::slice::from_ref(&y)).remove(0);
        assert_eq!(alone.0, Stage::Converged);
        for (neighbour, place) in hopeless.iter().flat_map(|y| (0..9).map(move |i| (y, i))) {
            let mut curves = vec![neighbour.clone(); 9];
            curves[place].clone_from(&y);
            assert_eq!(solve(&curves)[place], alone, "{path:?}");
        }
    }
}

fn vector_paths() -> impl Iterator<Item = Path> {
    Path::available().filter(|path| path.lanes() > 1)
}

#[test]
fn every_lane_explores_to_the_least_cost_along_its_constraints() {
    // On a = 2k, the second holds a to at most 2.2.
    let (mut random, constraints) = (Random(4), ["a/k == 2", "a + k <= 3.3"]);
    for path in vector_paths() {
        let curves: Vec<_> = (0..41).map(|_| decay(&mut random, 0.05)).collect();
        let ends = solve_under(&constraints, path, "a*exp(-k*x)", &curves, &[0.5, 2.5], 9.0);
        let is_held = |end: &&End| (end.1[0] - 2.2).abs() < 1e-7;
        assert!((5..36).contains(&ends.iter().filter(is_held).count()));
        for (y, (stage, p, cost)) in curves.iter().zip(ends) {
            let cost_at = |k: f64| {
                let square = |(x, y): (f64, &f64)| (2.0 * k * (-k * x).exp() - y).powi(2);
                0.5 * x().into_iter().zip(y).map(square).sum::<f64>()
            };
            let least =
                (5000..=11000).map(|k| cost_at(1e-4 * f64::from(k))).fold(f64::MAX, f64::min);
            assert_eq!(stage, Stage::Converged, "{path:?}");
            assert!((p[0] / p[1] - 2.0).abs() < 1e-7 && p[0] + p[1] < 3.3 + 1e-7, "{path:?}");
            assert!(
                (cost / cost_at(p[1]) - 1.0).abs() < 1e-6 && cost < least * (1.0 + 1e-6),
                "{path:?}"
            );
        }
    }
}

#[test]
fn constraints_that_cannot_be_met_are_left_to_sqp() {
    let curves = [decay(&mut Random(5), 0.05)];
    for path in vector_paths() {
        for constraints in [["a*a + k*k <= 1", "a >= 2"], ["a + k <= 1", "a + k >= 2"]] {
            let ends = solve_under(&constraints, path, "a*exp(-k*x)", &curves, &[2.0, 1.0], 9.0);
            assert_eq!(ends[0].0, Stage::Unfinished, "{path:?}");
        }
    }
}

#[test]
fn no_neighbour_changes_a_bit_of_a_constrained_lane() {
    let (mut random, constraints) = (Random(6), ["a*a + k*k == 5", "a - k >= 0.9"]);
    let mut curves: Vec<_> = (0..40).map(|_| decay(&mut random, 0.5)).collect();
    curves.splice(5..5, [vec![f64::NAN; ROWS], vec![0.0; ROWS], vec![1e300; ROWS]]);
    for (path, start) in vector_paths().flat_map(|path| [(path, [5.0, 0.1]), (path, [1.0, -9.0])]) {
        let solve = |curves: &[Vec<f64>]| {
            solve_under(&constraints, path, "a*exp(-k*x)", curves, &start, 9.0)
        };
        for (y, end) in curves.iter().zip(solve(&curves)).filter(|(_, end)| end.2.is_finite()) {
            assert_eq!(solve(std::slice::from_ref(y)), [end], "{path:?}");
        }
    }
}

#[test]
fn separate_terms_are_probed_together() {
    let rows = |j: usize| (j / 3 * 3..j / 3 * 3 + 3).collect();
    let probes = super::newton::probes([1, 2, 4, 5, 7, 8].into_iter().map(|j| (j, rows(j))));
    let groups: Vec<Vec<usize>> =
        probes.iter().map(|probe| probe.iter().map(|axis| axis.0).collect()).collect();
    assert_eq!(groups, [[1, 4, 7], [2, 5, 8]]);
}
