//! A list of data-free formulas as a function: residuals, or nonlinear constraints.

use std::ops::Range;
use std::sync::Arc;

use super::derivative::Differentiator;
use super::error::FormulaError;
use super::graph::{Graph, NodeId};
use super::scalar::ScalarTape;
use crate::function::{Block, Capabilities, Function, Halt, Need};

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

/// Entries of the matrix: how to compute them, and where each goes.
#[derive(Debug)]
struct Entries {
    tape: ScalarTape,
    places: Vec<(usize, NodeId)>,
}

impl Entries {
    fn new(graph: &Graph, places: Vec<(usize, NodeId)>) -> Self {
        let nodes: Vec<NodeId> = places.iter().map(|place| place.1).collect();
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
        let values: Vec<_> = (n_params * rows..).zip(roots.iter().copied()).collect();
        let mut with_jacobian = values.clone();
        let mut differentiator = Differentiator::new(&mut graph, roots, n_params)?;
        for (row, &root) in roots.iter().enumerate() {
            let gradient = differentiator.gradient(root)?;
            with_jacobian.extend(gradient.into_iter().map(|(k, node)| (k * rows + row, node)));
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
        let entries = if need == Need::Values { &tape.values } else { &tape.with_jacobian };
        entries.tape.run(p, &mut self.slots);
        for &(place, node) in &entries.places {
            self.matrix[place] = self.slots[node.index()];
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
}
