//! Joint fits, against the closed form of parallel lines.

use manyfit::{Curves, Error, Options, Problem, Status};

const X: [f64; 4] = [0.0, 1.0, 2.0, 3.0];
const Y: [f64; 12] = [1.0, 3.1, 4.9, 7.2, 0.0, f64::NAN, 0.0, 0.0, -2.1, 0.2, 1.8, 4.0];

fn assert_close(found: f64, right: f64) {
    assert!((found - right).abs() <= 1e-6 * right.abs(), "{found} is not {right}");
}

#[test]
fn parallel_lines_have_the_slope_and_errors_of_the_analysis_of_covariance() -> Result<(), Error> {
    let lines = [&Y[..4], &Y[8..]];
    let (middle, spread) = (1.5, 10.0);
    let points = || lines.iter().flat_map(|y| X.iter().zip(*y));
    let slope = points().map(|(x, y)| (x - middle) * y).sum::<f64>() / spread;
    let offsets = lines.map(|y| y.iter().sum::<f64>() / 4.0 - slope * middle);
    let residuals = points().enumerate().map(|(i, (x, y))| offsets[i / 4] + slope * x - y);
    let variance = residuals.map(|r| r * r).sum::<f64>() / 5.0;

    let line = |p: &[f64], out: &mut [f64]| (0..4).for_each(|i| out[i] = p[0] + p[1] * X[i]);
    let (curves, options) = (Curves::new(&Y), Options::default());
    for mut problem in
        [Problem::formula("a + b*x", &[("x", &X)])?, Problem::from_fn(&["a", "b"], 4, line)?]
    {
        let joint = problem.fit_shared(&curves, &["b"], &options)?;
        assert_eq!(joint.curves.status, [Status::Converged, Status::BadData, Status::Converged]);
        assert_eq!((joint.shared.points, joint.shared.dof), (8, 5));
        assert_close(joint.shared.values[0], slope);
        assert_close(joint.curves.values[4], offsets[1]);
        let by_slope = variance / spread;
        let right = [
            variance / 4.0 + middle * middle * by_slope,
            -middle * by_slope,
            -middle * by_slope,
            by_slope,
        ];
        joint
            .covariance(2)
            .into_iter()
            .zip(right)
            .for_each(|(found, right)| assert_close(found, right));

        // Student's t with five degrees of freedom.
        let interval = problem.shared_interval(&curves, &joint, "b", 0.95, &options)?;
        assert_close(interval.high, slope + 2.570_581_836 * by_slope.sqrt());
    }
    Ok(())
}

#[test]
fn the_shared_names_must_be_distinct_parameters() -> Result<(), Error> {
    let mut problem = Problem::formula("a + b*x", &[("x", &X)])?;
    let mut refusal =
        |names| problem.fit_shared(&Curves::new(&Y), names, &Options::default()).err();
    assert!(matches!(refusal(&["c"]), Some(Error::UnknownParameter { .. })));
    assert!(matches!(refusal(&["b", "b"]), Some(Error::Degenerate(_))));
    assert!(matches!(refusal(&[]), Some(Error::Degenerate(_))));
    Ok(())
}
