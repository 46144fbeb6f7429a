//! The units in which steps are measured, so that nothing depends on the user's units.
//!
//! A step d has length ‖D d‖, in the units of the residuals. Dⱼ is the norm of the Jacobian's
//! column (Moré 1978), but no less than makes a move across the parameter's whole magnitude count:
//! a parameter that the residuals hardly feel would otherwise be thrown to infinity.

use crate::linalg::{Size, abs_dot, dot, larger, smaller};
use crate::local::rules::{self, LEAST_MAGNITUDE, LINEAR_WEIGHT, MAGNITUDE_SHARE, scalar};
use crate::objective::{Loss, Point, Task};
use crate::region::Region;

/// A magnitude that is off by less than this factor rights itself in a few steps.
const LEEWAY: f64 = 1e3;

/// How large each parameter has lately been.
pub struct Magnitudes {
    sizes: Vec<f64>,
    floors: Vec<f64>,
}

impl std::ops::Deref for Magnitudes {
    type Target = [f64];
    fn deref(&self) -> &[f64] {
        &self.sizes
    }
}

impl Magnitudes {
    pub fn new(n: usize) -> Self {
        Self { sizes: vec![0.0; n], floors: vec![0.0; n] }
    }

    /// A first guess, before there are derivatives to go by.
    pub fn assume(&mut self, region: &Region, p: &[f64]) {
        for (j, magnitude) in self.sizes.iter_mut().enumerate() {
            *magnitude = Self::capped(if p[j] == 0.0 { 1.0 } else { p[j].abs() }, region, j);
        }
    }

    pub fn begin(&mut self, region: &Region, point: &Point, inherited: &[f64]) {
        for (j, magnitude) in self.sizes.iter_mut().enumerate() {
            let own = if let Some(&magnitude) = inherited.get(j) {
                magnitude
            } else if point.p[j] == 0.0 {
                Self::infer(region, point, j)
            } else {
                point.p[j].abs()
            };
            *magnitude = Self::capped(own, region, j);
        }
    }

    /// A parameter at zero takes the size at which it would matter to the residuals or to a constraint.
    fn infer(region: &Region, point: &Point, j: usize) -> f64 {
        let in_residuals = point.residual_norm() / point.sensitivity(j).sqrt();
        let mut sizes = [in_residuals]
            .into_iter()
            .chain(Self::in_constraints(region, point, j))
            .chain([region.width(j)]);
        sizes.find(|size| size.is_normal()).unwrap_or(1.0)
    }

