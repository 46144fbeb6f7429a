//! Every vector function, on every path, against the platform's scalar one.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2, FRAC_PI_4, LN_2, SQRT_2};

use super::{AlignedVec, Isa, Kernel, MAX_LANES, Pack, Path, UNDERFLOW};
use crate::testing::{Random, SPECIAL, ulps};

const TOLERANCE: u64 = 4;
/// Random arguments in each range.
const SAMPLES: usize = 5_000;

/// A kernel that replaces each pack `$x` by `$result`, which may use the pack `$y`.
macro_rules! vectorised {
    (|$x:ident, $y:pat_param| $result:expr) => {{
        struct Map<'a>(&'a mut [f64], &'a [f64]);
        impl Kernel for Map<'_> {
            #[inline(always)]
            fn run<S: Isa>(self, isa: S) {
                let len = Pack::<S, 2>::LEN;
                for (x, y) in self.0.chunks_exact_mut(len).zip(self.1.chunks_exact(len)) {
                    let ($x, $y) = (Pack::<S, 2>::load(isa, x), Pack::<S, 2>::load(isa, y));
                    $result.store(x);
                }
            }
        }
        |path: Path, x: &mut [f64], y: &[f64]| path.run(Map(x, y))
    }};
}

type Vectorised = fn(Path, &mut [f64], &[f64]);

fn evaluate(function: Vectorised, path: Path, arguments: &[(f64, f64)]) -> Vec<f64> {
    let len = arguments.len().next_multiple_of(2 * MAX_LANES);
    let (mut x, y): (Vec<_>, Vec<_>) = arguments.iter().cycle().take(len).copied().unzip();
    function(path, &mut x, &y);
    x.truncate(arguments.len());
    x
}

/// Checks accuracy, and that a lane has the same bits among other neighbours.
fn check_pairs(function: Vectorised, expected: fn(f64, f64) -> f64, arguments: &[(f64, f64)]) {
    let mut random = Random(1);
    let picks: Vec<usize> = arguments.iter().map(|_| random.below(arguments.len())).collect();
    let mixed: Vec<_> = picks.iter().map(|&k| arguments[k]).collect();
    let mut worst = 0;
    for path in Path::available() {
        let results = evaluate(function, path, arguments);
        for (&(x, y), &found) in arguments.iter().zip(&results) {
            let expected = expected(x, y);
            let error = ulps(found, expected);
            assert!(error <= TOLERANCE, "{path:?} at ({x:e}, {y:e}): {found:e}, not {expected:e}");
            worst = worst.max(error);
        }
        for (&k, found) in picks.iter().zip(evaluate(function, path, &mixed)) {
            assert_eq!(ulps(found, results[k]), 0, "{path:?} at {:?}", arguments[k]);
        }
    }
    println!("worst error: {worst} ULP");
}

/// Both signs of: special values, all exponents, the neighbours of `spots`, and each of `ranges`.
fn arguments(ranges: &[(f64, f64)], spots: &[f64]) -> Vec<(f64, f64)> {
    let mut random = Random(2);
    let mut all = SPECIAL.to_vec();
    all.extend((0..SAMPLES).map(|_| any_magnitude(&mut random)));
    all.extend((0..SAMPLES).map(|_| random.between(-60.0, 4.0).exp2()));
    for spot in spots {
        all.extend((-8..=8).map(|k| f64::from_bits(spot.to_bits().wrapping_add_signed(k))));
    }
    for &(low, high) in ranges {
        all.extend((0..SAMPLES).map(|_| random.between(low, high)));
    }
    all.iter().copied().chain(all.iter().map(|x| -x)).map(|x| (x, 0.0)).collect()
}

fn any_magnitude(random: &mut Random) -> f64 {
    random.between(1.0, 2.0) * random.between(-1074.0, 1023.0).floor().exp2()
}

/// Where eˣ changes its power of two, turns subnormal, vanishes or overflows.
fn exponential_arguments() -> Vec<(f64, f64)> {
    let mut spots: Vec<f64> = (1..=2152).step_by(7).map(|k| f64::from(k) * LN_2 / 2.0).collect();
    spots.extend([1022.0, 1024.0, 1025.0, 1074.0, 1075.0].map(|k| k * LN_2));
    spots.extend([20.0, 40.0, 700.0, 710.0, 711.0, -UNDERFLOW]);
    arguments(&[(0.0, 1.5), (0.0, 45.0), (0.0, 750.0), (695.0, 750.0)], &spots)
}

fn logarithmic_arguments() -> Vec<(f64, f64)> {
    let spots = [1.0, SQRT_2, FRAC_1_SQRT_2, SQRT_2 - 1.0, f64::MIN_POSITIVE, f64::EPSILON / 2.0];
    arguments(&[(0.0, 3.0), (0.999, 1.001), (0.0, 1e-307), (1e15, 4e16)], &spots)
}

