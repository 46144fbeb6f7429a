//! The grammar, the names, constraints and errors.

use std::f64::consts::{E, FRAC_PI_2, FRAC_PI_3, FRAC_PI_4, FRAC_PI_6, LN_2, PI, TAU};

use super::*;
use crate::testing::Random;

const INF: f64 = f64::INFINITY;

/// Checks values at a = 2, b = 3 and c = 4.
#[track_caller]
fn check_values(cases: &[(&str, f64)]) {
    for &(text, expected) in cases {
        let mut system = Model::new(text, &["a", "b", "c"]).system();
        let found = sweep(&mut system, &[2.0, 3.0, 4.0], Need::Values, 0..1)[0][0];
        assert!(is_close(found, expected, 1e-15), "{text} is {found}, not {expected}");
    }
}

#[test]
fn precedence_is_pythons() {
    check_values(&[
        ("-a**2", -4.0),
        ("-2**2", -4.0),
        ("(-a)**2", 4.0),
        ("2**-a", 0.25),
        ("2**-a*b", 0.75),
        ("a**b**a", 512.0),
        ("a**-b**a", 1.0 / 512.0),
        ("-a^2", -4.0),
        ("a^b^a", 512.0),
        ("1 + a^b*c", 33.0),
        ("a - b - c", -5.0),
        ("b/a/c", 0.375),
        ("b/a*c", 6.0),
        ("a + b*c", 14.0),
        ("a*-b + +c", -2.0),
        ("a - - -b", -1.0),
        ("-b//a", -2.0),
        ("-b % c*a", 2.0),
        (" a\t+\n b\r\n", 5.0),
    ]);
}

#[test]
fn conditions_are_pythons() {
    check_values(&[
        ("a + 2 > b", 1.0),
        ("a < b < c", 1.0),
        ("c > b > a", 1.0),
        ("(c > b) > a", 0.0),
        ("a < c < b", 0.0),
        ("b < a < c < 5", 0.0),
        ("a <= 2 == a != b >= 3", 1.0),
        ("a < b or a > b and b > c", 1.0),
        ("(a < b) | (a > b) & (b > c)", 1.0),
        ("not a > b and b > c", 0.0),
        ("~(a > b) & (b < c)", 1.0),
        ("(a < b)*c", 4.0),
        ("a + 1 if a > b else c + 1", 5.0),
        ("a if a > b else b if b > c else c", 4.0),
        ("where(a < b, b, c) + where(a - 2, 10, 20,)", 23.0),
    ]);
}

#[test]
fn numbers_are_pythons() {
    check_values(&[
        ("12", 12.0),
        ("1.", 1.0),
        (".5", 0.5),
        ("1.25e2", 125.0),
        ("1.E+2", 100.0),
        (".5e-1", 0.05),
        ("1e2-1", 99.0),
        ("1_000.000_5", 1000.0005),
        ("1e1_0", 1e10),
        ("0xfF + 0o17 + 0b1_1", 273.0),
        ("123456789012345678901234567890", 1.2345678901234568e29),
        ("1e999", INF),
        ("5e-324", 5e-324),
    ]);
}

