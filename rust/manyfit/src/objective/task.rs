//! All that the solver is given.

use super::{Loss, LossStage, Weighting};
use crate::expr::Curve;
use crate::function::{Conditioning, Function, Halt, Table};
use crate::region::Region;
use crate::run::{Cancellation, Pool};
use crate::simd::Path;
use crate::status::Status;

/// A problem, as one thread sees it.
pub struct Task<'a> {
    /// (model − y) · weight; but if the task [has counts](Self::has_counts), the model itself.
    pub residuals: &'a mut dyn Function,
    pub constraints: Option<&'a mut dyn Function>,
    pub region: &'a Region,
    /// The data, which are zero in a gap; empty if there are none.
    pub y: &'a [f64],
    /// How many of the residuals have any weight.
    pub points: usize,
    /// The loss and its scale. For counts, that is the pseudo-count of an empty bin: normally zero.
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
    y: &'a [f64],
    points: usize,
    loss: (Loss, f64),
    linear: &'a [usize],
    cancellation: &'a Cancellation<'a>,
}

impl Fork<'_> {
    pub fn task(&mut self) -> Task<'_> {
        let Self { region, y, points, loss, linear, cancellation, .. } = *self;
        let constraints = self.constraints.as_deref_mut().map(|function| function as _);
        Task {
            residuals: self.residuals.as_mut(),
            constraints,
            region,
            y,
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
        let Self { region, y, points, loss, linear, cancellation, .. } = *self;
        let constraints = match &self.constraints {
            Some(constraints) => Some(constraints.fork()?),
            None => None,
        };
        Some(Fork {
            residuals: self.residuals.fork()?,
            constraints,
            region,
            y,
            points,
            loss,
            linear,
            cancellation,
        })
    }

    /// The same task for a shorter time, in which some field may differ.
    pub fn reborrow(&mut self) -> Task<'_> {
        let Self { region, y, points, loss, linear, cancellation, pool, .. } = *self;
        let constraints = self.constraints.as_deref_mut().map(|function| function as _);
        Task {
            residuals: self.residuals,
            constraints,
            region,
            y,
            points,
            loss,
            linear,
            cancellation,
            pool,
        }
    }

    /// Whether a Jacobian costs so little that it is best computed along with the values.
    pub fn has_cheap_jacobian(&self) -> bool {
        let is_cheap = |function: &dyn Function| function.capabilities().cheap_jacobian;
        is_cheap(self.residuals) && self.constraints.as_deref().is_none_or(is_cheap)
    }

    /// Whether there are nonlinear constraints, and evaluating them calls none of the user's code.
    pub fn has_native_constraints(&self) -> bool {
        self.constraints.as_ref().is_some_and(|function| function.capabilities().native)
    }

    /// The residuals, if they are one compiled expression.
    pub fn curve(&self) -> Option<&Curve> {
        self.residuals.as_any()?.downcast_ref()
    }

    /// Whether the data are counts, whose variance is known.
    pub fn has_counts(&self) -> bool {
        self.loss.0 == Loss::Poisson
    }

    /// Whether the cost is known to be quadratic.
    pub fn is_affine(&self) -> bool {
        self.loss.0 == Loss::Linear
            && self.linear.len() == self.region.n
            && self.has_cheap_jacobian()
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

    pub fn refine(&mut self, conditioning: Conditioning) -> bool {
        self.constraints.as_mut().is_some_and(|c| c.refine(conditioning))
            | self.residuals.refine(conditioning)
    }

    /// Writes the residuals that a result reports, and their Jacobian by rows if there is a place
    /// for it. This is no part of a solve, and takes the refined Jacobian.
    pub fn tabulate(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        jacobian: Option<&mut [f64]>,
    ) -> Result<(), Halt> {
        self.residuals.begin(p, self.region.domain())?;
        self.residuals.refine(Conditioning::Good);
        let (rows, mut table) = (0..values.len(), Table { values, jacobian, filled: 0 });
        let mut stage = LossStage::on(Path::best(), p.len());
        self.residuals.sweep(p, table.need(), rows, &mut |block| {
            let y = self.y.get(table.filled..).unwrap_or_default();
            stage.apply(self.loss, Weighting::Reported, block, y, |block| table.append(block));
        })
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
