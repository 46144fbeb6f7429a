//! The public interface, as a user of the crate meets it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use manyfit::{
    Activity, Curves, Error, FormulaError, Loss, Options, Problem, Starts, Status, Stop,
};

const INF: f64 = f64::INFINITY;
const T: [f64; 6] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0];

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let is_close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(is_close, "{found:?} is not {expected:?}");
}

fn decay(p: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(T).for_each(|(out, t)| *out = p[0] * (-p[1] * t).exp());
}

fn decay_jacobian(p: &[f64], out: &mut [f64]) {
    let (by_a, by_k) = out.split_at_mut(T.len());
    for (i, t) in T.into_iter().enumerate() {
        by_a[i] = (-p[1] * t).exp();
        by_k[i] = -t * p[0] * by_a[i];
    }
}

fn decayed(a: f64, k: f64) -> [f64; 6] {
    T.map(|t| a * (-k * t).exp())
}

fn decay_formula() -> Result<Problem<'static>, Error> {
    Problem::formula("a * exp(-k*t)", &[("t", &T)])
}

/// One model, stated in each of the three ways.
fn decays() -> Result<[Problem<'static>; 3], Error> {
    Ok([
        decay_formula()?,
        Problem::from_fn(&["a", "k"], T.len(), decay)?,
        Problem::from_fn_with_jacobian(&["a", "k"], T.len(), decay, decay_jacobian)?,
    ])
}

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

#[test]
fn every_kind_of_model_is_fitted_without_a_guess_and_can_be_used_again() -> Result<(), Error> {
    for mut problem in decays()? {
        for truth in [[3.0, 0.5], [-200.0, -0.1]] {
            let y = decayed(truth[0], truth[1]);
            let fit = problem.fit(&y, &Options::default())?;
            assert!(fit.success(), "{fit}");
            assert_close(&fit.values, &truth, 1e-8);
            assert_close(&problem.predict(&fit.values)?, &y, 1e-8);
        }
    }
    Ok(())
}

#[test]
fn a_jacobian_is_used_and_what_it_leaves_out_is_differenced() -> Result<(), Error> {
    let calls = AtomicUsize::new(0);
    let first_column = |p: &[f64], out: &mut [f64]| {
        calls.fetch_add(1, Ordering::Relaxed);
        decay(&[1.0, p[1]], &mut out[..T.len()]);
    };
    let fit = Problem::from_fn_with_jacobian(&["a", "k"], T.len(), decay, first_column)?
        .fit(&decayed(3.0, 0.5), &Options::default())?;
    assert_close(&fit.values, &[3.0, 0.5], 1e-8);
    assert!(calls.into_inner() > 0);
    Ok(())
}

#[test]
fn every_kind_of_constraint_gives_its_multiplier() -> Result<(), Error> {
    let nearest = || Problem::residuals(&["u", "v"], &["u - 3", "v - 4"]);
    let (line, circle) = ("u + v <= 1", "hypot(u, v) <= 1");
    let radius = |p: &[f64]| p[0].hypot(p[1]);
    for (mut problem, label, point, multiplier) in [
        (nearest()?.bound("u", -INF, 1.0)?, "u <= 1", [1.0, 4.0], -2.0),
        (nearest()?.constraint(line)?, line, [0.0, 1.0], -3.0),
        (nearest()?.linear_constraint("sum", &[1.0, 1.0], -INF, 1.0)?, "sum", [0.0, 1.0], -3.0),
        (nearest()?.constraint(circle)?, circle, [0.6, 0.8], -4.0),
        (nearest()?.constraint_fn("radius", radius, -INF, 1.0)?, "radius", [0.6, 0.8], -4.0),
    ] {
        let fit = problem.minimize(&Options::default())?;
        let constraint = fit.constraint(label).unwrap();
        assert!(fit.success(), "{fit}");
        assert_eq!(constraint.activity, Activity::Upper);
        assert_close(&fit.values, &point, 1e-6);
        assert_close(&[constraint.multiplier], &[multiplier], 1e-6);
    }
    Ok(())
}

#[test]
fn a_weighted_mean_has_its_textbook_error() -> Result<(), Error> {
    let fit = Problem::formula("mean + slope*t", &[("t", &T[..2])])?
        .fix("slope", 0.0)?
        .sigma(&[1.0, 0.5])?
        .fit(&[1.0, 6.0], &with(|options| options.absolute_sigma = true))?;
    assert_close(&fit.values, &[5.0, 0.0], 1e-7);
    assert_close(&fit.stderr, &[0.2f64.sqrt(), 0.0], 1e-12);
    assert_eq!(fit.dof, 1);
    let report = fit.to_string();
    assert!(report.contains("mean  = 5.000000e0 ± 4.5e-1") && report.contains("slope == 0"));
    Ok(())
}

