//! Differences against closed forms.

use super::*;

/// The forward and the central derivative of each row with respect to one parameter.
fn both_orders(script: &Script<'_>, p: f64, lower: f64, upper: f64) -> [Vec<f64>; 2] {
    let mut dense = script.dense(1, Derivatives::default());
    dense.begin(&[p], bounds(&[lower], &[upper])).unwrap();
    let forward = sweep(&mut dense, &[p], Need::Jacobian).swap_remove(0);
    assert!(dense.refine(Conditioning::Good) && !dense.refine(Conditioning::Good));
    let central = sweep(&mut dense, &[p], Need::Jacobian).swap_remove(0);
    assert!(script.log().points.iter().all(|p| (lower..=upper).contains(&p[0])));
    [forward, central]
}

#[test]
fn intervals_are_free_of_units_and_errors_are_honest() {
    let mut failures = Vec::new();
    for curve in Example::family(4000) {
        let row = |p: &[f64], i| curve.value(p[0], i);
        let mut dense = Script::new(curve.m, &row).dense(1, Derivatives::default());
        // No step is shorter than a few units in the parameter's last place.
        let shortest = 8.0 * f64::EPSILON * curve.p.abs() / curve.scale;
        for attainable in [curve.noise().sqrt() + shortest, curve.noise().powf(2.0 / 3.0)] {
            let column = sweep(&mut dense, &[curve.p], Need::Jacobian).swap_remove(0);
            let (error, claimed) =
                (relative_error(&column, &curve.slopes()), dense.jacobian_error());
            // One row, or rows that all round alike, give a single sample of the noise.
            let luck = if curve.m == 1 || curve.shape == 0 { 30.0 } else { 1.0 };
            if !(error <= 100.0 * luck * attainable && error <= 3.0 * luck * claimed) {
                failures
                    .push(format!("{error:e}, claimed {claimed:e}, of {attainable:e}: {curve:?}"));
            }
            dense.refine(Conditioning::Good);
        }
    }
    assert!(failures.is_empty(), "{} failures:\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn a_parameter_that_converges_to_zero_keeps_its_interval() {
    let script = Script::new(1, &|p, _| p[0].exp() - 1.0);
    let mut dense = script.dense(1, Derivatives::default());
    for p in [0.5, 0.1, 1e-2, 1e-4, 1e-8, 1e-17, 0.0] {
        assert!(cost(&mut dense, &[p], Need::Jacobian) <= 3);
        assert_close(&sweep(&mut dense, &[p], Need::Jacobian)[0], &[p.exp()], 1e-6);
    }
}

#[test]
fn an_interval_follows_a_parameter_across_decades() {
    let script = Script::new(1, &|p, _| p[0].ln());
    let mut dense = script.dense(1, Derivatives::default());
    for p in [1e4, 1e-9, 1e12, 1.5] {
        assert_close(&sweep(&mut dense, &[p], Need::Jacobian)[0], &[1.0 / p], 1e-5);
    }
}

#[test]
fn rows_that_round_the_step_away_get_a_longer_one() {
    let script = Script::new(2, &|p, i| [1e-3 * p[0].exp(), 1e12 + p[0]][i]);
    for column in both_orders(&script, 1.0, -INF, INF) {
        assert_close(&column, &[1e-3 * 1f64.exp(), 1.0], 1e-4);
    }
    let script = Script::new(2, &|p, i| [p[0], p[0].exp() - 1.0][i]);
    assert_close(&both_orders(&script, 1e-17, -INF, INF)[1], &[1.0, 1.0], 1e-8);
}

#[test]
fn a_huge_unrelated_row_costs_no_accuracy() {
    let script = Script::new(2, &|p, i| [1e15, p[0].exp()][i]);
    let [forward, central] = both_orders(&script, 1.0, -INF, INF);
    assert_close(&forward, &[0.0, 1f64.exp()], 1e-6);
    assert_close(&central, &[0.0, 1f64.exp()], 1e-9);
}

#[test]
fn single_precision_values_are_noticed() {
    let script = Script::new(9, &|p, i| f64::from((p[0] as f32 * (0.1 * i as f32)).exp()));
    let exact: Vec<_> = (0..9).map(|i| 0.1 * f64::from(i) * (0.13 * f64::from(i)).exp()).collect();
    let [forward, central] = both_orders(&script, 1.3, -INF, INF);
    assert_close(&forward, &exact, 5e-3);
    assert_close(&central, &exact, 5e-4);
}

#[test]
fn stationary_points_and_plateaus_have_no_slope() {
    let cases: [(Row<'_>, f64); 5] = [
        (&|p, _| p[0].sin() + 2.0, 6.5 * std::f64::consts::PI),
        (&|p, _| p[0] * p[0], 0.0),
        (&|p, _| p[0].powi(3) + 1.0, 0.0),
        (&|p, _| p[0].tanh(), 40.0),
        (&|_, _| 3.0, 0.0),
    ];
    for (row, p) in cases {
        for column in both_orders(&Script::new(1, row), p, -INF, INF) {
            assert!(column[0].abs() < 1e-7, "{column:?} at {p}");
        }
    }
}

#[test]
fn steps_stay_inside_any_box() {
    let script = || Script::new(1, &|p, _| p[0].exp());
    for (lower, upper) in [(1.0, INF), (-INF, 1.0), (1.0 - 1e-9, 2.0)] {
        let [forward, central] = both_orders(&script(), 1.0, lower, upper);
        assert_close(&forward, &[1f64.exp()], 1e-6);
        assert_close(&central, &[1f64.exp()], 1e-9);
    }
    for (lower, upper) in [(0.0, 1e-10), (1.0, 1f64.next_up())] {
        for column in both_orders(&Script::new(1, &|p, _| p[0] - 5e-11), lower, lower, upper) {
            assert_close(&column, &[1.0], 1e-6);
        }
    }
    let fixed = script();
    assert_eq!(both_orders(&fixed, 2.0, 2.0, 2.0), [[0.0], [0.0]]);
    assert_eq!(fixed.log().points.len(), 1);
}

#[test]
fn steps_take_the_side_that_linear_inequalities_allow() {
    let script = Script::new(1, &|p, _| p[0].exp() * p[1]);
    let mut dense = script.dense(2, Derivatives::default());
    let p = [1.0, 0.5];
    let domain = Domain {
        lower: &[-INF, -INF, -INF, 1.5],
        upper: &[INF, INF, 0.0, 1.5],
        rows: &[1.0, -2.0, 1.0, 1.0],
    };
    dense.begin(&p, domain).unwrap();
    sweep(&mut dense, &p, Need::Linear(&[1]));
    sweep(&mut dense, &p, Need::Jacobian);
    dense.refine(Conditioning::Good);
    let jacobian = sweep(&mut dense, &p, Need::Jacobian)[..2].concat();
    assert_close(&jacobian, &[0.5 * 1f64.exp(), 1f64.exp()], 1e-9);
    assert!(script.log().points.iter().all(|p| p[0] - 2.0 * p[1] <= 0.0));
}

#[test]
fn an_undefined_side_is_avoided() {
    let one_side = Script::new(1, &|p, _| if p[0] > 1.0 { f64::NAN } else { p[0].exp() });
    let both_sides = Script::new(1, &|p, _| {
        if (p[0] - 1.0).abs() > 1e-9 { INF } else { p[0].exp() }
    });
    for (script, tolerance) in [(one_side, 1e-6), (both_sides, 1e-3)] {
        for column in both_orders(&script, 1.0, -INF, INF) {
            assert_close(&column, &[1f64.exp()], tolerance);
        }
    }
    let isolated = Script::new(1, &|p, _| if p[0] == 1.0 { 0.0 } else { f64::NAN });
    assert!(both_orders(&isolated, 1.0, -INF, INF).iter().all(|column| column[0].is_nan()));
}

#[test]
fn affine_columns_take_one_long_step_and_are_exact() {
    let script = Script::new(2, &|p, i| p[0] * (p[1] * i as f64).exp() + 1e-25 * p[2] + 1.0);
    let mut dense = script.dense(3, Derivatives::default());
    let p = [0.0, 0.5, 0.0];
    assert_eq!(cost(&mut dense, &p, Need::Linear(&[0])), 2);
    let vectors = sweep(&mut dense, &p, Need::Linear(&[0, 2]));
    assert_close(&vectors[0], &[1.0, 0.5f64.exp()], 1e-15);
    assert_close(&vectors[1], &[1e-25; 2], 1e-14);
    assert_eq!(vectors[2], [1.0; 2]);
}
