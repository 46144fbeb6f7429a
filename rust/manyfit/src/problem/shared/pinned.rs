//! The curves of a batch, seen with the shared parameters held at given values.

use super::partition::Partition;
use crate::local::Tasks;
use crate::objective::Task;
use crate::region::Region;
use crate::run::Cancellation;
use crate::search::{DataSets, Hints};

pub struct Pinned<'a> {
    curves: &'a mut dyn DataSets,
    partition: &'a Partition,
    /// If there are none, the shared parameters keep their bounds.
    shared: &'a [f64],
    region: Region,
    guess: Vec<f64>,
}

impl<'a> Pinned<'a> {
    /// `region` has the constraints of a curve's own solve.
    pub fn new(
        curves: &'a mut dyn DataSets,
        partition: &'a Partition,
        region: &Region,
        shared: &'a [f64],
    ) -> Self {
        Self { curves, partition, shared, region: region.clone(), guess: vec![0.0; region.n] }
    }

    /// The same curves, with the shared parameters free again.
    pub fn released(self) -> Self {
        Self { shared: &[], ..self }
    }
}

impl Tasks for Pinned<'_> {
    fn task(&mut self, data: usize) -> Task<'_> {
        self.load(data).0
    }

    fn cancellation(&self) -> &Cancellation<'_> {
        self.curves.cancellation()
    }
}

impl DataSets for Pinned<'_> {
    fn load(&mut self, data: usize) -> (Task<'_>, Hints<'_>) {
        let Self { curves, partition, shared, region, guess } = self;
        let ((task, hints), n) = (curves.load(data), region.n);
        region.lower[..n].copy_from_slice(&task.region.lower[..n]);
        region.upper[..n].copy_from_slice(&task.region.upper[..n]);
        guess.copy_from_slice(hints.guess);
        for p in [&mut region.lower, &mut region.upper, &mut *guess] {
            partition.impose(shared, p);
        }
        let constraints = task.constraints.filter(|_| region.n_nonlinear() > 0);
        (Task { region, constraints, ..task }, Hints { guess, ..hints })
    }
}
