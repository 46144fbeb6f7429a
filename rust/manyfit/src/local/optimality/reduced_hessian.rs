//! The full second-order test: the Hessian of the Lagrangian is measured on the free directions, and
//! finite steps explore those in which it is not clearly positive.

use super::Ending;
use super::contraction::{Displacement, difference_interval, displace_slightly};
use super::divergence::{Divergence, Symptom};
use super::escape::{self, Trend, generic_weight};
use crate::linalg::{NullSpace, axpy, dot, eigen, quadratic_form, triangular};
use crate::local::Criterion;
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

/// A parameter has no effect if a move across its magnitude changes r by less than this share.
const LEAST_RESPONSE: f64 = 1e-7;
/// The generic mixtures of flat directions to try.
const MIXTURES: usize = 4;

pub enum NewtonTest {
    /// A better point, which is now in the trial.
    Better,
    /// The model is not finite where the test needs it.
    Undefined,
    Measured(Measurement),
}

/// What the measured Hessian says of a point.
#[derive(Default)]
pub struct Measurement {
    /// The reduction that a Newton step could make.
    pub reduction: f64,
    /// How much of that may be the error of the Jacobian.
    pub doubt: f64,
    /// Why the point is no minimum even if that is nothing.
    pub failure: Option<Ending>,
}

pub struct ReducedHessian {
    null_space: NullSpace,
    /// Z, by rows: first any basis of the free directions, later the eigenvectors.
    basis: Vec<f64>,
    count: usize,
    /// ZᵀHZ.
    matrix: Vec<f64>,
    /// The scaled gradient of the Lagrangian.
    gradient: Vec<f64>,
    direction: Vec<f64>,
}

impl ReducedHessian {
    pub fn new(n: usize) -> Self {
        Self {
            null_space: NullSpace::new(n),
            basis: vec![0.0; n * n],
            count: 0,
            matrix: vec![0.0; n * (n + 1)],
            gradient: vec![0.0; n],
            direction: vec![0.0; n],
        }
    }

    /// Tests the incumbent, whose model has the measured Hessian afterwards.
    pub fn test(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &mut Incumbent,
        trial: &mut Trial,
        divergence: &Divergence,
    ) -> Result<NewtonTest, Status> {
        self.span_free_directions(oracle.region, here);
        let is_measured = self.measure(oracle, here, trial)?;
        self.write_gradient(here);
        // Ten times the error of differencing, in a matrix that is at least a hundredth of JᵀJ.
        let error = difference_interval(oracle.task, here).1;
        let resolution = 10.0 * error * (here.model.curvature + 1e-2);

        let test = match self.newton_reduction(here, resolution) {
            Some(reduction) => {
                NewtonTest::Measured(Measurement { reduction, ..Default::default() })
            }
            None => self.explore(oracle, here, trial, divergence, resolution)?,
        };
        Ok(match test {
            NewtonTest::Measured(_) if escape::along_weak_parameters(oracle, here, trial)? => {
                NewtonTest::Better
            }
            NewtonTest::Measured(_) if !is_measured => NewtonTest::Undefined,
            test => test,
        })
    }

    /// Finds a basis of the directions that no constraint holds.
    fn span_free_directions(&mut self, region: &Region, here: &Incumbent) {
        let model = &here.model;
        self.null_space.clear();
        for (index, &activity) in model.qp.working_set().iter().enumerate() {
            let is_held = activity != Activity::Free && !here.is_weakly_active(model, index);
            if is_held || region.lower[index] == region.upper[index] {
                self.null_space.exclude(|normal| model.linear.write_normal(index, normal));
            }
        }
        let basis = self.null_space.complete();
        self.basis[..basis.len()].copy_from_slice(basis);
        self.count = basis.len() / region.n;
    }

    /// Differences the gradient along each of them. False if the model is undefined on the way.
    fn measure(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &mut Incumbent,
        trial: &mut Trial,
    ) -> Result<bool, Status> {
        let mut is_measured = true;
        here.curvature.forget_residuals();
        for direction in self.basis.chunks_exact(oracle.region.n).take(self.count) {
            match displace_slightly(oracle, here, direction, &mut trial.point)? {
                Displacement::Taken(_) => {
                    here.curvature.measure(&here.point, &trial.point, &here.model.scaling.inverse)
                }
                Displacement::NoRoom => {}
                Displacement::Undefined => is_measured = false,
            }
        }
        here.build_model(oracle.task, 1.0);
        Ok(is_measured)
    }

