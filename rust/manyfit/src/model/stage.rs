//! Operations on whole vectors, which run between the sweeps of a model's row-wise parts.
//!
//! Each maps values and their derivatives to values and their derivatives. The solver of a
//! differential equation with its sensitivities would be one more.

use super::convolution::Convolver;

/// A vector with its derivatives.
#[derive(Clone, Debug, Default)]
pub struct Signal {
    pub values: Vec<f64>,
    /// One for each parameter. It is empty if it is zero, or was not asked for.
    pub slopes: Vec<Vec<f64>>,
}

impl Signal {
    /// Makes this `rows` zeros, in `n` parameters.
    pub fn reset(&mut self, rows: usize, n: usize) {
        self.values.clear();
        self.values.resize(rows, 0.0);
        self.slopes.resize_with(n, Vec::new);
        self.slopes.iter_mut().for_each(Vec::clear);
    }

    pub fn depends_on(&self, j: usize) -> bool {
        !self.slopes[j].is_empty()
    }

    pub fn nonzero_slopes(&self) -> impl Iterator<Item = (usize, &[f64])> {
        self.slopes.iter().map(Vec::as_slice).enumerate().filter(|(_, slope)| !slope.is_empty())
    }

    /// The derivative by parameter `j`, to add to.
    pub fn slope_mut(&mut self, j: usize) -> &mut [f64] {
        self.slopes[j].resize(self.values.len(), 0.0);
        &mut self.slopes[j]
    }

    /// Makes this the image of `source` under a linear `map`, which writes `rows` values.
    fn map(&mut self, source: &Self, rows: usize, map: impl Fn(&[f64], &mut [f64])) {
        self.reset(rows, source.slopes.len());
        map(&source.values, &mut self.values);
        source.nonzero_slopes().for_each(|(j, slope)| map(slope, self.slope_mut(j)));
    }
}

/// What a stage does to its inputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transform {
    /// The full convolution of two vectors, from this entry on.
    Convolve {
        /// How many entries are left out.
        first: usize,
    },
    /// The running sum of one vector.
    CumulativeSum,
    /// The entries of the first vector at the indices in the second.
    Take,
    /// The first vector smoothed by a Gaussian, whose σ in samples is the second.
    GaussianFilter {
        /// Where the kernel ends, in units of σ.
        truncate: f64,
        /// What lies beyond the ends of the vector.
        edge: Edge,
    },
}

/// How `a b c` goes on to the left, under the names of `scipy.ndimage`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edge {
    /// `c b a | a b c`
    Reflect,
    /// `c b | a b c`
    Mirror,
    /// `a a a | a b c`
    Nearest,
    /// `a b c | a b c`
    Wrap,
    /// `0 0 0 | a b c`
    Constant,
}

impl Edge {
    /// The entry that stands at `place`, in a vector of `len`.
    fn index(self, place: isize, len: isize) -> Option<usize> {
        let folded = |period: isize, end: isize| {
            let place = place.rem_euclid(period.max(1));
            if place < len { place } else { end - place }
        };
        let index = match self {
            _ if (0..len).contains(&place) => place,
            Self::Reflect => folded(2 * len, 2 * len - 1),
            Self::Mirror => folded(2 * len - 2, 2 * len - 2),
            Self::Nearest => place.clamp(0, len - 1),
            Self::Wrap => place.rem_euclid(len),
            Self::Constant => return None,
        };
        Some(index as usize)
    }
}

/// A Gaussian kernel may reach this many times the vector's length. A wider one leaves nothing of
/// the vector but its mean, and a wild start could ask for any width; so that is undefined.
const WIDEST_KERNEL: f64 = 16.0;

/// What the stages of one thread work in.
#[derive(Default)]
pub struct StageScratch {
    convolver: Convolver,
    padded: Signal,
    kernel: Signal,
}

impl Transform {
    /// Whether it can make `rows` values from inputs of these lengths.
    pub(super) fn accepts(self, lengths: &[usize], rows: usize) -> bool {
        let is_fitting = match (self, lengths) {
            (Self::Convolve { first }, &[a, b]) => first.saturating_add(rows) < a + b,
            (Self::CumulativeSum, &[len]) | (Self::Take, &[_, len]) => len == rows,
            (Self::GaussianFilter { .. }, &[len, 1]) => len == rows,
            _ => false,
        };
        is_fitting && rows > 0 && !lengths.contains(&0)
    }

    pub(super) fn apply(
        self,
        inputs: &[Signal],
        rows: usize,
        scratch: &mut StageScratch,
        out: &mut Signal,
    ) {
        let source = &inputs[0];
        match self {
            Self::Convolve { first } => {
                scratch.convolver.convolve([source, &inputs[1]], first, rows, out)
            }
            Self::CumulativeSum => out.map(source, rows, |values, sums| {
                let mut total = 0.0;
                for (sum, value) in sums.iter_mut().zip(values) {
                    total += value;
                    *sum = total;
                }
            }),
            Self::Take => out.map(source, rows, |values, taken| {
                for (taken, &index) in taken.iter_mut().zip(&inputs[1].values) {
                    let value = values.get(index as usize).filter(|_| index >= 0.0);
                    *taken = value.copied().unwrap_or(f64::NAN);
                }
            }),
            Self::GaussianFilter { truncate, edge } => {
                let sigma = &inputs[1];
                let reach = truncate * sigma.values[0] + 0.5;
                if !(sigma.values[0] > 0.0 && (0.0..WIDEST_KERNEL * rows as f64).contains(&reach)) {
                    return out.map(source, rows, |_, out| out.fill(f64::NAN));
                }
                let (radius, StageScratch { convolver, padded, kernel }) =
                    (reach as usize, scratch);
                gaussian_kernel(sigma, radius, kernel);
                padded.map(source, rows + 2 * radius, |values, padded| {
                    for (place, entry) in (-(radius as isize)..).zip(padded) {
                        *entry = edge.index(place, rows as isize).map_or(0.0, |k| values[k]);
                    }
                });
                convolver.convolve([padded, kernel], 2 * radius, rows, out);
            }
        }
    }
}

/// φₖ ∝ exp(−k²/2σ²) for |k| ≤ `radius`, with sum one. Then ∂φₖ/∂σ = φₖ (k² − Σ φⱼ j²) / σ³.
fn gaussian_kernel(sigma: &Signal, radius: usize, kernel: &mut Signal) {
    let width = sigma.values[0];
    let square = |k: usize| (k.abs_diff(radius) as f64 / width).powi(2);
    kernel.reset(2 * radius + 1, sigma.slopes.len());
    let Signal { values, slopes } = kernel;
    values.iter_mut().enumerate().for_each(|(k, value)| *value = (-0.5 * square(k)).exp());
    let total: f64 = values.iter().sum();
    values.iter_mut().for_each(|value| *value /= total);
    let variance: f64 = values.iter().enumerate().map(|(k, value)| value * square(k)).sum();
    for (j, slope) in sigma.nonzero_slopes() {
        let by_width =
            values.iter().enumerate().map(|(k, value)| value * (square(k) - variance) / width);
        slopes[j].extend(by_width.map(|by_width| by_width * slope[0]));
    }
}
