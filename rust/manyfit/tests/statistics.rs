//! Noise, counts, intervals and bands through the public interface, against closed forms.

use manyfit::{Curves, Error, Loss, Options, Problem};

const X: [f64; 4] = [0.0, 1.0, 2.0, 3.0];
/// The line 1 + 2x, and residuals orthogonal to it whose squares sum to 4.
const Y: [f64; 4] = [2.0, 2.0, 4.0, 8.0];
/// Student's t at 95% for two degrees of freedom, and the normal quantile.
const T: f64 = 4.302_652_729_7;
const Z: f64 = 1.959_963_984_5;

fn line(x: &[f64]) -> Result<Problem<'_>, Error> {
    Problem::formula("a + b*x", &[("x", x)])
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found - expected).abs() <= 1e-7 * expected.abs(), "{found} is not {expected}");
}

#[test]
fn a_line_has_the_intervals_bands_and_criteria_of_the_textbook() -> Result<(), Error> {
    let (mut problem, options) = (line(&X)?, Options::default());
    let fit = problem.fit(&Y, &options)?;
    // At the mean of x the line has the variance s² / m, with s² = 2.
    let (middle, error) = (fit.derive("a + 1.5*b")?, 0.5_f64.sqrt());
    assert_close(middle.value, 4.0);
    assert_close(middle.stderr, error);

    let interval = problem.interval(&Y, &fit, "a + 1.5*b", 0.95, &options)?;
    assert_close(interval.low, 4.0 - T * error);
    assert_close(interval.high, 4.0 + T * error);
    assert!(interval.better.is_none());
    assert_eq!(problem.fit(&Y, &options)?, fit, "the profile leaves the problem as it was");

    assert_close(line(&[1.5])?.confidence_band(&fit, 0.95)?.upper[0], interval.high);
    assert_close(line(&[1.5])?.prediction_band(&fit, 0.95)?.lower[0], 4.0 - T * 2.5_f64.sqrt());
    assert_close(fit.aic(), 4.0);
    assert_close(fit.bic(), 2.0 * 4_f64.ln());
    Ok(())
}

#[test]
fn each_curve_of_a_batch_has_its_interval() -> Result<(), Error> {
    let y = [Y, [f64::NAN; 4], Y.map(|y| 3.0 * y)].concat();
    let (mut problem, curves, options) = (line(&X)?, Curves::new(&y), Options::default());
    let fits = problem.fit_many(&curves, &options)?;
    let intervals = problem.interval_many(&curves, &fits, "a + 1.5*b", 0.95, &options)?;
    assert_close(intervals[2].1, 3.0 * (4.0 + T * 0.5_f64.sqrt()));
    assert!(intervals[1].0.is_nan());
    assert_close(problem.derive_many(&curves, &fits, "b", &options)?[0].stderr, 0.4_f64.sqrt());
    Ok(())
}

#[test]
fn an_interval_refuses_other_data_and_a_level_that_is_no_probability() -> Result<(), Error> {
    let (mut problem, options) = (line(&X)?, Options::default());
    let fit = problem.fit(&Y, &options)?;
    assert!(problem.interval(&X, &fit, "a", 0.95, &options).is_err());
    assert!(matches!(problem.interval(&Y, &fit, "a", 95.0, &options), Err(Error::Value { .. })));
    assert!(matches!(fit.derive("c"), Err(Error::Formula(_))));
    Ok(())
}

#[test]
fn gaps_and_infinite_sigmas_leave_their_points_out() -> Result<(), Error> {
    let (x, y) = ([0.0, 1.0, 7.0, 2.0, 3.0, 9.0], [2.0, 2.0, f64::NAN, 4.0, 8.0, 1e9]);
    let mut problem = line(&x)?.sigma(&[1.0, 1.0, 1.0, 1.0, 1.0, f64::INFINITY])?;
    assert!(problem.fit(&y, &Options::default()).is_err());
    let mut problem = problem.omit_nan();
    let fit = problem.fit(&y, &Options::default())?;
    assert_eq!((fit.points, fit.dof), (4, 2));
    let residuals = problem.residuals_at(&y, &fit.values)?;
    for (found, expected) in residuals.into_iter().zip([-1.0, 1.0, 0.0, 1.0, -1.0, 0.0]) {
        assert_close(found, expected);
    }
    Ok(())
}

#[test]
fn correlated_noise_gives_the_generalised_mean() -> Result<(), Error> {
    // The weights of the mean are C⁻¹1, which for the first two points is (4 − ½, 1 − ½) / det.
    let covariance = [1.0, 0.5, 0.3, 0.5, 4.0, 0.2, 0.3, 0.2, 1.0];
    let mut problem = Problem::from_fn(&["mean"], 3, |p, out| out.fill(p[0]))?
        .noise_covariance(&covariance)?
        .omit_nan();
    let fit = problem.fit(&[1.0, 9.0, f64::NAN], &Options::default())?;
    assert_close(fit.values[0], 2.0);
    assert_eq!(problem.predict(&[5.0])?, [5.0; 3]);
    Ok(())
}

#[test]
fn no_counts_at_all_give_an_upper_limit() -> Result<(), Error> {
    let mut problem = Problem::formula("rate*x", &[("x", &X)])?
        .bound("rate", 0.0, f64::INFINITY)?
        .loss(Loss::Poisson, 1.0)?;
    let (y, options) = ([0.0; 4], Options::default());
    let fit = problem.fit(&y, &options)?;
    let interval = problem.interval(&y, &fit, "rate", 0.95, &options)?;
    assert!(fit.success() && interval.low == 0.0);
    assert_close(6.0 * interval.high, 0.5 * Z * Z);
    assert!(problem.fit(&[0.0, -1.0, 0.0, 0.0], &options).is_err());
    Ok(())
}