    fn write_gradient(&mut self, Incumbent { model, .. }: &Incumbent) {
        let n = self.gradient.len();
        let (of_bounds, of_rows) = model.qp.multipliers().split_at(n);
        for (j, row) in model.model.chunks_exact(n + 1).enumerate() {
            self.gradient[j] = row[n] - of_bounds[j];
        }
        for (row, multiplier) in model.linear.rows.chunks_exact(n).zip(of_rows) {
            axpy(-multiplier, row, &mut self.gradient);
        }
    }

    /// Writes ZᵀHZ − shift · I in rows `width` apart, followed by Zᵀg if there is room.
    fn reduce(&mut self, here: &Incumbent, width: usize, shift: f64) {
        let n = self.gradient.len();
        let basis = self.basis[..self.count * n].chunks_exact(n);
        for (k, z) in basis.clone().enumerate() {
            for (entry, row) in self.direction.iter_mut().zip(here.model.model.chunks_exact(n + 1))
            {
                *entry = dot(row, z);
            }
            let row = &mut self.matrix[k * width..][..width];
            row.fill(dot(z, &self.gradient));
            for (entry, other) in row.iter_mut().zip(basis.clone()) {
                *entry = dot(other, &self.direction);
            }
            row[k] -= shift;
        }
    }

    /// The reduction by a Newton step, if every eigenvalue is above `resolution`.
    fn newton_reduction(&mut self, here: &Incumbent, resolution: f64) -> Option<f64> {
        let count = self.count;
        self.reduce(here, count + 1, resolution);
        let is_definite = triangular::cholesky(count, &mut self.matrix, 0.0) > 0.0;
        let last_column = (0..count).map(|k| self.matrix[k * (count + 1) + count]);
        is_definite.then(|| 0.5 * last_column.map(|z| z * z).sum::<f64>())
    }

    /// Goes through the eigenvectors, and tries finite steps along the flat and the negative ones.
    fn explore(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        divergence: &Divergence,
        resolution: f64,
    ) -> Result<NewtonTest, Status> {
        let (n, count) = (oracle.region.n, self.count);
        self.reduce(here, count, 0.0);
        eigen::diagonalize(count, &mut self.matrix, &mut self.basis[..count * n]);
        let response = |j: usize| here.point.sensitivity(j).sqrt() * here.model.scaling.inverse[j];
        let response = (0..n).map(response).fold(0.0, f64::max);
        let mut is_plateau = response < LEAST_RESPONSE;
        let (mut found, mut flat) = (Measurement::default(), 0);
        for k in 0..count {
            let direction = &self.basis[k * n..][..n];
            let curvature = quadratic_form(&here.model.model, n + 1, direction);
            let slope = dot(direction, &self.gradient).abs();
            if curvature > resolution {
                found.reduction += 0.5 * slope * slope / curvature;
                is_plateau = false;
                continue;
            }
            // With no curvature to trust, only the parameters' magnitudes bound the reduction.
            let reach = here.reach(direction);
            found.reduction += slope * reach;
            found.doubt += oracle.task.jacobian_error() * here.point.residual_norm() * reach;
            let negative = (curvature < -resolution).then_some(curvature);
            match escape::along(oracle, here, trial, direction, negative)? {
                Trend::Falls => return Ok(NewtonTest::Better),
                Trend::Undefined => return Ok(NewtonTest::Undefined),
                Trend::Rises => is_plateau = false,
                Trend::Level => {
                    let runaway = divergence.judge(oracle.task, here, Symptom::Valley(direction));
                    found.failure = found.failure.or(runaway);
                }
            }
            self.basis.copy_within(k * n..(k + 1) * n, flat * n);
            flat += 1;
        }
        // A product such as a·b·c is flat along each axis at zero, but not between them.
        for mixture in (0..MIXTURES).filter(|_| flat > 1) {
            self.direction.fill(0.0);
            for (k, z) in self.basis.chunks_exact(n).take(flat).enumerate() {
                axpy(generic_weight(k, mixture), z, &mut self.direction);
            }
            if escape::along(oracle, here, trial, &self.direction, None)? == Trend::Falls {
                return Ok(NewtonTest::Better);
            }
        }
        if is_plateau && found.failure.is_none() {
            let flat = Ending::new(Status::Flat, Criterion::Response.at(response, LEAST_RESPONSE));
            found.failure = divergence.judge(oracle.task, here, Symptom::Plateau).or(Some(flat));
        }
        Ok(NewtonTest::Measured(found))
    }
}
