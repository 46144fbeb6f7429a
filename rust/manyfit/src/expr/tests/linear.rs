//! Which parameters are linear, and the coefficients of affine formulas.

use super::*;

#[test]
fn linear_parameters_are_found() {
    let cases = [
        ("a*exp(-0.5*((x - m)/s)**2) + c", "a c"),
        ("a*exp(-x/tau)*cos(w*x + phi) + c", "a c"),
        ("a + b*x + c*x**2", "a b c"),
        ("(a + b*x)/(1 + c*x)", "a b"),
        ("a + (0.49 - a)*exp(-b*(x - 8))", "a"),
        ("-(a - b*x)/3", "a b"),
        ("a*(1 - b*exp(-k*x))", "a"),
        ("(x - m)*a", "a"),
        ("g*(a + b*x + c*z)", "a b c"),
        ("where(x > t, a*x, b) + c", "a b c"),
        ("where(x > a, a, b)", "b"),
        ("a*x/(a + x)", ""),
        ("a*x*a + b", "b"),
        ("(a + x)*(a + z)", ""),
        ("abs(a)*x + max(b, x) + c % 2", ""),
    ];
    for (text, expected) in cases {
        let model = Model::new(text, &[]);
        let found: Vec<&str> = model.linear().iter().map(|&k| &*model.params[k]).collect();
        assert_eq!(found.join(" "), expected, "{text}");
    }
}

#[test]
fn a_linear_parameter_occurs_and_is_linear_in_every_root() {
    let (mut graph, mut symbols) = (Graph::new(), symbols(&[], &["a", "b", "c", "d"]));
    let [first, second, _] = ["a + b + c", "exp(b) - c", "sin(a) + d"]
        .map(|text| parse_expression(text, &mut graph, &mut symbols).unwrap());
    assert_eq!(graph.linear_parameters(&[first, second], 4), [0, 2]);
}

#[test]
fn conflicts_are_seen_among_many_parameters() {
    let terms: Vec<String> = (0..100).map(|k| format!("a{k}*(x + b{k})")).collect();
    let expected: Vec<usize> = (0..200).step_by(2).collect();
    assert_eq!(Model::new(&terms.join(" + "), &[]).linear(), expected);
}

#[test]
fn affine_formulas_give_their_coefficients() {
    let affine = |text| {
        let model = Model::new(text, &["a", "b"]);
        model.graph.affine(model.root, 2)
    };
    let cases = [
        ("b", [0.0, 1.0], 0.0),
        ("4", [0.0, 0.0], 4.0),
        ("2*a - b/4 + 1", [2.0, -0.25], 1.0),
        ("-(a - 3*(b - 2))*2", [-2.0, 6.0], -12.0),
        ("(a + b) + (a + b) - a", [1.0, 2.0], 0.0),
        ("sqrt(4)*a**1 + 2*(b + 2)", [2.0, 2.0], 4.0),
    ];
    for (text, coefficients, constant) in cases {
        assert_eq!(affine(text), Some((coefficients.to_vec(), constant)), "{text}");
    }
    for text in ["a*b", "a*a", "1/a", "2/a", "a/b", "abs(a)", "a + x", "a/0", "a + inf", "a > 1"] {
        assert_eq!(affine(text), None, "{text}");
    }
}
