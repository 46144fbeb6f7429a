//! Piecewise polynomials: tables that are interpolated, and splines.

use super::error::FormulaError;

/// A polynomial between each two breakpoints. The first and the last go on beyond the ends.
#[derive(Clone, Debug, PartialEq)]
pub struct Piecewise {
    /// Piece after piece, from the highest power of the distance to its left breakpoint.
    coefficients: Vec<f64>,
    breakpoints: Vec<f64>,
}

impl Piecewise {
    /// Each piece has the same number of `coefficients`, the highest power first.
    pub fn new(breakpoints: Vec<f64>, coefficients: Vec<f64>) -> Result<Self, FormulaError> {
        let pieces = breakpoints.len().saturating_sub(1);
        let is_whole =
            pieces > 0 && !coefficients.is_empty() && coefficients.len().is_multiple_of(pieces);
        if is_whole && breakpoints.is_sorted() && breakpoints.iter().all(|x| x.is_finite()) {
            Ok(Self { coefficients, breakpoints })
        } else {
            Err(FormulaError::Trace("a table needs two or more finite points, in order".into()))
        }
    }

    fn pieces(&self) -> std::slice::ChunksExact<'_, f64> {
        self.coefficients.chunks_exact(self.coefficients.len() / (self.breakpoints.len() - 1))
    }

    /// The first and the last breakpoint.
    pub(super) fn ends(&self) -> (f64, f64) {
        (self.breakpoints[0], self.breakpoints[self.breakpoints.len() - 1])
    }

    /// The breakpoint at which the table is farthest from zero, and its value there.
    pub(super) fn peak(&self) -> (f64, f64) {
        let points = self.breakpoints.iter().map(|&x| (x, self.at(x)));
        points
            .fold((0.0, 0.0), |best, point| if point.1.abs() > best.1.abs() { point } else { best })
    }

    /// The value at `x`.
    pub fn at(&self, x: f64) -> f64 {
        let mut value = [x];
        self.replace(&mut value);
        value[0]
    }

    /// Replaces each of `values` by the table's value there.
    #[inline(never)]
    pub(super) fn replace(&self, values: &mut [f64]) {
        let (points, (first, last)) = (&self.breakpoints, self.ends());
        let pieces = points.len() - 1;
        let (terms, density) = (self.coefficients.len() / pieces, pieces as f64 / (last - first));
        for value in values.iter_mut().filter(|value| !value.is_nan()) {
            // Most tables are evenly spaced, and need no search.
            let x = *value;
            let mut piece = (((x - first) * density) as usize).min(pieces - 1);
            if !(points[piece]..points[piece + 1]).contains(&x) {
                piece = points[1..pieces].partition_point(|&point| point <= x);
            }
            let polynomial = &self.coefficients[piece * terms..][..terms];
            let distance = x - points[piece];
            *value = polynomial[1..].iter().fold(polynomial[0], |sum, term| sum * distance + term);
        }
    }

    /// The derivative, unless it is zero between all breakpoints.
    pub(super) fn derivative(&self) -> Option<Self> {
        let lowered = self.pieces().flat_map(|piece| {
            piece.iter().zip((1..piece.len()).rev()).map(|(term, power)| term * power as f64)
        });
        Self::new(self.breakpoints.clone(), lowered.collect()).ok()
    }
}
