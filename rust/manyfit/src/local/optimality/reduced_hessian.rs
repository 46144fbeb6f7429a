//! The full second-order test: the Hessian of the Lagrangian is measured on the free directions, and
//! finite steps explore those in which it is not clearly positive.

use super::Ending;
use super::contraction::{Displacement, difference_interval, displace_slightly, omitted_change};
use super::dead_term::{DeadParameters, LEAST_RESPONSE, TermTest};
use super::divergence::{Divergence, Symptom};
use super::escape::{self, Trend, generic_weight};
use crate::linalg::{
    NullSpace, Size, axpy, combine, dot, eigen, multiply, norm, quadratic_form, scale, subtract,
    triangular,
};
use crate::local::Criterion;
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::objective::Task;
use crate::qp::Activity;
use crate::status::Status;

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
    /// The scaled Newton step, in the directions of positive curvature.
    newton: Vec<f64>,
    /// Its product with a direction bounds the error of the curvature there.
    error: Vec<f64>,
    direction: Vec<f64>,
    dead: DeadParameters,
}

impl ReducedHessian {
    pub fn new(n: usize) -> Self {
        Self {
            null_space: NullSpace::new(n),
            basis: vec![0.0; n * n],
            count: 0,
            matrix: vec![0.0; n * (n + 1)],
            gradient: vec![0.0; n],
            newton: vec![0.0; n],
            error: vec![0.0; n],
            direction: vec![0.0; n],
            dead: DeadParameters::new(n),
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
        self.span_free_directions(oracle.task, here);
        let is_measured = self.measure(oracle, here, trial)?;
        self.write_gradient(here);
        // Ten times the error of differencing, in a matrix that is at least a hundredth of JᵀJ.
        let error = difference_interval(oracle.task, here).1;
        let resolution = 10.0 * error * (here.model.curvature + 1e-2);

        let doubt = self.measure_error(oracle, here, trial)?;

        let test = match self.newton_reduction(here, resolution, doubt) {
            Some(reduction) => {
                NewtonTest::Measured(Measurement { reduction, ..Default::default() })
            }
            None => self.explore(oracle, here, trial, divergence, resolution)?,
        };
        Ok(match test {
            NewtonTest::Measured(_) if escape::along_weak_parameters(oracle, here, trial)? => {
                NewtonTest::Better
            }
            NewtonTest::Measured(_)
                if escape::past_inflection(oracle, here, trial, &self.newton)? =>
            {
                NewtonTest::Better
            }
            NewtonTest::Measured(_) if !is_measured => NewtonTest::Undefined,
            test => test,
        })
    }

    /// Finds a basis of the directions that no constraint holds.
    fn span_free_directions(&mut self, task: &Task<'_>, here: &Incumbent) {
        let (region, model) = (task.region, &here.model);
        self.null_space.clear();
        for (index, &activity) in model.qp.working_set().iter().enumerate() {
            let is_held = activity != Activity::Free && !here.is_weakly_active(model, index);
            if (is_held || region.lower[index] == region.upper[index])
                && !region.n.is_stopped(&|| task.cancellation.check().is_err())
            {
                self.null_space.exclude(|normal| model.linear.write_normal(index, normal));
            }
        }
        let basis = self.null_space.basis();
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
        here.curvature.begin_measurement();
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

    /// Each difference is one-sided, so a third derivative passes for curvature, as at an inflection. One
    /// more, backwards along all directions, shows how much. Returns a bound on that in any of them.
    fn measure_error(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
    ) -> Result<f64, Status> {
        let (n, count, model) = (oracle.region.n, self.count, &here.model);
        self.error.fill(0.0);
        self.mix(count, 0);
        scale(-1.0, &mut self.direction);
        if count == 0 {
            return Ok(0.0);
        }
        let Displacement::Taken(amount) =
            displace_slightly(oracle, here, &self.direction, &mut trial.point)?
        else {
            return Ok(0.0);
        };
        subtract(&trial.point.p, &here.point.p, &mut trial.step);
        omitted_change(model, &here.point, &trial.point, &trial.step, &mut self.error);
        model.subtract_curvature(amount, &self.direction, &mut self.error);
        // Each direction has at least half a unit of the mixture, and a shorter step than it had alone.
        scale(3.0 / amount, &mut self.error);
        multiply(n, &self.basis, n, &self.error, &mut self.direction[..count]);
        Ok(norm(&self.direction[..count]))
    }

    /// Makes `direction` a generic mixture of the first `count` in the basis.
    fn mix(&mut self, count: usize, mixture: usize) {
        self.direction.fill(0.0);
        for (k, z) in self.basis.chunks_exact(self.error.len()).take(count).enumerate() {
            axpy(generic_weight(k, mixture), z, &mut self.direction);
        }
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
        for (k, z) in self.basis.chunks_exact(n).take(self.count).enumerate() {
            multiply(n, &here.model.model, n + 1, z, &mut self.direction);
            let row = &mut self.matrix[k * width..][..width];
            row.fill(dot(z, &self.gradient));
            multiply(n, &self.basis, n, &self.direction, &mut row[..self.count]);
            row[k] -= shift;
        }
    }

    /// The reduction by a Newton step, if every eigenvalue is above the `resolution` and the `doubt`.
    fn newton_reduction(&mut self, here: &Incumbent, resolution: f64, doubt: f64) -> Option<f64> {
        let count = self.count;
        self.reduce(here, count + 1, resolution.max(doubt));
        self.newton.fill(0.0);
        if triangular::cholesky(count, &mut self.matrix, 0.0) <= 0.0 {
            return None;
        }
        let (n, step) = (self.newton.len(), &mut self.direction[..count]);
        triangular::minimize(count, &self.matrix, step);
        combine(n, step, &self.basis, n, &mut self.newton);
        Some(0.5 * (0..count).map(|k| self.matrix[k * (count + 1) + count].powi(2)).sum::<f64>())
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
        let poll = &|| oracle.task.cancellation.check().is_err();
        eigen::diagonalize(count, &mut self.matrix, &mut self.basis[..count * n], poll);
        let response = |j: usize| here.point.sensitivity(j).sqrt() * here.model.scaling.inverse[j];
        let response = (0..n).map(response).fold(0.0, f64::max);
        let mut is_plateau = response < LEAST_RESPONSE;
        let (mut found, mut flat) = (Measurement::default(), 0);
        for k in 0..count {
            let direction = &self.basis[k * n..][..n];
            let curvature = quadratic_form(&here.model.model, n + 1, direction);
            let slope = dot(direction, &self.gradient);
            if curvature > resolution {
                if curvature <= dot(direction, &self.error).abs()
                    && escape::along(oracle, here, trial, direction, None)? == Trend::Falls
                {
                    return Ok(NewtonTest::Better);
                }
                found.reduction += 0.5 * slope * slope / curvature;
                axpy(-slope / curvature, direction, &mut self.newton);
                is_plateau = false;
                continue;
            }
            // With no curvature to trust, only the parameters' magnitudes bound the reduction.
            let reach = here.reach(direction);
            found.reduction += slope.abs() * reach;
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
            self.mix(flat, mixture);
            if escape::along(oracle, here, trial, &self.direction, None)? == Trend::Falls {
                return Ok(NewtonTest::Better);
            }
        }
        match self.dead.test(oracle, here, trial, flat)? {
            TermTest::Better => return Ok(NewtonTest::Better),
            // The others may have grown only to make up for the term.
            TermTest::Gone(ending) if !is_plateau => {
                let is_dead =
                    |failure: &Ending| failure.offender.is_some_and(|j| self.dead.contains(j));
                found.failure = found.failure.filter(is_dead).or(Some(ending));
            }
            _ => {}
        }
        if is_plateau && found.failure.is_none() {
            let flat = Ending::new(Status::Flat, Criterion::Response.at(response, LEAST_RESPONSE));
            found.failure = divergence.judge(oracle.task, here, Symptom::Plateau).or(Some(flat));
        }
        Ok(NewtonTest::Measured(found))
    }
}
