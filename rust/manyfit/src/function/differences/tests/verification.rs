//! Correct derivatives pass, and wrong ones are named.

use super::*;

/// The rows found wrong when `slopes` are supplied for a function of one parameter.
fn wrong_rows(row: Row<'_>, slopes: &[f64], p: f64, lower: f64) -> Vec<usize> {
    let fill = |_: &[f64], _, out: &mut [f64]| out.copy_from_slice(slopes);
    let script = Script {
        fill: &fill,
        verification: Some(Verification { columns: Some(0..1), point: None }),
        ..Script::new(slopes.len(), row)
    };
    let mut dense = script.dense(1, supplying(Supplied::All));
    dense.begin(&[p], bounds(&[lower], &[INF])).unwrap();
    let report = script.log().reports.remove(0);
    assert!(script.log().points.iter().all(|p| p[0] >= lower));
    report.wrong().map(|element| element.row).collect()
}

#[test]
fn correct_derivatives_are_never_rejected() {
    for (index, curve) in Example::family(3000).enumerate() {
        let noise = curve.amplitude * 10f64.powi(-(index as i32 % 17));
        let hash = |p: f64, i: usize| {
            let bits = (p.to_bits() ^ i as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (bits ^ (bits >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9) as f64 / u64::MAX as f64
        };
        let variants: [Row<'_>; 4] = [
            &|p, i| curve.value(p[0], i),
            &|p, i| curve.value(p[0], i) + noise * hash(p[0], i),
            &|p, i| f64::from((curve.value(p[0], i) / curve.amplitude) as f32) * curve.amplitude,
            &|p, i| (curve.value(p[0], i) + 1e9 * curve.amplitude) - 1e9 * curve.amplitude,
        ];
        let lower = if index % 3 == 0 { curve.p } else { -INF };
        for (variant, row) in variants.into_iter().enumerate() {
            let wrong = wrong_rows(row, &curve.slopes(), curve.p, lower);
            assert!(wrong.is_empty(), "rows {wrong:?}, variant {variant}, case {index}: {curve:?}");
        }
    }
}

#[test]
fn correct_derivatives_pass_at_awkward_points() {
    let cases: [(Row<'_>, f64, f64, f64); 7] = [
        (&|p, _| p[0].tanh() - 1.0, 30.0, 30f64.cosh().powi(-2), -INF),
        (&|p, _| p[0].abs(), 0.0, 1.0, -INF),
        (&|p, _| p[0].powi(3), 0.0, 0.0, -INF),
        (&|p, _| p[0].powf(1.5), 0.0, 0.0, 0.0),
        (&|p, _| p[0].sqrt(), 0.0, INF, 0.0),
        (&|p, _| p[0] + 1e-9 * (1e9 * p[0]).sin(), 0.0, 2.0, -INF),
        (&|p, _| (1e12 + p[0]) - 1e12 + p[0], 1.0, 2.0, -INF),
    ];
    for (case, (row, p, slope, lower)) in cases.into_iter().enumerate() {
        assert_eq!(wrong_rows(row, &[slope], p, lower), [], "case {case}");
    }
}

#[test]
fn a_wrong_element_is_named_whatever_the_units() {
    for (index, curve) in Example::family(1500).enumerate().filter(|(_, c)| c.constant < 1e5) {
        let mut slopes = curve.slopes();
        slopes[0] *= [-1.0, 0.0, 2.0, 0.5, 1e3][index % 5];
        let wrong = wrong_rows(&|p, i| curve.value(p[0], i), &slopes, curve.p, -INF);
        assert_eq!(wrong, [0], "case {index}: {curve:?}");
    }
    assert_eq!(wrong_rows(&|p, i| [p[0], 5.0][i], &[1.0, 0.3], 2.0, -INF), [1]);
}

/// Begins a solve of (p₀ p₁, p₁²), with `factor` on the last derivative.
fn run(factor: f64, verification: Verification) -> (Vec<Report>, u64) {
    let fill = |p: &[f64], _, out: &mut [f64]| {
        out.copy_from_slice(&[p[1], 0.0, p[0], factor * 2.0 * p[1]]);
    };
    let verification = Some(verification);
    let script = Script { fill: &fill, verification, ..Script::new(2, &|p, i| p[i] * p[1]) };
    let mut dense = script.dense(2, supplying(Supplied::All));
    let domain = bounds(&[0.0; 2], &[4.0; 2]);
    dense.begin(&[2.0, 3.0], domain).unwrap();
    let reports = std::mem::take(&mut script.log().reports);
    (reports, dense.calls().unwrap())
}

#[test]
fn the_cheap_test_costs_one_call_beyond_the_jacobian() {
    let (reports, calls) = run(1.0, Verification::default());
    assert_eq!((reports.len(), calls), (1, 2));
    assert_eq!(reports[0].direction_passed, Some(true));
}

#[test]
fn a_failed_cheap_test_names_the_element() {
    let (reports, _) = run(-1.0, Verification::default());
    assert_eq!(reports[0].direction_passed, Some(false));
    let verdicts: Vec<_> = reports[0].elements.iter().map(|element| element.verdict).collect();
    assert_eq!(
        verdicts,
        [Agreement::Correct, Agreement::Correct, Agreement::Correct, Agreement::Wrong]
    );
    let wrong = reports[0].elements[3];
    assert_eq!((wrong.row, wrong.column, wrong.supplied), (1, 1, -6.0));
    assert_close(&[wrong.estimate], &[6.0], 1e-8);
}

#[test]
fn only_the_chosen_columns_are_checked_at_the_chosen_point() {
    let verification = Verification { columns: Some(0..1), point: Some(vec![1.5, 9.0]) };
    let (reports, _) = run(-1.0, verification);
    assert_eq!(reports[0].elements.len(), 2);
    assert_eq!(reports[0].point, [1.5, 9.0]);
}