#[test]
fn every_name_means_its_function() {
    let cases: &[(&str, &str, f64)] = &[
        ("negative", "a", -2.0),
        ("abs absolute fabs", "-a", 2.0),
        ("sign", "-a", -1.0),
        ("square", "b", 9.0),
        ("reciprocal", "c", 0.25),
        ("sqrt", "c", 2.0),
        ("cbrt", "-a*c", -2.0),
        ("exp", "a", E * E),
        ("exp2", "b", 8.0),
        ("expm1", "1", E - 1.0),
        ("log", "a", LN_2),
        ("log1p", "1", LN_2),
        ("log2", "c", 2.0),
        ("log10", "1000", 3.0),
        ("sin", "pi/6", 0.5),
        ("cos", "pi/b", 0.5),
        ("tan", "pi/c", 1.0),
        ("asin arcsin", "0.5", FRAC_PI_6),
        ("acos arccos", "0.5", FRAC_PI_3),
        ("atan arctan", "1", FRAC_PI_4),
        ("sinh", "log(a)", 0.75),
        ("cosh", "log(a)", 1.25),
        ("tanh", "log(a)", 0.6),
        ("asinh arcsinh", "0.75", LN_2),
        ("acosh arccosh", "1.25", LN_2),
        ("atanh arctanh", "0.6", LN_2),
        ("erf", "1", 0.8427007929497149),
        ("erfc", "1", 0.15729920705028513),
        ("expit", "log(b)", 0.75),
        ("sinc", "0.5", 2.0 / PI),
        ("floor", "-2.3", -3.0),
        ("ceil", "2.3", 3.0),
        ("trunc", "-2.7", -2.0),
        ("rint", "2.5", 2.0),
        ("logical_not", "0", 1.0),
        ("add", "a, b", 5.0),
        ("subtract", "a, b", -1.0),
        ("multiply", "a, b", 6.0),
        ("divide true_divide", "b, a", 1.5),
        ("pow power float_power", "a, b", 8.0),
        ("mod remainder", "-b, c", 1.0),
        ("floor_divide", "-b, c", -1.0),
        ("atan2 arctan2", "a, 0", FRAC_PI_2),
        ("hypot", "b, c", 5.0),
        ("copysign", "b, -c", -3.0),
        ("min minimum", "b, a", 2.0),
        ("max maximum", "a, b", 3.0),
        ("min", "c, b, a", 2.0),
        ("less less_equal not_equal logical_and", "a, b", 1.0),
        ("greater greater_equal equal", "a, b", 0.0),
        ("less_equal greater_equal equal", "a, 2", 1.0),
        ("less greater not_equal", "a, 2", 0.0),
        ("logical_and", "a, 0", 0.0),
        ("logical_or", "a, 0", 1.0),
        ("where", "a > b, b, c", 4.0),
        ("clip", "c, a, b", 3.0),
    ];
    let names = || cases.iter().flat_map(|case| case.0.split(' ').map(move |name| (name, case)));
    for (name, &(_, arguments, expected)) in names() {
        for module in ["", "np.", "numpy.", "math.", "scipy.special."] {
            check_values(&[(&format!("{module}{name}({arguments})"), expected)]);
        }
    }
    let unary = UnaryOp::NAMES.iter().map(|entry| entry.0);
    for known in unary.chain(BinaryOp::NAMES.iter().map(|entry| entry.0)) {
        assert!(names().any(|(name, _)| name == known), "{known} has no case");
    }
    check_values(&[("pi", PI), ("np.pi", PI), ("math.e", E), ("math.tau", TAU), ("-np.inf", -INF)]);
}

#[test]
fn other_names_are_parameters_in_order_of_appearance() {
    let model = Model::new("τ*x + e*pi + tau/_k1 + τ + lambda + np.e + iffy", &[]);
    assert_eq!(model.params, ["τ", "e", "tau", "_k1", "lambda", "iffy"]);
}

#[track_caller]
fn check_fault(error: FormulaError, column: usize, words: &str) {
    let FormulaError::Syntax(fault) = &error else { panic!("{error}") };
    assert!(fault.column() == column && error.to_string().contains(words), "{error}");
}

#[test]
fn errors_name_their_cause_and_column() {
    let cases = [
        ("", 1, "empty"),
        ("a +", 4, "ends where"),
        ("a + * b", 5, "found '*'"),
        ("a*(x + 1", 3, "never closed"),
        ("exp(x", 4, "never closed"),
        ("a + x)", 6, "closes nothing"),
        ("2x", 2, "operator is missing"),
        ("(a)(b)", 4, "operator is missing"),
        ("a(x + 1)", 1, "write 'a*(...)'"),
        ("1 + epx(x)", 5, "did you mean 'exp'"),
        ("ln(x)", 1, "did you mean 'log'"),
        ("exp(a, b)", 1, "takes 1 argument, not 2"),
        ("a + hypot()", 5, "takes 2 arguments, not 0"),
        ("where(a, b)", 1, "takes 3 arguments"),
        ("max(a,, b)", 7, "found ','"),
        ("(a, b)", 3, "expected ')'"),
        ("a + 1.2.3", 5, "not a valid number"),
        ("1__0", 1, "not a valid number"),
        ("z = a*x", 3, "left side"),
        ("z ~ a*x", 3, "left side"),
        ("a[0]", 2, "parentheses"),
        ("τ*τ − x", 5, "write '-'"),
        ("a $ b", 3, "unexpected character '$'"),
        ("x > 0 & x < 1", 7, "joins comparisons"),
        ("~a", 1, "negates a comparison"),
        ("a * not x > 0", 5, "found 'not'"),
        ("a if x > 0", 11, "expected 'else'"),
        ("a*taux", 3, "did you mean 'tau'"),
        ("a*omega", 3, "the names are a, b, tau, τ, x, z"),
        ("os.system(a)", 1, "unknown function"),
    ];
    for (text, column, words) in cases {
        check_fault(Model::parse(text, &["a", "b", "tau", "τ"]).err().expect(text), column, words);
    }
}

