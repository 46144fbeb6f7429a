//! A list of data-free formulas as a function: residuals, or nonlinear constraints.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::derivative::Differentiator;
use super::error::FormulaError;
use super::graph::{Graph, NodeId};
use super::scalar::ScalarTape;
use crate::function::{Block, Capabilities, Function, Halt, Need};
use crate::simd::{AlignedVec, Isa, Kernel, Lanes, Path};

/// A [`Function`] with one row for each of some data-free nodes.
#[derive(Clone, Debug)]
pub struct System {
    tape: Arc<SystemTape>,
    slots: Vec<f64>,
    /// The columns of the Jacobian, then the values. Entries that are always zero stay untouched.
    matrix: Vec<f64>,
    offsets: Vec<usize>,
}

#[derive(Debug)]
struct SystemTape {
    rows: usize,
    n_params: usize,
    values: Entries,
    with_jacobian: Entries,
}

impl SystemTape {
    #[inline]
    fn entries(&self, need: Need<'_>) -> &Entries {
        if need == Need::Values { &self.values } else { &self.with_jacobian }
    }
}

#[derive(Clone, Copy, Debug)]
struct Place {
    row: usize,
    column: usize,
    node: NodeId,
}

/// Entries of the matrix: how to compute them, and where each goes.
#[derive(Debug)]
struct Entries {
    tape: ScalarTape,
    places: Vec<Place>,
}

impl Entries {
    fn new(graph: &Graph, places: Vec<Place>) -> Self {
        let nodes: Vec<NodeId> = places.iter().map(|place| place.node).collect();
        Self { tape: ScalarTape::new(graph, graph.reachable(&nodes)), places }
    }
}

impl System {
    /// Compiles `roots`, which are functions of `n_params` parameters, and their derivatives.
    pub fn new(graph: &Graph, roots: &[NodeId], n_params: usize) -> Result<Self, FormulaError> {
        if roots.iter().any(|&root| graph.depends_on_data(root)) {
            return Err(FormulaError::UnexpectedData);
        }
        let mut graph = graph.clone();
        let rows = roots.len();
        let value = |(row, &node)| Place { row, column: n_params, node };
        let values: Vec<_> = roots.iter().enumerate().map(value).collect();
        let mut with_jacobian = values.clone();
        let mut differentiator = Differentiator::new(&mut graph, roots, n_params)?;
        for (row, &root) in roots.iter().enumerate() {
            let gradient = differentiator.gradient(root)?;
            with_jacobian.extend(gradient.into_iter().map(|(column, node)| Place {
                row,
                column,
                node,
            }));
        }
        let (values, with_jacobian) =
            (Entries::new(&graph, values), Entries::new(&graph, with_jacobian));
        Ok(Self {
            tape: Arc::new(SystemTape { rows, n_params, values, with_jacobian }),
            slots: ScalarTape::slots(&graph),
            matrix: vec![0.0; (n_params + 1) * rows],
            offsets: vec![0; n_params + 1],
        })
    }
}

impl Function for System {
    fn rows(&self) -> usize {
        self.tape.rows
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        if rows.is_empty() {
            return Ok(());
        }
        let tape = &*self.tape;
        let entries = tape.entries(need);
        entries.tape.run(p, &mut self.slots);
        for &Place { row, column, node } in &entries.places {
            self.matrix[column * tape.rows + row] = self.slots[node.index()];
        }
        let offset = |column: usize| column * tape.rows + rows.start;
        self.offsets.clear();
        match need {
            Need::Values => {}
            Need::Linear(params) => self.offsets.extend(params.iter().copied().map(offset)),
            Need::Jacobian => self.offsets.extend((0..tape.n_params).map(offset)),
        }
        self.offsets.push(offset(tape.n_params));
        visit(Block { storage: &self.matrix, offsets: &self.offsets, len: rows.len() });
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.clone()))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::ALL
    }

    fn systems(&self) -> Option<Vec<&dyn Any>> {
        Some(vec![self])
    }
}

/// The rows of some systems, at one point in each lane of a vector.
pub struct SystemLanes {
    path: Path,
    /// Each system with a vector for each of its slots.
    parts: Vec<(Arc<SystemTape>, AlignedVec)>,
    /// For each row, its gradient and then its value.
    rows: AlignedVec,
}

impl SystemLanes {
    /// `None` unless the `function` of `n` parameters is made of systems, or is absent.
    pub fn new(path: Path, function: Option<&dyn Function>, n: usize) -> Option<Self> {
        let in_lanes = |system: &dyn Any| {
            let System { tape, slots, .. } = system.downcast_ref()?;
            let mut vectors = AlignedVec::zeros(slots.len() * path.lanes());
            for (vector, &slot) in vectors.chunks_exact_mut(path.lanes()).zip(slots) {
                vector.fill(slot);
            }
            Some((Arc::clone(tape), vectors))
        };
        let systems = function.map_or(Some(Vec::new()), Function::systems)?;
        let parts = systems.into_iter().map(in_lanes).collect::<Option<_>>()?;
        let rows = AlignedVec::zeros(function.map_or(0, Function::rows) * (n + 1) * path.lanes());
        Some(Self { path, parts, rows })
    }

    /// Each row's gradient and then its value. With [`Need::Values`], the gradients are stale.
    pub fn evaluate(&mut self, p: &[f64], need: Need<'_>) -> &[f64] {
        self.path.run(Evaluation { p, need, systems: self });
        &self.rows
    }
}

struct Evaluation<'a> {
    p: &'a [f64],
    need: Need<'a>,
    systems: &'a mut SystemLanes,
}

impl Kernel for Evaluation<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let (SystemLanes { parts, rows, .. }, mut first) = (self.systems, 0);
        for (tape, slots) in parts {
            let entries = tape.entries(self.need);
            entries.tape.run_lanes(isa, self.p, slots);
            for &Place { row, column, node } in &entries.places {
                let index = (first + row) * (tape.n_params + 1) + column;
                Lanes::get(isa, slots, node.index()).put(rows, index);
            }
            first += tape.rows;
        }
    }
}
