//! Rows, ranges, targets and weights.

use super::*;
use crate::testing::Random;

/// The columns of b and c are one register, and that of d is zero.
const MODEL: &str = "a*exp(-k*x) + (b + c)*sin(z)";
const PARAMS: [&str; 5] = ["a", "k", "b", "c", "d"];
const P: [f64; 5] = [2.0, 0.3, 1.5, 2.5, 9.0];

/// The derivatives of [`MODEL`], then its value.
fn closed_form(x: f64, z: f64) -> [f64; 6] {
    let decay = (-0.3 * x).exp();
    [decay, -2.0 * x * decay, z.sin(), z.sin(), 0.0, 2.0 * decay + 4.0 * z.sin()]
}

#[test]
fn any_range_of_any_number_of_rows_is_right() {
    let mut random = Random(1);
    let mut curves = Model::new(MODEL, &PARAMS).curves(&[&[], &[]]);
    assert_eq!(curves[0].tape().linear(), [0, 2, 3]);
    for rows in (0..=140).chain([255, 256, 257, 1000, 3]) {
        let [x, z, y, w]: [Vec<f64>; 4] = [1.0, 1.0, -1.0, 1.0]
            .map(|sign| (0..rows).map(|_| sign * random.between(0.1, 3.0)).collect());
        let (y, w) = ((rows % 3 > 0).then_some(&y[..]), (rows % 2 > 0).then_some(&w[..]));
        let start = random.below(rows + 1);
        let part = start..start + random.below(rows + 1 - start);
        let needs: [(Need<'_>, &[usize]); 3] = [
            (Need::Jacobian, &[0, 1, 2, 3, 4, 5]),
            (Need::Values, &[5]),
            (Need::Linear(&[0, 2, 3]), &[0, 2, 3, 5]),
        ];
        for curve in &mut curves {
            curve.set_columns(&[&x, &z], rows);
            curve.set_targets(y, w);
            assert_eq!(curve.rows(), rows);
            for ((need, kept), range) in
                needs.iter().flat_map(|&need| [(need, part.clone()), (need, 0..rows)])
            {
                let columns = sweep(curve, &P, need, range.clone());
                for (offset, row) in range.enumerate() {
                    let mut expected = closed_form(x[row], z[row]);
                    expected[5] -= y.map_or(0.0, |y| y[row]);
                    for (column, &k) in columns.iter().zip(kept) {
                        let expected = expected[k] * w.map_or(1.0, |w| w[row]);
                        let context = (curve.path, rows, row, k);
                        assert!(is_close(column[offset], expected, 1e-14), "{context:?}");
                    }
                }
            }
        }
    }
}

#[test]
fn targets_stay_with_the_number_of_rows_and_clones_keep_their_own() {
    for mut curve in Model::new("a*x", &["a"]).curves(&[&[1.0, 2.0]]) {
        curve.set_targets(Some(&[3.0, 2.0]), Some(&[1.0, 2.0]));
        let mut clone = curve.clone();
        curve.set_columns(&[&[5.0, 6.0]], 2);
        assert_eq!(sweep(&mut curve, &[2.0], Need::Jacobian, 0..2), [[5.0, 12.0], [7.0, 20.0]]);
        curve.set_columns(&[&[5.0]], 1);
        assert_eq!(sweep(&mut curve, &[2.0], Need::Jacobian, 0..1), [[5.0], [10.0]]);
        assert_eq!(sweep(&mut clone, &[2.0], Need::Jacobian, 0..2), [[1.0, 4.0], [-1.0, 4.0]]);
        assert_eq!((curve.data_norm(), clone.data_norm()), (0.0, 5.0));
    }
}

#[test]
fn the_data_norm_holds_at_any_scale() {
    let mut curve = Model::new("a*x", &["a"]).curves(&[&[0.0; 25]]).remove(0);
    for scale in [1e-300, 1e-160, 1.0, 1e200] {
        curve.set_targets(Some(&[scale; 25]), Some(&[3.0; 25]));
        assert!(is_close(curve.data_norm(), 15.0 * scale, 1e-14), "{scale:e}");
    }
}

#[test]
fn a_model_may_lack_data_or_parameters() {
    let cases = [
        ("3", [0.0, 3.0]),
        ("a", [1.0, 2.0]),
        ("a*a", [4.0, 4.0]),
        ("x", [0.0, 5.0]),
        ("-x", [0.0, -5.0]),
    ];
    for (text, [slope, value]) in cases {
        for mut curve in Model::new(text, &["a"]).curves(&[&[5.0; 130]]) {
            curve.set_targets(Some(&[1.0; 130]), Some(&[2.0; 130]));
            let expected = [[2.0 * slope; 130], [2.0 * (value - 1.0); 130]];
            assert_eq!(sweep(&mut curve, &[2.0], Need::Jacobian, 0..130), expected, "{text}");
        }
    }
}

#[test]
fn more_data_terms_than_derived_columns_are_right() {
    let terms: Vec<String> = (1..=60).map(|k| format!("a*sin({k}*x) + b*cos({k}*x)")).collect();
    let x = [0.01, 0.02];
    for (name, columns) in evaluations(&terms.join(" + "), [2.0, 3.0, 0.0], &x, &x) {
        for (row, x) in x.into_iter().enumerate() {
            let sum = |f: fn(f64) -> f64| (1..=60).map(|k| f(f64::from(k) * x)).sum::<f64>();
            let (sines, cosines) = (sum(f64::sin), sum(f64::cos));
            for (column, expected) in
                columns.iter().zip([sines, cosines, 0.0, 2.0 * sines + 3.0 * cosines])
            {
                assert!(is_close(column[row], expected, 1e-13), "{name}");
            }
        }
    }
}

#[test]
fn faint_tails_vanish_only_beside_ordinary_targets() {
    for mut curve in Model::new("exp(a*x)", &["a"]).curves(&[&[-720.0, 0.0]]) {
        for (target, expected) in [(1.0, 0.0), (1e-305, (-720f64).exp())] {
            curve.set_targets(Some(&[0.0, target]), None);
            assert!(is_close(sweep(&mut curve, &[1.0], Need::Values, 0..2)[0][0], expected, 1e-9));
        }
    }
}

#[test]
fn a_system_delivers_the_rows_and_columns_asked_for() {
    let (mut graph, mut symbols) = (Graph::new(), symbols(&["x"], &["a", "b", "c"]));
    let [first, second, third, with_data] = ["a*b + c", "b**2", "7", "a*x"]
        .map(|text| parse_expression(text, &mut graph, &mut symbols).unwrap());
    let mut system = System::new(&graph, &[first, second, third, first], 3).unwrap();
    let p = [2.0, 3.0, 4.0];
    assert_eq!(sweep(&mut system, &p, Need::Values, 0..4), [[10.0, 9.0, 7.0, 10.0]]);
    assert_eq!(
        sweep(&mut system, &p, Need::Jacobian, 1..4),
        [[0.0, 0.0, 3.0], [6.0, 0.0, 2.0], [0.0, 0.0, 1.0], [9.0, 7.0, 10.0]]
    );
    assert_eq!(sweep(&mut system, &[1.0; 3], Need::Linear(&[0, 2]), 0..1), [[1.0], [1.0], [2.0]]);
    assert_eq!(System::new(&graph, &[with_data], 3).unwrap_err(), FormulaError::UnexpectedData);
    let unknown = FormulaError::UnknownParameter { index: 2, count: 2 };
    assert_eq!(System::new(&graph, &[first], 2).unwrap_err(), unknown);
}
