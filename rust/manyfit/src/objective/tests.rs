use super::data::DataFault;
use super::*;
use crate::linalg::Block;
use crate::simd::Path;

const ROBUST: [Loss; 4] = [Loss::SoftL1, Loss::Huber, Loss::Cauchy, Loss::Arctan];

/// Twice one row's cost, from the definitions.
fn square(loss: Loss, scale: f64, v: f64, y: f64) -> f64 {
    let z = (v / scale).powi(2);
    let rho = match loss {
        Loss::Linear => z,
        Loss::SoftL1 => 2.0 * ((1.0 + z).sqrt() - 1.0),
        Loss::Huber if z <= 1.0 => z,
        Loss::Huber => 2.0 * z.sqrt() - 1.0,
        Loss::Cauchy => z.ln_1p(),
        Loss::Arctan => z.atan(),
        Loss::Poisson if y == 0.0 => return 2.0 * v,
        Loss::Poisson => return 2.0 * (v - y + y * (y / v).ln()),
    };
    scale * scale * rho
}

/// Twice the cost, the new value and the weight of one row.
fn charge(path: Path, loss: Loss, weighting: Weighting, v: f64, y: f64) -> [f64; 3] {
    let (mut stage, mut row) = (LossStage::on(path, 1), [0.0; 2]);
    let block = Block { storage: &[1.0, v], offsets: &[0, 1], len: 1 };
    let scale = if loss == Loss::Poisson { 0.0 } else { 0.7 };
    stage.apply((loss, scale), weighting, block, &[y], |b| row = [b.values()[0], b.column(0)[0]]);
    [stage.squares(), row[0], row[1]]
}

fn assert_close(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance * expected.abs(), "{found} is not {expected}");
}

#[test]
fn every_loss_gives_its_cost_and_its_gradient() {
    let robust = ROBUST.into_iter().flat_map(|loss| [-9.0, 0.05, 0.5, 2.0].map(|r| (loss, r, 0.0)));
    let counts = [(0.3, 0.0), (1e-30, 2.0), (4.0, 0.5), (900.0, 1e3)];
    for (loss, v, y) in robust.chain(counts.map(|(f, y)| (Loss::Poisson, f, y))) {
        let (cost, h) = (|v| 0.5 * square(loss, 0.7, v, y), 1e-5 * v);
        for path in Path::available() {
            for weighting in [Weighting::Gradient, Weighting::Curvature, Weighting::Information] {
                let [found, value, weight] = charge(path, loss, weighting, v, y);
                assert_close(found, 2.0 * cost(v), 1e-11);
                assert_close(value * weight, (cost(v + h) - cost(v - h)) / (2.0 * h), 1e-5);
            }
        }
    }
}

#[test]
fn curvature_weights_are_the_second_derivative_or_the_fisher_information() {
    let weight = |loss, v| charge(Path::best(), loss, Weighting::Curvature, v, 3.0)[2];
    for loss in ROBUST {
        let (cost, h) = (|r| 0.5 * square(loss, 0.7, r, 0.0), 1e-4);
        let second = (cost(0.4 + h) - 2.0 * cost(0.4) + cost(0.4 - h)) / (h * h);
        assert_close(weight(loss, 0.4).powi(2), second, 1e-6);
    }
    assert_close(weight(Loss::Poisson, 16.0), 0.25, 1e-15);
}

#[test]
fn deviance_residuals_keep_their_digits_and_their_slope_near_the_count() {
    let reported = |f, y| charge(Path::best(), Loss::Poisson, Weighting::Reported, f, y);
    // To second order the residual is (f − y) / √y · (1 − (f − y) / 3y).
    for gap in [-3e6, 1e6] {
        let [_, value, weight] = reported(1e12 + gap, 1e12);
        assert_close(value, gap * 1e-6 * (1.0 - gap / 3e12), 1e-9);
        assert_close(weight, 1e-6 * (1.0 - 2.0 * gap / 3e12), 1e-9);
    }
    assert_eq!(reported(4.0, 4.0), [0.0, 0.0, 0.5]);
}

