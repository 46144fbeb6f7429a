//! How many standard errors a two-sided interval spans.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2};

/// Past this many degrees of freedom, the expansion in 1 / dof has ten digits at usual levels.
const MANY: usize = 200;

/// The z for which a standard normal variable lies within ±z with the probability `level`.
pub fn normal(level: f64) -> f64 {
    // The complement keeps its digits as the level nears 1. No float lies nearer than z = 9 puts it.
    bisect(9.0, |z| libm::erfc(z * FRAC_1_SQRT_2) > 1.0 - level)
}

/// The same for Student's t.
pub fn student(level: f64, dof: usize) -> f64 {
    match dof {
        0 => f64::INFINITY,
        1..=MANY => {
            (dof as f64).sqrt() * bisect(FRAC_PI_2, |angle| central(angle, dof) < level).tan()
        }
        _ => {
            // Abramowitz and Stegun, 26.7.5.
            let (z, inverse) = (normal(level), 1.0 / dof as f64);
            let s = z * z;
            let terms = [
                1.0,
                (s + 1.0) / 4.0,
                ((5.0 * s + 16.0) * s + 3.0) / 96.0,
                (((3.0 * s + 19.0) * s + 17.0) * s - 15.0) / 384.0,
                ((((79.0 * s + 776.0) * s + 1482.0) * s - 1920.0) * s - 945.0) / 92160.0,
            ];
            z * terms.iter().rev().fold(0.0, |sum, term| sum * inverse + term)
        }
    }
}

/// The probability that |t| < √dof · tan(angle): Abramowitz and Stegun, 26.7.3 and 26.7.4.
fn central(angle: f64, dof: usize) -> f64 {
    let ((sin, cos), is_odd) = (angle.sin_cos(), dof % 2 == 1);
    let (mut term, mut sum) = (if is_odd { cos } else { 1.0 }, 0.0);
    for k in (2 + dof % 2..=dof).step_by(2) {
        sum += term;
        term *= cos * cos * (k - 1) as f64 / k as f64;
    }
    if is_odd { (angle + sin * sum) / FRAC_PI_2 } else { sin * sum }
}

/// The point between zero and `high` at which `is_below` turns false.
fn bisect(mut high: f64, is_below: impl Fn(f64) -> bool) -> f64 {
    let mut low = 0.0;
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = 0.5 * (low + high);
        *(if is_below(middle) { &mut low } else { &mut high }) = middle;
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_those_of_the_tables() {
        assert!((normal(0.95) - 1.959_963_984_540_054).abs() < 1e-13);
        let table =
            [(1, 12.706_204_736), (2, 4.302_652_730), (7, 2.364_624_252), (1000, 1.962_339_081)];
        for (dof, t) in table {
            assert!((student(0.95, dof) - t).abs() < 1e-9, "{dof}");
        }
        // The expansion agrees with the finite sum where it takes over.
        let angle = (student(0.999, MANY + 1) / ((MANY + 1) as f64).sqrt()).atan();
        assert!((central(angle, MANY + 1) - 0.999).abs() < 1e-11);
    }
}
