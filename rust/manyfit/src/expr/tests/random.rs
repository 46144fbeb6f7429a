//! Random formulas against dual numbers, which share no code with the compiler.

use std::array::from_fn;

use super::*;
use crate::testing::Random;

/// A form in which U, V and W stand for operands, and its value and slopes by U and V.
type Production = (&'static str, fn(f64, f64, f64) -> [f64; 3]);

const RULES: &[Production] = &[
    ("(U + V)", |u, v, _| [u + v, 1.0, 1.0]),
    ("(U - V)", |u, v, _| [u - v, 1.0, -1.0]),
    ("(U*V)", |u, v, _| [u * v, v, u]),
    ("(-U*V)", |u, v, _| [-u * v, -v, -u]),
    ("(U/V)", |u, v, _| [u / v, 1.0 / v, -u / (v * v)]),
    ("(U**V)", |u, v, _| [u.powf(v), v * u.powf(v - 1.0), u.powf(v) * u.ln()]),
    ("(-U)", |u, _, _| [-u, -1.0, 0.0]),
    ("(U**2)", |u, _, _| [u * u, 2.0 * u, 0.0]),
    ("(U**-3)", |u, _, _| [u.powi(-3), -3.0 * u.powi(-4), 0.0]),
    ("exp(U)", |u, _, _| [u.exp(), u.exp(), 0.0]),
    ("log(U)", |u, _, _| [u.ln(), 1.0 / u, 0.0]),
    ("sqrt(U)", |u, _, _| [u.sqrt(), 0.5 / u.sqrt(), 0.0]),
    ("sin(U)", |u, _, _| [u.sin(), u.cos(), 0.0]),
    ("cos(U)", |u, _, _| [u.cos(), -u.sin(), 0.0]),
    ("tanh(U)", |u, _, _| [u.tanh(), u.cosh().powi(-2), 0.0]),
    ("abs(U)", |u, _, _| [u.abs(), u / u.abs(), 0.0]),
    ("hypot(U, V)", |u, v, _| [u.hypot(v), u / u.hypot(v), v / u.hypot(v)]),
    ("min(U, V)", |u, v, _| if u <= v { [u, 1.0, 0.0] } else { [v, 0.0, 1.0] }),
    ("where(W > 1, U, V)", |u, v, w| if w > 1.0 { [u, 1.0, 0.0] } else { [v, 0.0, 1.0] }),
];

const LEAVES: [&str; 8] = ["a", "b", "c", "x", "z", "1", "2", "0.7"];

/// Steps whose operands are leaves or earlier steps, so that subexpressions recur.
struct Formula {
    steps: Vec<(Production, [usize; 3])>,
    text: String,
}

#[derive(Clone, Copy)]
struct Dual {
    /// The derivatives by a, b and c, then the value.
    parts: [f64; 4],
    /// The same with no cancellation between terms.
    sizes: [f64; 4],
}

impl Formula {
    fn new(random: &mut Random) -> Self {
        let (mut texts, mut steps) = (LEAVES.map(String::from).to_vec(), Vec::new());
        for _ in 0..1 + random.below(24) {
            let choices = if random.unit() < 0.4 { &RULES[..5] } else { RULES };
            let rule = random.pick(choices);
            let mut operands = from_fn(|_| random.below(texts.len()));
            operands[random.below(2)] = texts.len() - 1 - random.below(2);
            let [u, v, w] = operands.map(|k| &texts[k]);
            let text = rule.0.replace('U', u).replace('V', v).replace('W', w);
            if text.len() < 2000 {
                texts.push(text);
                steps.push((rule, operands));
            }
        }
        Self { steps, text: texts.pop().unwrap() }
    }

    /// The result, with each step's value scaled by `noise`, unless a step is singular or extreme.
    fn dual(
        &self,
        [a, b, c]: [f64; 3],
        x: f64,
        z: f64,
        mut noise: impl FnMut() -> f64,
    ) -> Option<Dual> {
        let leaf = |(k, value)| {
            let parts = from_fn(|j| if j == 3 { value } else { f64::from(j == k) });
            Some(Dual { parts, sizes: parts.map(f64::abs) })
        };
        let mut duals: Vec<_> =
            [a, b, c, x, z, 1.0, 2.0, 0.7].into_iter().enumerate().map(leaf).collect();
        for &((form, rule), operands) in &self.steps {
            let operand =
                |k: usize| duals[operands[if form.contains(['U', 'V', 'W'][k]) { k } else { 0 }]];
            let dual = operand(0).zip(operand(1)).zip(operand(2)).and_then(|((u, v), w)| {
                let [value, by_u, by_v] =
                    rule(u.parts[3] * noise(), v.parts[3] * noise(), w.parts[3] * noise());
                let mut parts = from_fn(|j| by_u * u.parts[j] + by_v * v.parts[j]);
                let mut sizes = from_fn(|j| by_u.abs() * u.sizes[j] + by_v.abs() * v.sizes[j]);
                (parts[3], sizes[3]) = (value, value.abs());
                let is_ordinary = value.abs() > 1e-9 && sizes.iter().all(|&size| size < 1e9);
                is_ordinary.then_some(Dual { parts, sizes })
            });
            duals.push(dual);
        }
        duals.pop().flatten()
    }

    /// The result, if errors of hundreds of ULP in each step hardly move it.
    fn reference(&self, p: [f64; 3], x: f64, z: f64, random: &mut Random) -> Option<Dual> {
        let exact = self.dual(p, x, z, || 1.0)?;
        let is_stable = (0..8).all(|_| {
            self.dual(p, x, z, || 1.0 + random.between(-1e-13, 1e-13))
                .is_some_and(|noisy| (0..4).all(|k| exact.admits(k, noisy.parts[k])))
        });
        is_stable.then_some(exact)
    }
}

impl Dual {
    fn admits(&self, k: usize, found: f64) -> bool {
        (found - self.parts[k]).abs() <= 1e-11 * self.sizes[k] + 1e-100
    }
}

fn draw(random: &mut Random, count: usize) -> Vec<f64> {
    (0..count).map(|_| random.between(-1.0, 3.0)).collect()
}

#[test]
fn values_and_derivatives_match_dual_numbers() {
    let mut random = Random(1);
    let (formulas, rows, mut compared) = (1500, 5, 0);
    for _ in 0..formulas {
        let formula = Formula::new(&mut random);
        let p = from_fn(|_| random.between(-1.0, 3.0));
        let (x, z) = (draw(&mut random, rows), draw(&mut random, rows));
        let all = evaluations(&formula.text, p, &x, &z);
        for row in 0..rows {
            let Some(exact) = formula.reference(p, x[row], z[row], &mut random) else { continue };
            compared += 1;
            for (name, columns) in &all {
                for (k, column) in columns.iter().enumerate() {
                    let (found, expected) = (column[row], exact.parts[k]);
                    assert!(exact.admits(k, found), "{name}, column {k}: {found}, not {expected}");
                }
            }
        }
    }
    assert!(compared > formulas * rows / 2, "only {compared} rows were compared");
}

#[test]
fn a_row_has_the_same_bits_in_any_place_and_any_sweep() {
    let mut random = Random(2);
    let hard =
        [0.0, -0.0, 1.0, 1e-310, 1e-200, -730.0, 709.5, 1e13, 1e300, f64::INFINITY, f64::NAN];
    for _ in 0..300 {
        let text = Formula::new(&mut random).text;
        let model = Model::new(&text, &["a", "b", "c"]);
        let (p, linear) = (draw(&mut random, 3), model.linear());
        // Ordinary rows come first, so that whole tiles take the quick branches.
        let [x, z] = from_fn(|_| {
            let mut column = draw(&mut random, 64);
            column.extend((0..16).map(|_| random.pick(&hard)));
            column
        });
        let picks: Vec<usize> = (0..1 + random.below(200)).map(|_| random.below(80)).collect();
        let picked = |column: &[f64]| picks.iter().map(|&k| column[k]).collect::<Vec<_>>();
        for mut curve in model.curves(&[&x, &z]) {
            let name = format!("{text} on {:?}", curve.path);
            let whole = sweep(&mut curve, &p, Need::Jacobian, 0..80);
            curve.set_columns(&[&picked(&x), &picked(&z)], picks.len());
            let start = random.below(picks.len());
            let needs: [(Need<'_>, &[usize]); 3] = [
                (Need::Values, &[]),
                (Need::Linear(&linear), &linear),
                (Need::Jacobian, &[0, 1, 2]),
            ];
            for (need, params) in needs {
                let columns = sweep(&mut curve, &p, need, start..picks.len());
                for (column, &k) in columns.iter().zip(params.iter().chain(&[3])) {
                    assert_same_bits(column, &picked(&whole[k])[start..], &name);
                }
            }
        }
    }
}

#[test]
fn formulas_are_affine_in_their_linear_parameters() {
    let mut random = Random(3);
    let mut compared = 0;
    for _ in 0..3000 {
        let formula = Formula::new(&mut random);
        let linear = Model::new(&formula.text, &["a", "b", "c"]).linear();
        let p: [f64; 3] = from_fn(|_| random.between(0.1, 3.0));
        let moved = from_fn(|k| if linear.contains(&k) { random.between(0.1, 3.0) } else { p[k] });
        let at = |p| formula.dual(p, 1.3, 0.4, || 1.0);
        if let (Some(here), Some(there)) = (at(p), at(moved)) {
            for &k in &linear {
                let tolerance = 1e-12 * (here.sizes[k] + there.sizes[k]);
                assert!((here.parts[k] - there.parts[k]).abs() <= tolerance, "{}", formula.text);
                compared += 1;
            }
        }
    }
    assert!(compared > 200, "only {compared} parameters were linear");
}