#[test]
fn counts_are_undefined_only_under_a_model_that_cannot_give_them() {
    for path in Path::available() {
        let row = |f, y| charge(path, Loss::Poisson, Weighting::Gradient, f, y);
        for (f, y) in [(-1e-9, 0.0), (0.0, 1.0), (-2.0, 1.0), (f64::NAN, 0.0)] {
            assert!(!row(f, y)[0].is_finite(), "f = {f}, y = {y}");
        }
        let [square, value, weight] = row(0.0, 0.0);
        assert!(square == 0.0 && weight < 10.0);
        assert_close(value * weight, 1.0, 1e-15);
    }
}

#[test]
fn interleaved_curves_keep_their_own_costs() {
    for path in Path::available() {
        let (lanes, rows) = (path.lanes(), 301);
        let f: Vec<_> = (0..lanes * rows).map(|i| 1.0 + (i % lanes) as f64).collect();
        let mut stage = LossStage::on(path, 0);
        let block = Block { storage: &f, offsets: &[0], len: f.len() };
        stage.apply((Loss::Poisson, 0.0), Weighting::Gradient, block, &vec![0.0; f.len()], |_| ());
        for lane in 0..lanes {
            assert_eq!(stage.squares_in(lane), (2 * rows * (1 + lane)) as f64);
        }
    }
}

#[test]
fn gaps_get_no_weight_and_faults_are_named() {
    let (nan, mut loader) = (f64::NAN, Loader::default());
    let (y, x) = ([1.0, nan, 3.0, 4.0, 5.0], [0.0, 0.0, nan, 0.0, 0.0]);
    let sigma = Some(&[2.0, -1.0, 1.0, f64::INFINITY, 4.0][..]);
    let measured = Measured { y: &y, sigma, omit_nan: true, ..Measured::default() };
    let data = loader.load(measured, [&x[..]].into_iter()).unwrap();
    assert_eq!(data.y, [1.0, 0.0, 0.0, 0.0, 5.0]);
    assert_eq!((data.weights.unwrap(), data.points), (&[0.5, 0.0, 0.0, 0.0, 0.25][..], 2));

    let mut fault = |measured| loader.load(measured, [].into_iter()).err().unwrap();
    let strict = Measured { omit_nan: false, ..measured };
    assert!(matches!(fault(strict), DataFault::Value { array: "y", row: 1, .. }));
    let counts = Measured { y: &[0.0, -1.0], are_counts: true, ..Measured::default() };
    assert!(matches!(fault(counts), DataFault::Value { array: "y", row: 1, .. }));
    assert_eq!(fault(Measured { y: &[nan], sigma: None, ..measured }), DataFault::NoPoints);
}

#[test]
fn whitening_a_markov_chain_leaves_its_innovations_across_gaps() {
    let (m, rho) = (53, 0.8_f64);
    let entry = |k: usize| 4.0 * rho.powi((k / m).abs_diff(k % m) as i32);
    let (sigma, correlation) =
        Correlation::split(&(0..m * m).map(entry).collect::<Vec<_>>(), m).unwrap();
    assert_eq!(sigma, vec![2.0; m]);
    let weights: Vec<_> = (0..m).map(|i| f64::from(i != 20)).collect();
    let mut correlation = correlation.unwrap();
    correlation.set_gaps(&weights);

    let r: Vec<_> = (0..m).map(|i| weights[i] * (i as f64).sin()).collect();
    let mut white = r.clone();
    correlation.whiten(&mut white);
    assert_eq!(white[20], 0.0);
    for i in (1..m).filter(|&i| i != 20) {
        let lag = if i == 21 { 2 } else { 1 };
        let link = rho.powi(lag as i32);
        assert_close(white[i], (r[i] - link * r[i - lag]) / (1.0 - link * link).sqrt(), 1e-11);
    }
    assert!(Correlation::split(&[1.0, 2.0, 2.0, 1.0], 2).is_err());
}
