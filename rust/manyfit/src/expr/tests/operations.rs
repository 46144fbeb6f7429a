//! Each operation's values and derivatives, in every evaluator.

use std::f64::consts::{LN_2, PI};

use super::*;
use crate::testing::{Random, SPECIAL, ulps};

fn hard_values() -> Vec<f64> {
    let mut random = Random(1);
    let ordinary = (0..6).map(|_| random.between(0.0, 2.0).powi(3));
    SPECIAL.into_iter().chain(ordinary).flat_map(|x| [x, -x]).collect()
}

/// Checks the values of `text` at a = 1, where `a*x` is x but must be computed in each sweep.
fn check_values(text: &str, b: f64, x: &[f64], z: &[f64], expected: impl Fn(f64, f64) -> f64) {
    for (name, columns) in evaluations(text, [1.0, b, 0.0], x, z) {
        for ((&x, &z), &found) in x.iter().zip(z).zip(&columns[3]) {
            let expected = expected(x, z);
            assert!(
                ulps(found, expected) <= 4,
                "{name}, ({x:e}, {z:e}): {found:e}, not {expected:e}"
            );
        }
    }
}

#[test]
fn unary_values_match_their_scalar_definitions() {
    let x = hard_values();
    for &(name, op) in UnaryOp::NAMES {
        for text in [format!("{name}(a*x)"), format!("{name}(x)")] {
            check_values(&text, 0.0, &x, &x, |x, _| op.apply(x));
        }
    }
}

#[test]
fn binary_values_match_their_scalar_definitions() {
    let values = hard_values();
    let (x, z): (Vec<_>, Vec<_>) =
        values.iter().flat_map(|&x| values.iter().map(move |&z| (x, z))).unzip();
    for spellings in BinaryOp::NAMES.chunk_by(|a, b| a.1 == b.1) {
        let (name, op) = spellings[0];
        for operands in ["x, z", "a*x, z", "x, a*z", "a*x, a*z"] {
            check_values(&format!("{name}({operands})"), 0.0, &x, &z, |x, z| op.apply(x, z));
        }
        for &b in &values {
            check_values(&format!("{name}(x, b)"), b, &values, &values, |x, _| op.apply(x, b));
            check_values(&format!("{name}(b, x)"), b, &values, &values, |x, _| op.apply(b, x));
        }
    }
}

#[test]
fn constant_powers_match_pow() {
    let mut random = Random(2);
    let mut x: Vec<f64> = (0..300).map(|_| random.between(-3.0, 9.0)).collect();
    x.extend([0.0, f64::INFINITY, f64::NAN]);
    for exponent in (-32..=32).map(|k| f64::from(k) / 4.0) {
        check_values(&format!("(a*x)**{exponent}"), 0.0, &x, &x, |x, _| x.powf(exponent));
    }
}

#[test]
fn remainder_and_floor_division_follow_python() {
    let inf = f64::INFINITY;
    // a, b, a // b, a % b.
    let cases = [
        [7.0, 2.0, 3.0, 1.0],
        [-7.0, 2.0, -4.0, 1.0],
        [7.0, -2.0, -4.0, -1.0],
        [-6.0, 2.0, -3.0, 0.0],
        [6.0, -2.0, -3.0, -0.0],
        [-0.5, -2.0, 0.0, -0.5],
        [-0.0, 2.0, -0.0, 0.0],
        [1.0, 0.1, 9.0, 0.09999999999999995],
        [3.0, inf, 0.0, 3.0],
        [-3.0, inf, -1.0, inf],
        [1.0, 0.0, inf, f64::NAN],
        [inf, 2.0, f64::NAN, f64::NAN],
    ];
    for [a, b, quotient, remainder] in cases {
        let found = [BinaryOp::FloorDiv.apply(a, b), BinaryOp::Rem.apply(a, b)];
        assert_same_bits(&found, &[quotient, remainder], &format!("{a} by {b}"));
    }
}

