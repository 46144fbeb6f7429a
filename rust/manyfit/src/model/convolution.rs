//! The convolution of two vectors, with its derivatives: directly, or by FFT if both are long.

use num_complex::Complex64;
use realfft::RealFftPlanner;

use super::stage::Signal;
use crate::linalg::max_norm;

/// A kernel up to this long is quicker to apply directly than by three transforms.
const LONGEST_DIRECT: usize = 48;

/// An FFT errs by about ε times the product of the factors' largest entries. A result that is all
/// below this share of that product, as the foot of a steep rise is, is summed directly instead.
const FAINTEST: f64 = 1e-4;

/// The plans and the scratch for convolutions.
#[derive(Default)]
pub struct Convolver {
    planner: RealFftPlanner<f64>,
    padded: Vec<f64>,
    scratch: Vec<Complex64>,
    /// Of the two factors, of a derivative of one, and of a result.
    spectra: [Vec<Complex64>; 4],
}

impl Convolver {
    /// Makes `out` the `rows` entries from `first` on of the full convolution a ∗ b.
    pub fn convolve(&mut self, [a, b]: [&Signal; 2], first: usize, rows: usize, out: &mut Signal) {
        // Later entries of the factors reach only later entries of the result.
        let lengths = [a, b].map(|factor| factor.values.len().min(first + rows));
        let [a_values, b_values] = [&a.values[..lengths[0]], &b.values[..lengths[1]]];
        out.reset(rows, a.slopes.len());
        if lengths[0].min(lengths[1]) > LONGEST_DIRECT && self.by_fft([a, b], lengths, first, out) {
            return;
        }
        out.values.fill(0.0);
        accumulate(a_values, b_values, first, &mut out.values);
        for (factor, other) in [(a, b_values), (b, a_values)] {
            for (j, slope) in factor.nonzero_slopes() {
                accumulate(slope, other, first, out.slope_mut(j));
            }
        }
    }

    /// Uses the factors' first `lengths` entries. False if the values drown in rounding error.
    fn by_fft(
        &mut self,
        [a, b]: [&Signal; 2],
        lengths: [usize; 2],
        first: usize,
        out: &mut Signal,
    ) -> bool {
        let (a_values, b_values, rows) =
            (&a.values[..lengths[0]], &b.values[..lengths[1]], out.values.len());
        // The transform may wrap around onto the entries before `first`.
        let size = fast_size((lengths[0] + lengths[1] - 1).saturating_sub(first).max(first + rows));
        let [mut of_a, mut of_b, mut of_slope, mut sum] = std::mem::take(&mut self.spectra);
        self.forward(a_values, size, &mut of_a);
        self.forward(b_values, size, &mut of_b);
        sum.clear();
        sum.extend(of_a.iter().zip(&of_b).map(|(a, b)| a * b));
        self.inverse(&mut sum, size, first, &mut out.values);
        let is_undefined = out.values[0].is_nan();
        if !is_undefined
            && max_norm(&out.values) < FAINTEST * max_norm(a_values) * max_norm(b_values)
        {
            return false;
        }
        // Rounding must not turn an empty bin of counts negative.
        if a_values.iter().chain(b_values).all(|&value| value >= 0.0) {
            out.values.iter_mut().filter(|value| **value < 0.0).for_each(|value| *value = 0.0);
        }
        for j in (0..a.slopes.len()).filter(|&j| a.depends_on(j) || b.depends_on(j)) {
            sum.fill(Complex64::ZERO);
            for (factor, length, other) in [(a, lengths[0], &of_b), (b, lengths[1], &of_a)] {
                if factor.depends_on(j) {
                    self.forward(&factor.slopes[j][..length], size, &mut of_slope);
                    let terms = of_slope.iter().zip(other);
                    sum.iter_mut()
                        .zip(terms)
                        .for_each(|(sum, (slope, other))| *sum += slope * other);
                }
            }
            self.inverse(&mut sum, size, first, out.slope_mut(j));
        }
        self.spectra = [of_a, of_b, of_slope, sum];
        true
    }

    fn forward(&mut self, values: &[f64], size: usize, spectrum: &mut Vec<Complex64>) {
        let plan = self.planner.plan_fft_forward(size);
        self.padded.clear();
        self.padded.extend_from_slice(values);
        self.padded.resize(size, 0.0);
        spectrum.resize(plan.complex_len(), Complex64::ZERO);
        self.scratch.resize(plan.get_scratch_len(), Complex64::ZERO);
        let outcome = plan.process_with_scratch(&mut self.padded, spectrum, &mut self.scratch);
        debug_assert!(outcome.is_ok(), "the buffers have the plan's lengths");
    }

    fn inverse(&mut self, spectrum: &mut [Complex64], size: usize, first: usize, out: &mut [f64]) {
        let plan = self.planner.plan_fft_inverse(size);
        self.scratch.resize(plan.get_scratch_len(), Complex64::ZERO);
        // It objects only to a spectrum that holds NaN, and then still gives the NaNs that are due.
        let _ = plan.process_with_scratch(spectrum, &mut self.padded, &mut self.scratch);
        let scale = 1.0 / size as f64;
        out.iter_mut().zip(&self.padded[first..]).for_each(|(out, value)| *out = value * scale);
    }
}

/// Adds to `out` the entries of a ∗ b from `first` on.
fn accumulate(a: &[f64], b: &[f64], first: usize, out: &mut [f64]) {
    let (kernel, signal) = if a.len() <= b.len() { (a, b) } else { (b, a) };
    for (k, &weight) in kernel.iter().enumerate() {
        let targets = out.iter_mut().skip(k.saturating_sub(first));
        let sources = signal.iter().skip(first.saturating_sub(k));
        targets.zip(sources).for_each(|(out, source)| *out += weight * source);
    }
}

/// The least 2ᵏ or 3 · 2ᵏ that is at least `size`.
fn fast_size(size: usize) -> usize {
    let power = size.next_power_of_two();
    if power / 4 * 3 >= size { power / 4 * 3 } else { power }
}
