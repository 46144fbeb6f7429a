//! Special and complex functions in every evaluator. The Python tests hold them against SciPy.

use super::*;
use crate::testing::{Random, SPECIAL};

/// Every function, on real arguments and on a complex last one, where it takes that.
fn calls() -> Vec<String> {
    let mut texts = Vec::new();
    for (name, callee) in Callee::all() {
        let before = ["", "b + z, ", "b, c, "][callee.arity() - 1];
        let order = ["", "1, ", "b, c, "][callee.arity() - 1];
        texts.push(format!("real({name}({before}a + x))"));
        texts.push(format!("imag({name}({order}a + x + 1j*(b + z)))"));
    }
    texts.push("imag(lambertw(a + x + 1j*(b + z), -1))".into());
    texts.retain(|text| Model::parse(text, &["a", "b", "c"]).is_ok());
    texts
}

#[test]
fn no_argument_makes_a_function_or_its_derivative_panic() {
    let values = || SPECIAL.into_iter().flat_map(|x| [x, -x]);
    let (x, z): (Vec<_>, Vec<_>) = values().flat_map(|x| values().map(move |z| (x, z))).unzip();
    let calls = calls();
    assert!(calls.len() > 180, "only {} calls parse", calls.len());
    for text in calls {
        let mut curve = Model::new(&text, &["a", "b", "c"]).curves(&[&x, &z]).remove(0);
        assert_eq!(sweep(&mut curve, &[0.0; 3], Need::Jacobian, 0..x.len()).len(), 4);
    }
}

#[test]
fn vector_code_matches_the_scalar_definitions() {
    let mut random = Random(3);
    let mut draw = || -> Vec<f64> { (0..300).map(|_| random.between(-2.0, 2.0).powi(5)).collect() };
    let (x, z) = (draw(), draw().iter().map(|z| z.max(-3.0)).collect::<Vec<_>>());
    for function in ["wofz", "sqrt", "reciprocal"] {
        let text = format!("abs({function}(a + x + 1j*(b + z)) + 1 + 2j)");
        let mut all = evaluations(&text, [0.0; 3], &x, &z);
        let (_, scalar) = all.pop().unwrap();
        for (name, columns) in all {
            for (found, expected) in columns.concat().into_iter().zip(scalar.concat()) {
                assert!((found - expected).abs() < 1e-11 * (1.0 + expected.abs()), "{name}");
            }
        }
    }
}

#[test]
fn a_complex_model_keeps_its_linear_parameters() {
    let linear = |text: &str| Model::new(text, &[]).linear();
    assert_eq!(linear("real((r0 + r1/(1 + 1j*x*tau) + 1j*x*l) * (1 + 2j))"), [0, 1, 3]);
    assert_eq!(linear("imag((u + 1j*v) * exp(1j*w*x))"), [0, 1]);
    assert_eq!(linear("area * voigt_profile(x - centre, sigma, gamma) + base"), [0, 4]);
}