#[test]
fn the_caret_stands_under_the_fault() {
    for before in [0, 3, 500] {
        let text = format!("{}$ + {}", "τ +\n".repeat(before), "a + ".repeat(100));
        let message = Model::parse(&text, &[]).err().unwrap().to_string();
        let [_, excerpt, caret] = message.lines().collect::<Vec<_>>()[..] else {
            panic!("{message}")
        };
        assert_eq!(excerpt.chars().position(|c| c == '$'), caret.find('^'), "{message}");
        assert!(excerpt.chars().count() < 140, "{message}");
    }
}

/// The lower limit, the value at a = 2 and b = 3, and the upper limit of each relation.
fn relations(text: &str) -> Result<Vec<[f64; 3]>, FormulaError> {
    let mut graph = Graph::new();
    let relations = parse_constraint(text, &mut graph, &mut symbols(&[], &["a", "b"]))?;
    let evaluate = |relation: Relation| {
        let mut system = System::new(&graph, &[relation.node], 2)?;
        let value = sweep(&mut system, &[2.0, 3.0], Need::Values, 0..1)[0][0];
        Ok([relation.lower, value, relation.upper])
    };
    relations.into_iter().map(evaluate).collect()
}

#[test]
fn constraints_become_limits() {
    let cases: &[(&str, &[[f64; 3]])] = &[
        ("a + b >= 1", &[[1.0, 5.0, INF]]),
        ("1 > a", &[[-INF, 2.0, 1.0]]),
        ("a*b == 2*2", &[[4.0, 6.0, 4.0]]),
        ("a == 2*b", &[[0.0, -4.0, 0.0]]),
        ("-1 <= a*b < 7", &[[-1.0, 6.0, 7.0]]),
        ("7 >= a >= -inf", &[[-INF, 2.0, 7.0]]),
        ("0 < a < b < 9", &[[0.0, 2.0, INF], [-INF, -1.0, 0.0], [-INF, 3.0, 9.0]]),
        ("a > 0 and a < 5 and b == 1", &[[0.0, 2.0, 5.0], [1.0, 3.0, 1.0]]),
    ];
    for &(text, expected) in cases {
        assert_eq!(relations(text).unwrap(), expected, "{text}");
    }
    let faults = [
        ("a + b", 6, "a constraint is a comparison"),
        ("a = 1", 3, "'=='"),
        ("a != 1", 3, "cannot be a constraint"),
        ("1 < 2", 3, "no parameter"),
        ("2 < a < 1", 7, "no value is at least 2 and at most 1"),
        ("a >= inf", 3, "no value"),
        ("a < 0/0", 3, "NaN"),
        ("a < 1 or b < 1", 7, "found 'or'"),
        ("a < width", 5, "unknown name"),
    ];
    for (text, column, words) in faults {
        check_fault(relations(text).unwrap_err(), column, words);
    }
}

#[test]
fn mangled_formulas_run_or_are_refused_at_a_column() {
    let seeds = [
        "a * exp( - ( x - b ) ** 2 / 2 ) + np.sin( b * z )",
        "where( ( x > 0 ) & ~ ( z < a ) , a ^ x , max( a , b , 1e-3 ) )",
        "a if 0 < x <= b and not z == 1 else b % 2 // x",
        "0 <= a * b < 1 and a == cos( b )",
    ];
    let mut pieces: Vec<&str> = seeds.iter().flat_map(|seed| seed.split(' ')).collect();
    pieces.extend([
        "", " ", ".", "_", "e", "0x", "0b", "1e999", "np.nan", "inf", "|", "!=", "=", "or",
    ]);
    pieces.extend(["τ", "²", "\u{301}", "\0", "\u{a0}", "𝑥", "İ", "sinc(", "clip(", "1_", "'"]);
    let (mut random, mut accepted) = (Random(1), 0);
    for _ in 0..20_000 {
        let mut words: Vec<&str> = random.pick(&seeds).split(' ').collect();
        for _ in 0..=random.below(3) {
            let (at, piece) = (random.below(words.len()), random.pick(&pieces));
            if random.unit() < 0.7 { words[at] = piece } else { words.insert(at, piece) }
        }
        let text = words.join(random.pick(&["", " "]));
        let run = Model::parse(&text, &[]).map(|model| {
            let mut curve = Curve::new(model.tape().unwrap());
            curve.set_columns(&[&[0.0, 1.5], &[-1.0, 1.0]], 2);
            sweep(&mut curve, &vec![0.5; model.params.len()], Need::Jacobian, 0..2);
            accepted += 1;
        });
        for error in [run.err(), relations(&text).err()].into_iter().flatten() {
            let FormulaError::Syntax(fault) = error else { panic!("{text}: {error}") };
            assert!((1..=text.chars().count() + 1).contains(&fault.column()), "{fault}");
        }
    }
    assert!(accepted > 1000, "only {accepted} formulas were evaluated");
}
