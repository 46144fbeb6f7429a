//! Functions joined end to end, and functions copied out whole.

use std::any::Any;
use std::ops::Range;

use super::{Block, Capabilities, Conditioning, Domain, Function, Halt, Need};

/// The rows of several functions, one after another.
#[derive(Default)]
pub struct Stack<'a>(pub Vec<Box<dyn Function + 'a>>);

impl Stack<'_> {
    /// [`Function::fork`], keeping the type.
    pub fn duplicate(&self) -> Option<Stack<'_>> {
        self.0.iter().map(|part| part.fork()).collect::<Option<_>>().map(Stack)
    }
}

impl Function for Stack<'_> {
    fn rows(&self) -> usize {
        self.0.iter().map(|part| part.rows()).sum()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let mut first = 0;
        for part in &mut self.0 {
            let end = first + part.rows();
            let own = rows.start.clamp(first, end) - first..rows.end.clamp(first, end) - first;
            if !own.is_empty() {
                part.sweep(p, need, own, visit)?;
            }
            first = end;
        }
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.duplicate()?))
    }

    fn capabilities(&self) -> Capabilities {
        self.0.iter().fold(Capabilities::ALL, |all, part| all & part.capabilities())
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        self.0.iter_mut().try_for_each(|part| part.begin(start, domain))
    }

    fn jacobian_error(&self) -> f64 {
        self.0.iter().map(|part| part.jacobian_error()).fold(f64::EPSILON, f64::max)
    }

    fn refine(&mut self, conditioning: Conditioning) -> bool {
        self.0.iter_mut().map(|part| usize::from(part.refine(conditioning))).sum::<usize>() > 0
    }

    fn data_norm(&self) -> f64 {
        self.0.iter().map(|part| part.data_norm()).fold(0.0, f64::hypot)
    }

    fn systems(&self) -> Option<Vec<&dyn Any>> {
        Some(self.0.iter().map(|part| part.systems()).collect::<Option<Vec<_>>>()?.concat())
    }

    fn calls(&self) -> Option<u64> {
        self.0.iter().filter_map(|part| part.calls()).max()
    }
}

/// A function's values, and its Jacobian by rows if there is a place for it.
pub struct Table<'a, 'b> {
    /// One for each row.
    pub values: &'a mut [f64],
    /// n for each row.
    pub jacobian: Option<&'b mut [f64]>,
    /// The rows written so far.
    pub filled: usize,
}

impl Table<'_, '_> {
    /// What a sweep must deliver to fill it.
    pub fn need(&self) -> Need<'static> {
        if self.jacobian.is_some() { Need::Jacobian } else { Need::Values }
    }

    /// Writes the next rows.
    pub fn append(&mut self, block: Block<'_>) {
        let (first, n) = (self.filled, block.width());
        self.values[first..][..block.len].copy_from_slice(block.values());
        if let Some(jacobian) = self.jacobian.as_deref_mut() {
            for j in 0..n {
                for (i, &entry) in block.column(j).iter().enumerate() {
                    jacobian[(first + i) * n + j] = entry;
                }
            }
        }
        self.filled += block.len;
    }
}

/// Fills such a table at `p`.
pub fn evaluate(
    function: &mut dyn Function,
    p: &[f64],
    values: &mut [f64],
    jacobian: Option<&mut [f64]>,
) -> Result<(), Halt> {
    let (rows, mut table) = (0..values.len(), Table { values, jacobian, filled: 0 });
    function.sweep(p, table.need(), rows, &mut |block| table.append(block))
}

/// The same outside any solve, with the most accurate Jacobian that the function has.
pub fn evaluate_alone(
    function: &mut dyn Function,
    domain: Domain<'_>,
    p: &[f64],
    values: &mut [f64],
    jacobian: Option<&mut [f64]>,
) -> Result<(), Halt> {
    function.begin(p, domain)?;
    function.refine(Conditioning::Good);
    evaluate(function, p, values, jacobian)
}