    /// The sizes at which parameter `j` would match the terms of each constraint that it is in.
    fn in_constraints<'a>(
        region: &'a Region,
        point: &'a Point,
        j: usize,
    ) -> impl Iterator<Item = f64> + 'a {
        let normals =
            region.rows.chunks_exact(region.n).chain(point.normals.chunks_exact(region.n));
        let sizes = normals.zip(region.n..).filter(move |(normal, _)| normal[j] != 0.0).map(
            move |(normal, index)| {
                let nonlinear = index.checked_sub(region.first_nonlinear());
                let value = nonlinear.map_or_else(|| dot(normal, &point.p), |i| point.c[i]);
                (abs_dot(normal, &point.p) + region.violation(index, value)) / normal[j].abs()
            },
        );
        sizes.filter(|size| size.is_normal())
    }

    /// Corrects magnitudes that are far out of keeping with the terms at `point`, and says whether any was.
    ///
    /// Magnitudes remember the start. One that is much too large would excuse a violation, and one much too
    /// small would hide a way along a constraint.
    pub fn review(&mut self, region: &Region, point: &Point) -> bool {
        let column = |j: usize| point.sensitivity(j).sqrt();
        let terms = point.residual_norm()
            + (0..region.n).map(|j| column(j) * point.p[j].abs()).sum::<f64>();
        let mut is_changed = false;
        for (j, magnitude) in
            self.sizes.iter_mut().enumerate().filter(|(j, _)| !region.is_pinned(*j))
        {
            let sizes = || Self::in_constraints(region, point, j);
            let in_residuals = Some(terms / column(j)).filter(|size| size.is_normal());
            let most = sizes()
                .chain(in_residuals)
                .reduce(f64::max)
                .filter(|most| *magnitude > LEEWAY * most);
            let least =
                sizes().reduce(f64::min).map(|size| size.min(point.residual_norm() / column(j)));
            if let Some(size) =
                most.or(least.filter(|least| LEEWAY * *magnitude < least.min(region.width(j))))
            {
                (*magnitude, is_changed) = (Self::capped(size, region, j), true);
            }
        }
        is_changed
    }

    fn capped(magnitude: f64, region: &Region, j: usize) -> f64 {
        if region.is_pinned(j) {
            magnitude
        } else {
            magnitude.min(region.width(j)).max(LEAST_MAGNITUDE)
        }
    }

    /// Follows an accepted step.
    ///
    /// A parameter in a constraint keeps a share of the size at which it would match the other terms
    /// there. It would otherwise freeze on its way through zero, and with it all that are tied to it.
    /// One that started as good as zero, such as sin π, rises to where it matters.
    #[inline(always)]
    pub fn follow(&mut self, size: impl Size, region: &Region, from: &[f64], point: &Point) {
        const SHARE: f64 = 0.3;
        let n = size.get();
        let (p, floors) = (&point.p[..n], &mut self.floors[..n]);
        floors.fill(f64::INFINITY);
        for normal in region.rows.chunks_exact(n).chain(point.normals.chunks_exact(n)) {
            let terms = SHARE * abs_dot(normal, p);
            for (floor, entry) in floors.iter_mut().zip(normal).filter(|(_, entry)| **entry != 0.0)
            {
                *floor = smaller(terms / entry.abs(), *floor);
            }
        }
        for (j, magnitude) in self.sizes[..n].iter_mut().enumerate() {
            let kept = if floors[j].is_finite() { smaller(floors[j], *magnitude) } else { 0.0 };
            let [from, to, width] = [from[j], p[j], region.width(j)].map(scalar);
            let next = rules::next_magnitude(scalar(*magnitude), from, to, width).lane(0);
            *magnitude = larger(next, kept);
            if LEEWAY * *magnitude < floors[j] && floors[j].is_finite() {
                let felt = point.residual_norm() / point.sensitivity(j).sqrt();
                if LEEWAY * *magnitude < felt && felt.is_finite() {
                    *magnitude = Self::capped(felt.min(floors[j]), region, j);
                }
            }
        }
    }

    /// Follows a rejected step: a magnitude that was used and failed is too large.
    pub fn distrust(&mut self, p: &[f64], step: &[f64]) {
        for ((magnitude, p), step) in self.sizes.iter_mut().zip(p).zip(step) {
            if step.abs() > 0.1 * *magnitude {
                *magnitude = (0.3 * *magnitude).max(p.abs().min(*magnitude));
            }
        }
    }
}

/// The least Dⱼ: that at which a move across `magnitude` is felt beside a change of `size` in the residuals.
#[inline(always)]
fn least_scale(size: f64, magnitude: f64, weight: f64) -> f64 {
    MAGNITUDE_SHARE * weight * size / magnitude
}

/// The scales of one point.
pub struct Scaling {
    /// 1 / Dⱼ, or zero for a pinned parameter.
    pub inverse: Vec<f64>,
    /// The weight of each scaled variable's square in the trust region.
    pub weights: Vec<f64>,
    /// The length of a step that changes the fit entirely.
    pub unit: f64,
    /// The rounding error in ‖r‖.
    pub noise: f64,
    /// The further error from terms so large that they excuse nothing.
    pub blur: f64,
    /// How many times larger than the data the parameters' terms are; zero without data.
    pub cancellation: f64,
    /// Whether each parameter is in a nonlinear constraint.
    pub is_constrained: Vec<bool>,
}