/// f′(0) by central differences of order six.
fn slope(f: impl Fn(f64) -> f64) -> f64 {
    let h = 1e-3;
    let difference = |k: f64| f(k * h) - f(-k * h);
    (45.0 * difference(1.0) - 9.0 * difference(2.0) + difference(3.0)) / (60.0 * h)
}

/// Checks the derivatives by a and b, at a = b = 0, where `f` of (a + x, b + z) is a number.
fn check_slopes(text: &str, x: &[f64], z: &[f64], f: impl Fn(f64, f64) -> f64) {
    let rows: Vec<usize> = (0..x.len()).filter(|&k| f(x[k], z[k]).is_finite()).collect();
    assert!(rows.len() >= 2, "{text} is hardly tested");
    for (name, columns) in evaluations(text, [0.0; 3], x, z) {
        for &row in &rows {
            let (x, z) = (x[row], z[row]);
            let expected = [slope(|h| f(x + h, z)), slope(|h| f(x, z + h)), 0.0];
            for (column, expected) in columns.iter().zip(expected) {
                let (found, tolerance) = (column[row], 1e-10 * (1.0 + expected.abs()));
                assert!(
                    (found - expected).abs() <= tolerance,
                    "{name}, ({x}, {z}): {found}, not {expected}"
                );
            }
        }
    }
}

#[test]
fn derivatives_match_differences() {
    // Clear of every jump, kink and pole.
    let x = [-2.7, -1.2, -0.7, -0.2, 0.15, 0.3, 0.8, 1.3, 2.2, 3.9];
    let z = [1.1, -0.9, 2.3, -1.7, 0.4, -2.1, 0.6, 2.9, -0.8, 1.6];
    for &(name, op) in UnaryOp::NAMES {
        check_slopes(&format!("{name}(a + x)"), &x, &z, |x, _| op.apply(x));
    }
    for &(name, op) in BinaryOp::NAMES {
        check_slopes(&format!("{name}(a + x, b + z)"), &x, &z, |x, z| op.apply(x, z));
        check_slopes(&format!("{name}(a + x, a + x)"), &x, &z, |x, _| op.apply(x, x));
        check_slopes(&format!("{name}(a + x, b + 1.7)"), &x, &[1.7; 10], |x, z| op.apply(x, z));
        check_slopes(&format!("{name}(a + 1.9, b + z)"), &[1.9; 10], &z, |x, z| op.apply(x, z));
    }
    check_slopes("where(x > 1, a + x, (b + z)**2)", &x, &z, |x, z| if x > 1.0 { x } else { z * z });
    check_slopes("clip(a + x, -1, 3.2 + b + z)", &x, &z, |x, z| x.clamp(-1.0, 3.2 + z));
    check_slopes("sinc(a + x)", &[0.0, 1e-9, 1.0 / PI], &[0.0; 3], |x, _| UnaryOp::Sinc.apply(x));
}

/// Checks the derivatives by a, b and c and then the value, at one x.
#[track_caller]
fn check_point(text: &str, p: [f64; 3], x: f64, expected: [f64; 4]) {
    for (name, columns) in evaluations(text, p, &[1.0, x, 2.0], &[0.0; 3]) {
        let found: Vec<f64> = columns.iter().map(|column| column[1]).collect();
        let agree = found.iter().zip(expected).all(|(&a, b)| is_close(a, b, 1e-13));
        assert!(agree, "{name}, x = {x}: {found:?}, not {expected:?}");
    }
}