#[test]
fn a_robust_loss_limits_the_pull_of_an_outlier() -> Result<(), Error> {
    // Two points pull with force m each, and the third with force 1.
    let fit = Problem::residuals(&["m"], &["m", "m", "m - 100"])?
        .loss(Loss::Huber, 1.0)?
        .minimize(&Options::default())?;
    assert_close(&fit.values, &[0.5], 1e-6);
    Ok(())
}

#[test]
fn given_starts_reach_their_own_minima() -> Result<(), Error> {
    let fit = Problem::residuals(&["p"], &["p^2 - 4", "0.1*(p - 2)"])?
        .minimize(&with(|options| options.starts = Starts::Points(vec![-3.0, -1.5, 3.0])))?;
    let minima: Vec<_> = fit.minima.iter().map(|m| (m.values[0].round(), m.hits)).collect();
    assert_eq!(minima, [(2.0, 1), (-2.0, 2)]);
    assert_eq!(fit.stop, Stop::StartsDone);
    Ok(())
}

#[test]
fn a_failed_search_is_a_status() -> Result<(), Error> {
    let y = decayed(3.0, 0.5);
    let fit = decay_formula()?.constraint("a^2 + k^2 <= -1")?.fit(&y, &Options::default())?;
    assert_eq!(fit.status, Status::Infeasible);
    assert!(fit.message.contains("a^2 + k^2 <= -1"));

    let hurried = with(|options| {
        options.starts = Starts::Count(1_000_000);
        options.time_limit = Some(Duration::ZERO);
    });
    let fit = decay_formula()?.fit(&y, &hurried)?;
    assert_eq!(fit.stop, Stop::TimeLimit);
    Ok(())
}

#[test]
fn bad_input_is_a_typed_error() -> Result<(), Error> {
    let Err(Error::Formula(FormulaError::Syntax(syntax))) = decay_formula()?.constraint("a >= b")
    else {
        panic!("an unknown name was accepted");
    };
    assert_eq!(syntax.column(), 6);
    assert!(matches!(decay_formula()?.fix("b", 1.0), Err(Error::UnknownParameter { .. })));
    assert!(matches!(decay_formula()?.bound("a", 2.0, 1.0), Err(Error::EmptyInterval { .. })));
    assert!(matches!(decay_formula()?.sigma(&[0.0; 6]), Err(Error::Value { .. })));
    assert!(matches!(Problem::from_fn(&[], 6, decay), Err(Error::Degenerate(_))));
    assert!(matches!(Problem::from_fn(&["a"], usize::MAX, decay), Err(Error::TooLarge { .. })));
    let error = decay_formula()?.fit(&[1.0], &Options::default()).unwrap_err();
    assert!(matches!(error, Error::Length { found: 1, expected: 6, .. }));
    Ok(())
}

#[test]
fn a_bad_curve_of_a_batch_fails_alone_unless_its_gaps_are_omitted() -> Result<(), Error> {
    let mut y = [decayed(1.0, 0.2), decayed(2.0, 0.4), decayed(3.0, 0.6)];
    y[1][2] = f64::NAN;
    for mut problem in decays()? {
        let mut curves = Curves::new(y.as_flattened());
        let fits = problem.fit_many(&curves, &Options::default())?;
        assert_eq!(fits.status, [Status::Converged, Status::BadData, Status::Converged]);

        curves.omit_nan = true;
        let fits = problem.fit_many(&curves, &Options::default())?;
        assert_close(&fits.values_of(1).collect::<Vec<_>>(), &[0.2, 0.4, 0.6], 1e-6);

        let none = problem.fit_many(&Curves::new(&[]), &Options::default())?;
        assert_eq!(none.values_of(1).count(), 0);
    }
    Ok(())
}

#[test]
fn a_problem_can_move_to_another_thread_and_threads_change_no_bit() -> Result<(), Error> {
    let y = [3.1, 1.7, 1.2, 0.6, 0.45, 0.2];
    for mut problem in decays()? {
        let alone = problem.fit(&y, &with(|options| options.threads = Some(1)))?;
        let shared = move || problem.fit(&y, &with(|options| options.threads = Some(3)));
        assert_eq!(std::thread::spawn(shared).join().unwrap()?, alone);
    }
    Ok(())
}
