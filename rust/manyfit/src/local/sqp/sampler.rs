//! Evaluates trial points, and only inside the bounds and linear constraints.

use crate::local::Projection;
use crate::objective::{Evaluator, Point, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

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

    /// Removes any rounding error that took `point` out of the region; false if that fails.
    #[inline]
    pub fn admit(&mut self, region: &Region, point: &mut Point) -> bool {
        (point.cost, point.linearized) = (f64::INFINITY, false);
        point.p.iter().all(|p| p.is_finite())
            && self.projection.project(region, &mut point.p).is_ok()
    }

    /// Computes the cost and constraints.
    pub fn values(&mut self, task: &mut Task<'_>, point: &mut Point) -> Result<(), Status> {
        if self.admit(task.region, point) { self.evaluator.values(task, point) } else { Ok(()) }
    }

    /// Computes the derivatives too.
    pub fn derivatives(&mut self, task: &mut Task<'_>, point: &mut Point) -> Result<(), Status> {
        if self.admit(task.region, point) { self.evaluator.linearize(task, point) } else { Ok(()) }
    }

    /// Evaluates a point that will probably be kept.
    #[inline]
    pub fn visit(&mut self, task: &mut Task<'_>, point: &mut Point) -> Result<(), Status> {
        if task.is_compiled() { self.derivatives(task, point) } else { self.values(task, point) }
    }

    /// Adds the derivatives to a visited point; false, with an infinite cost, if it has none.
    #[inline]
    pub fn complete(
        &mut self,
        task: &mut Task<'_>,
        point: &mut Point,
        ranges: &[f64],
    ) -> Result<bool, Status> {
        if !point.linearized && point.cost.is_finite() {
            self.evaluator.linearize(task, point)?;
            if !point.linearized && point.cost.is_finite() {
                self.borrow_derivatives(task, point, ranges)?;
            }
        }
        Ok(point.linearized)
    }

    /// Where the values are finite and a derivative is not, as for √p at zero, those of a close
    /// neighbour still point the way.
    #[cold]
    fn borrow_derivatives(
        &mut self,
        task: &mut Task<'_>,
        point: &mut Point,
        ranges: &[f64],
    ) -> Result<(), Status> {
        for side in [1.0, -1.0] {
            for (j, p) in self.neighbour.p.iter_mut().enumerate() {
                let offset = side * 1e-12 * ranges[j].max(point.p[j].abs());
                let is_inside = task.region.violation(j, point.p[j] + offset) == 0.0;
                *p = point.p[j]
                    + if !point.is_singular_in(j) {
                        0.0
                    } else if is_inside {
                        offset
                    } else {
                        -offset
                    };
            }
            if self.projection.project(task.region, &mut self.neighbour.p).is_ok() {
                self.evaluator.linearize(task, &mut self.neighbour)?;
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
}