impl Scaling {
    pub fn new(n: usize) -> Self {
        Self {
            inverse: vec![0.0; n],
            weights: vec![1.0; n],
            unit: 1.0,
            noise: 0.0,
            blur: 0.0,
            cancellation: 0.0,
            is_constrained: vec![false; n],
        }
    }

    pub fn update(
        &mut self,
        size: impl Size,
        task: &Task<'_>,
        point: &Point,
        magnitudes: &[f64],
        precision: f64,
    ) {
        let n = size.get();
        self.weigh(task);
        let (p, gram, magnitudes) = (&point.p[..n], &point.gram[..n * (n + 1)], &magnitudes[..n]);
        let (lower, upper) = (&task.region.lower[..n], &task.region.upper[..n]);
        let (inverse, weights) = (&mut self.inverse[..n], &self.weights[..n]);
        let is_constrained = &mut self.is_constrained[..n];
        is_constrained.fill(false);
        for normal in point.normals.chunks_exact(n) {
            is_constrained.iter_mut().zip(normal).for_each(|(is, &entry)| *is |= entry != 0.0);
        }
        let (residual_norm, mut terms, mut reach) = (point.residual_norm(), 0.0, 0.0f64);
        let mut least_reach = f64::INFINITY;
        self.unit = residual_norm;
        for (j, &magnitude) in magnitudes.iter().enumerate() {
            let column = if lower[j] == upper[j] { 0.0 } else { gram[j * (n + 2)].sqrt() };
            inverse[j] = column;
            terms += column * p[j].abs();
            reach = larger(column * magnitude, reach);
            least_reach =
                if column > 0.0 { smaller(column * magnitude, least_reach) } else { least_reach };
            // The constraints' curvature matters however small the residuals become.
            if is_constrained[j] {
                self.unit = larger(column * magnitude, self.unit);
            }
        }
        // Terms that cancel by more than half the digits do not excuse a poor fit.
        let data = task.residuals.data_norm();
        let excused = if data > 0.0 { terms.min(1e8 * data) } else { terms };
        self.cancellation = if data > 0.0 { terms / data } else { 0.0 };
        self.blur = f64::EPSILON * (terms - excused);
        // With no data, all terms may go to zero, and then only the magnitudes give a scale. They may be
        // long out of date, and so excuse no residual that those terms could not make up.
        let has_no_scale = data == 0.0 && least_reach.is_finite();
        let floor = if has_no_scale { (1e-24 * least_reach).min(terms) } else { 0.0 };
        self.noise = precision * (data + residual_norm) + f64::EPSILON * excused + floor;
        if self.unit <= self.noise {
            self.unit = if reach > 0.0 { reach } else { 1.0 };
        }

        for (j, &magnitude) in magnitudes.iter().enumerate() {
            let felt = if is_constrained[j] || residual_norm <= self.noise {
                self.unit
            } else {
                residual_norm
            };
            let scale =
                larger(inverse[j], larger(least_scale(felt, magnitude, weights[j]), 1e-300));
            inverse[j] = if lower[j] == upper[j] { 0.0 } else { 1.0 / scale };
        }
    }

    /// Sets the weights, which depend on the task alone.
    #[inline]
    pub fn weigh(&mut self, task: &Task<'_>) {
        self.weights.fill(1.0);
        if task.loss.0 == Loss::Linear {
            task.linear.iter().for_each(|&j| self.weights[j] = LINEAR_WEIGHT);
        }
    }

    /// Lets the linear parameters go where they will, as variable projection would.
    pub fn release_linear(&mut self) {
        self.weights.iter_mut().filter(|weight| **weight < 1.0).for_each(|weight| *weight = 1e-8);
    }

    /// The trust-region length of a step given in the parameters' own units.
    #[inline]
    pub fn length(&self, step: &[f64]) -> f64 {
        let terms = step
            .iter()
            .zip(&self.inverse)
            .zip(&self.weights)
            .filter(|((_, inverse), _)| **inverse > 0.0);
        terms.map(|((step, inverse), weight)| weight * (step / inverse).powi(2)).sum::<f64>().sqrt()
    }
}