#[test]
fn powers_of_zero_have_their_limits_as_derivatives() {
    for b in [0.3, 1.0, 2.0, 2.5] {
        let p = [2.0, b, 3.0];
        for text in ["a*x**b", "a*(x/c)**b", "a*(c*x)**b", "a*x**b/(c**b + x**b)"] {
            check_point(text, p, 0.0, [0.0; 4]);
        }
        check_point("a/(1 + (c/x)**b)", p, 0.0, [0.0; 4]);
        check_point("a/(1 + (x/c)**-b)", p, 0.0, [0.0; 4]);
        check_point("a*exp(-(x/c)**b)", p, 0.0, [1.0, 0.0, 0.0, 2.0]);
        check_point("a*exp(b*log(x/c))", p, 0.0, [0.0; 4]);
    }
    check_point("(x - a)**b", [2.0, 1.0, 0.0], 2.0, [-1.0, 0.0, 0.0, 0.0]);
    check_point("(x - a)**b", [2.0, 2.0, 0.0], 2.0, [0.0; 4]);
    check_point("(x - a)**1.5", [2.0, 0.0, 0.0], 2.0, [0.0; 4]);
    check_point("(x - a)**0.5", [2.0, 0.0, 0.0], 2.0, [f64::NEG_INFINITY, 0.0, 0.0, 0.0]);
    check_point("sqrt(a*x) + cbrt(b*x) + hypot(c*x, x)", [2.0; 3], 0.0, [0.0; 4]);
    check_point("a**x", [0.0; 3], 0.0, [0.0, 0.0, 0.0, 1.0]);
}

#[test]
fn the_branch_not_taken_leaves_no_trace() {
    let p = [2.0, 3.0, 5.0];
    let faulty =
        ["a*log(b*x)", "sqrt(x - a)*b", "a/(x + 1)", "exp(-1e4*a*x)*b", "log(-a)*x", "x**(a/3)"];
    for bad in faulty {
        let expected = [0.0, 0.0, -1.0, -5.0];
        check_point(&format!("where(x > 0, {bad}, c*x)"), p, -1.0, expected);
        check_point(&format!("where(x + 1, {bad}, c*x)"), p, -1.0, expected);
        check_point(&format!("c*x if a < b else {bad}"), p, -1.0, expected);
        check_point(&format!("where(x < a, c, {bad})*x"), p, -1.0, expected);
    }
    check_point("sqrt(maximum(x - a, 0))*b", p, 1.0, [0.0; 4]);
    check_point("minimum(exp(a*x), b)", p, 1e3, [0.0, 1.0, 0.0, 3.0]);
}

#[test]
fn sigmoids_saturate_without_nans() {
    let p = [2.0, 3.0, 5.0];
    let sigmoids = [
        "a/(1 + exp(-b*(x - c)))",
        "a/(1 + exp((c - x)/b))",
        "a*(1 + exp(-b*(x - c)))**-1",
        "a/(1 + exp(c - b*x))**(1/b)",
        "a/(1 + 10**(b*(c - x)))",
        "a*expit(b*(x - c))",
        "a*(1 + tanh(b*(x - c)))/2",
        "a*erfc(b*(c - x))/2",
        "a*exp(-exp(-b*(x - c)))",
    ];
    for text in sigmoids {
        for far in [1e4, 1e200] {
            check_point(text, p, far, [1.0, 0.0, 0.0, 2.0]);
            check_point(text, p, -far, [0.0; 4]);
        }
    }
}

#[test]
fn tails_of_derivatives_do_not_cancel() {
    let (p, tail) = ([0.0; 3], (-60f64).exp());
    check_point("tanh(a + x)", p, 30.0, [4.0 * tail, 0.0, 0.0, 1.0]);
    check_point("expit(a + x)", p, 60.0, [tail, 0.0, 0.0, 1.0]);
    check_point("expm1(a + x)", p, -60.0, [tail, 0.0, 0.0, -1.0]);
    check_point("asinh(a + x)", p, 1e200, [1e-200, 0.0, 0.0, 1e200f64.ln() + LN_2]);
    check_point("sinc(a + x)", p, 1e-9, [-PI * PI / 3e9, 0.0, 0.0, 1.0]);
}

#[test]
fn a_quotient_is_exact_where_its_last_bit_matters() {
    // 49 times its reciprocal is less than 1.
    let p = [49.0, 0.0, 0.0];
    check_point("floor(x/a)", p, 49.0, [0.0, 0.0, 0.0, 1.0]);
    check_point("where(x/a >= 1, 2, 3)", p, 49.0, [0.0, 0.0, 0.0, 2.0]);
    check_point("sqrt(x/a - 1)", p, 49.0, [f64::NEG_INFINITY, 0.0, 0.0, 0.0]);
    check_point("(x/a - 1)**1.7", p, 49.0, [0.0; 4]);
}