/// Near multiples of π/4, the reduced argument cancels or changes its quadrant.
fn angles() -> Vec<(f64, f64)> {
    let mut random = Random(3);
    let mut spots: Vec<f64> = (1..100).map(|k| f64::from(k) * FRAC_PI_4).collect();
    spots.extend((0..500).map(|_| random.between(0.0, 42.0).exp2().round() * FRAC_PI_2));
    // Numerators of convergents to π, and the limit of the vector code.
    spots.extend([355.0, 104_348.0, 245_850_922.0, 21_053_343_141.0, 1_783_366_216_531.0, 1e12]);
    arguments(&[(0.0, 7.0), (0.0, 1e3), (0.0, 1e7), (0.0, 2e12)], &spots)
}

fn error_function_arguments() -> Vec<(f64, f64)> {
    arguments(&[(0.0, 1.3), (0.0, 6.5), (0.0, 29.0), (26.0, 27.5)], &[0.5, 1.0, 3.0, 6.0, 28.0])
}

macro_rules! accuracy_tests {
    ($($name:ident: |$x:ident| $vector:expr, $scalar:expr, $arguments:expr;)*) => {$(
        #[test]
        fn $name() {
            check_pairs(vectorised!(|$x, _| $vector), |$x, _| $scalar, &$arguments);
        }
    )*};
}

accuracy_tests! {
    exp: |x| x.exp(), x.exp(), exponential_arguments();
    exp_above_a_floor: |x| x.exp_above(-40.0), if x < -40.0 { 0.0 } else { x.exp() }, exponential_arguments();
    expm1: |x| x.expm1(), x.exp_m1(), exponential_arguments();
    sinh: |x| x.sinh(), x.sinh(), exponential_arguments();
    cosh: |x| x.cosh(), x.cosh(), exponential_arguments();
    tanh: |x| x.tanh(), x.tanh(), exponential_arguments();
    expit: |x| x.expit(), if x < -40.0 { x.exp() } else { 1.0 / (1.0 + (-x).exp()) }, exponential_arguments();
    erf: |x| x.erf(), libm::erf(x), error_function_arguments();
    erfc: |x| x.erfc(), libm::erfc(x), error_function_arguments();
    ln: |x| x.ln(), x.ln(), logarithmic_arguments();
    ln_1p: |x| x.ln_1p(), x.ln_1p(), logarithmic_arguments();
    sin: |x| x.sin_cos().0, x.sin(), angles();
    cos: |x| x.sin_cos().1, x.cos(), angles();
    atan: |x| x.atan(), x.atan(), arguments(&[(0.0, 3.0), (0.0, 50.0)], &[0.5, 1.0, 2.0]);
    sqrt: |x| x.sqrt(), x.sqrt(), arguments(&[], &[]);
    recip: |x| x.recip(), 1.0 / x, arguments(&[], &[]);
    abs: |x| x.abs(), x.abs(), arguments(&[], &[]);
    neg: |x| -x, -x, arguments(&[], &[]);
}

#[test]
fn pow() {
    let mut random = Random(4);
    let mut edges = SPECIAL.to_vec();
    edges.extend([1e15 - 1.0, 1e15 + 1.0, 2f64.powi(53) - 1.0, 1f64.next_up(), 1f64.next_down()]);
    edges.extend([1023.0, 1024.0, 1074.0, 1075.0]);
    edges.extend(edges.clone().iter().map(|x| -x));
    let mut pairs: Vec<_> =
        edges.iter().flat_map(|&x| edges.iter().map(move |&y| (x, y))).collect();
    type Distribution = fn(&mut Random) -> (f64, f64);
    let draws: [Distribution; 6] = [
        |random| (random.between(0.0, 10.0), random.between(-10.0, 10.0)),
        |random| (random.between(-10.0, 10.0), random.between(-400.0, 400.0).round()),
        |random| (2.0, random.between(-1080.0, 1030.0)),
        |random| with_any_result(any_magnitude(random), random),
        |random| with_any_result(random.between(0.5, 2.0), random),
        |random| with_any_result(1.0 + random.between(-1.0, 1.0).powi(15) / 2.0, random),
    ];
    for draw in draws {
        pairs.extend((0..2 * SAMPLES).map(|_| draw(&mut random)));
    }
    check_pairs(vectorised!(|x, y| x.pow(y)), f64::powf, &pairs);
}

/// A base, and an exponent that puts the power anywhere from underflow to overflow.
fn with_any_result(base: f64, random: &mut Random) -> (f64, f64) {
    (base, random.between(-750.0, 715.0) / base.ln())
}

#[test]
fn storage_is_aligned_and_grows_with_zeros() {
    let mut floats = AlignedVec::zeros(3);
    floats[2] = 1.0;
    floats.resize(1001);
    assert!(floats.len() >= 1001 && floats.as_ptr().addr().is_multiple_of(64));
    assert_eq!((floats[2], floats.iter().sum()), (1.0, 1.0));
}
