//! Large formulas work up to the stated limits and are refused beyond, even on a small stack.

use std::thread;

use super::*;

fn on_a_small_stack(test: fn()) {
    thread::Builder::new().stack_size(512 << 10).spawn(test).unwrap().join().unwrap();
}

fn refusal(text: &str) -> String {
    Model::parse(text, &[]).and_then(|model| model.tape()).unwrap_err().to_string()
}

/// The Jacobian and the value at x = 2, with every parameter 1.
fn row(model: &Model) -> Vec<f64> {
    let mut curve = Curve::new(model.tape().unwrap());
    curve.set_columns(&[&[2.0]], 1);
    sweep(&mut curve, &vec![1.0; model.params.len()], Need::Jacobian, 0..1).concat()
}

fn joined(count: usize, separator: &str, term: impl Fn(usize) -> String) -> String {
    (0..count).map(term).collect::<Vec<_>>().join(separator)
}

#[test]
fn nesting_works_to_its_limit_and_is_refused_beyond() {
    on_a_small_stack(|| {
        let forms = [
            ("(", ")"),
            ("abs(", ")"),
            ("+", ""),
            ("a**", ""),
            ("max(0, ", ")"),
            ("0 if x < 0 else ", ""),
        ];
        for (open, close) in forms {
            let nested = |depth| format!("{}a{}", open.repeat(depth), close.repeat(depth));
            assert_eq!(row(&Model::new(&nested(MAX_NESTING - 2), &[])), [1.0, 1.0], "{open}");
            for depth in [MAX_NESTING + 1, 100_000] {
                assert!(refusal(&nested(depth)).contains("nested too deeply"), "{open}");
            }
        }
        for open in ["-", "~", "not ", "a if (", "a*(", "a < (", "where(a, a, "] {
            let text = open.repeat(100_000);
            assert!(refusal(&text).contains("nested too deeply"), "{open}");
            assert!(parse_constraint(&text, &mut Graph::new(), &mut Symbols::default()).is_err());
        }
    });
}

#[test]
fn long_flat_formulas_work() {
    on_a_small_stack(|| {
        let count = 20_000;
        let (n, total) = (count as f64, (count * (count - 1) / 2) as f64);
        for (separator, sign) in [(" + ", 1.0), (" - ", -1.0)] {
            let text =
                format!("0{separator}{}", joined(count, separator, |k| format!("abs(a*x + {k})")));
            let model = Model::new(&text, &[]);
            assert_eq!(row(&model), [sign * 2.0 * n, sign * (2.0 * n + total)]);
        }
        assert_eq!(row(&Model::new(&format!("x{}", "*a".repeat(count)), &[])), [2.0 * n, 2.0]);
        let sum = Model::new(&joined(count, " + ", |_| "a".into()), &[]);
        assert_eq!(sum.graph.affine(sum.root, 1), Some((vec![n], 0.0)));
        assert_eq!(sweep(&mut sum.system(), &[2.0], Need::Jacobian, 0..1), [[n], [2.0 * n]]);
    });
}

#[test]
fn a_flat_sum_needs_few_registers_whatever_its_signs() {
    for separator in [" + ", " - "] {
        let model = Model::new(&joined(1000, separator, |k| format!("(a + {k})*x")), &[]);
        let registers = model.tape().unwrap().program(Need::Values).registers;
        assert!(registers <= 2, "{registers} registers for '{separator}'");
    }
}

#[test]
fn length_is_limited() {
    let padded = |len: usize| format!("a{}", " ".repeat(len - 1));
    assert!(Model::parse(&padded(MAX_LENGTH), &[]).is_ok());
    assert!(refusal(&padded(MAX_LENGTH + 1)).contains("the limit is 4000000 bytes"));
}

#[test]
fn parameters_are_limited() {
    let sum = |count| joined(count, " + ", |k| format!("p{k}*x"));
    let model = Model::new(&sum(MAX_PARAMETERS), &[]);
    assert_eq!(model.linear().len(), MAX_PARAMETERS);
    assert_eq!(row(&model)[MAX_PARAMETERS - 1..], [2.0, 2.0 * MAX_PARAMETERS as f64]);
    assert!(refusal(&sum(MAX_PARAMETERS + 1)).contains("too many parameters"));
    let error = CurveTape::new(&model.graph, model.root, MAX_PARAMETERS + 1, &[]).unwrap_err();
    assert_eq!(error, FormulaError::TooLarge { what: "parameters", limit: MAX_PARAMETERS });
}

#[test]
fn derivatives_that_outgrow_the_limit_are_refused() {
    let mut model = Model::new(&joined(100, " + ", |k| format!("sin(p{k})")), &[]);
    model.graph.reserve(MAX_OPERATIONS);
    for k in model.graph.len()..MAX_OPERATIONS - 50 {
        model.graph.data(k);
    }
    let error = System::new(&model.graph, &[model.root], 100).unwrap_err();
    assert!(matches!(error, FormulaError::TooLarge { limit: MAX_OPERATIONS, .. }), "{error}");
}

#[test]
fn intermediate_results_are_limited() {
    // The derivative needs every partial product.
    let text = format!("x{}", "*a".repeat(MAX_INTERMEDIATES + 10));
    assert!(refusal(&text).contains("intermediate results"));
}
