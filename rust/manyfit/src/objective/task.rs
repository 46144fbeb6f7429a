//! All that the solver is given.

use super::Loss;
use crate::function::{Function, Halt};
use crate::region::Region;
use crate::run::{Cancellation, Pool};
use crate::status::Status;

/// A problem, as one thread sees it.
pub struct Task<'a> {
    pub residuals: &'a mut dyn Function,
    pub constraints: Option<&'a mut dyn Function>,
    pub region: &'a Region,
    /// How many of the residuals have any weight.
    pub points: usize,
    /// The loss and its scale.
    pub loss: (Loss, f64),
    /// Parameters in which the residuals are affine, in ascending order.
    pub linear: &'a [usize],
    pub cancellation: &'a Cancellation<'a>,
    /// Threads with nothing else to do, which may share a long sweep.
    pub pool: Option<&'a Pool>,
}

/// A task with its own copies of the functions, for another thread.
pub struct Fork<'a> {
    residuals: Box<dyn Function + 'a>,
    constraints: Option<Box<dyn Function + 'a>>,
    region: &'a Region,
    points: usize,
    loss: (Loss, f64),
    linear: &'a [usize],
    cancellation: &'a Cancellation<'a>,
}

impl Fork<'_> {
    pub fn task(&mut self) -> Task<'_> {
        let Self { region, points, loss, linear, cancellation, .. } = *self;
        let constraints = self.constraints.as_deref_mut().map(|function| function as _);
        Task {
            residuals: self.residuals.as_mut(),
            constraints,
            region,
            points,
            loss,
            linear,
            cancellation,
            pool: None,
        }
    }
}

impl Task<'_> {
    /// A copy for another thread, if the functions allow one.
    pub fn fork(&self) -> Option<Fork<'_>> {
        let Self { region, points, loss, linear, cancellation, .. } = *self;
        let constraints = match &self.constraints {
            Some(constraints) => Some(constraints.fork()?),
            None => None,
        };
        Some(Fork {
            residuals: self.residuals.fork()?,
            constraints,
            region,
            points,
            loss,
            linear,
            cancellation,
        })
    }

    /// The same task for a shorter time, in which some field may differ.
    pub fn reborrow(&mut self) -> Task<'_> {
        let Self { region, points, loss, linear, cancellation, pool, .. } = *self;
        let constraints = self.constraints.as_deref_mut().map(|function| function as _);
        Task {
            residuals: self.residuals,
            constraints,
            region,
            points,
            loss,
            linear,
            cancellation,
            pool,
        }
    }

    /// Whether a Jacobian costs so little that it is best computed along with the values.
    pub fn is_compiled(&self) -> bool {
        self.residuals.is_compiled() && self.constraints.as_ref().is_none_or(|c| c.is_compiled())
    }

    /// Whether the cost is known to be quadratic.
    pub fn is_affine(&self) -> bool {
        self.loss.0 == Loss::Linear && self.linear.len() == self.region.n && self.is_compiled()
    }

    pub fn jacobian_error(&self) -> f64 {
        let of_constraints = self.constraints.as_ref().map_or(0.0, |c| c.jacobian_error());
        self.residuals.jacobian_error().max(of_constraints)
    }

    pub fn begin(&mut self, start: &[f64]) -> Result<(), Status> {
        let domain = self.region.domain();
        let announced = self.constraints.as_mut().map_or(Ok(()), |c| c.begin(start, domain));
        announced.and_then(|()| self.residuals.begin(start, domain)).map_err(|halt| self.halt(halt))
    }

    pub fn refine(&mut self) -> bool {
        self.constraints.as_mut().is_some_and(|c| c.refine()) | self.residuals.refine()
    }

    pub fn halt(&self, halt: Halt) -> Status {
        match halt {
            Halt::Abandon => Status::Abandoned,
            Halt::Abort => {
                self.cancellation.stop(Status::Interrupted);
                Status::Interrupted
            }
        }
    }
}
