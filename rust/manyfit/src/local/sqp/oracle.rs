//! Evaluates trial points, and only inside the bounds and linear constraints.

use crate::function::Need;
use crate::local::Projection;
use crate::objective::{Evaluator, Point, Sweep, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

use super::subproblem::Subproblem;

/// The workspace of an [`Oracle`], which outlives any one task.
pub struct FeasibleEvaluator {
    pub evaluator: Evaluator,
    pub projection: Projection,
    neighbour: Point,
}

impl FeasibleEvaluator {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            evaluator: Evaluator::new(region.n),
            projection: Projection::new(region, options),
            neighbour: Point::new(region),
        }
    }

    pub fn on<'a, 't>(&'a mut self, task: &'a mut Task<'t>) -> Oracle<'a, 't> {
        let Self { evaluator, projection, neighbour } = self;
        Oracle { region: task.region, task, evaluator, projection, neighbour }
    }
}

/// A task's functions. An `Err` from any method means that the solve has been cut short.
pub struct Oracle<'a, 't> {
    pub task: &'a mut Task<'t>,
    pub region: &'t Region,
    pub evaluator: &'a mut Evaluator,
    pub projection: &'a mut Projection,
    neighbour: &'a mut Point,
}

impl Oracle<'_, '_> {
    /// Removes any rounding error that took `point` out of the region; false if that fails.
    #[inline]
    fn admit(&mut self, point: &mut Point) -> bool {
        (point.cost, point.linearized) = (f64::INFINITY, false);
        point.p.iter().all(|p| p.is_finite())
            && self.projection.project(self.region, &mut point.p).is_ok()
    }

    /// Computes the constraints alone, if the point can be admitted.
    pub fn constraints(&mut self, point: &mut Point) -> Result<bool, Status> {
        let is_admitted = self.admit(point);
        if is_admitted {
            self.evaluator.constraints(self.task, point, false)?;
        }
        Ok(is_admitted)
    }

    /// Computes the cost and constraints.
    pub fn values(&mut self, point: &mut Point) -> Result<(), Status> {
        if self.admit(point) { self.evaluator.values(self.task, point) } else { Ok(()) }
    }

    /// Computes the derivatives too.
    pub fn derivatives(&mut self, point: &mut Point) -> Result<(), Status> {
        if self.admit(point) { self.evaluator.linearize(self.task, point) } else { Ok(()) }
    }

    /// Evaluates a point that will probably be kept.
    #[inline]
    pub fn visit(&mut self, point: &mut Point) -> Result<(), Status> {
        if self.task.has_cheap_jacobian() { self.derivatives(point) } else { self.values(point) }
    }

    /// Adds the derivatives to a visited point; false, with an infinite cost, if it has none.
    #[inline]
    pub fn complete(&mut self, point: &mut Point, magnitudes: &[f64]) -> Result<bool, Status> {
        if !point.linearized && point.cost.is_finite() {
            self.evaluator.linearize(self.task, point)?;
            if !point.linearized && point.cost.is_finite() {
                self.borrow_derivatives(point, magnitudes)?;
            }
        }
        Ok(point.linearized)
    }

    /// Where the values are finite and a derivative is not, as for √p at zero, those of a close
    /// neighbour still point the way.
    #[cold]
    fn borrow_derivatives(&mut self, point: &mut Point, magnitudes: &[f64]) -> Result<(), Status> {
        /// Some thousands of rounding errors, as a share of the parameter's magnitude.
        const OFFSET: f64 = 1e-12;
        for side in [OFFSET, -OFFSET] {
            self.neighbour.p.copy_from_slice(&point.p);
            for j in (0..self.region.n).filter(|&j| point.is_singular_in(j)) {
                let offset = side * magnitudes[j].max(point.p[j].abs());
                let is_inside = self.region.violation(j, point.p[j] + offset) == 0.0;
                self.neighbour.p[j] += if is_inside { offset } else { -offset };
            }
            if self.projection.project(self.region, &mut self.neighbour.p).is_ok() {
                self.evaluator.linearize(self.task, self.neighbour)?;
                if self.neighbour.linearized {
                    point.gram.copy_from_slice(&self.neighbour.gram);
                    point.normals.copy_from_slice(&self.neighbour.normals);
                    point.linearized = true;
                    return Ok(());
                }
            }
        }
        point.cost = f64::INFINITY;
        Ok(())
    }

    /// Gives `model` the QR factor of the Jacobian at `point`; false if that is not finite.
    pub fn factorize(&mut self, point: &Point, model: &mut Subproblem) -> Result<bool, Status> {
        let sweep = Sweep::new(&point.p, Need::Jacobian, self.task.loss);
        let error = self.task.residuals.jacobian_error();
        let triangle = self.evaluator.triangle(self.task, sweep, &model.scaling.inverse)?;
        model.use_triangle(triangle, error, &|| self.task.cancellation.check().is_err());
        Ok(model.rank.is_some())
    }
}
