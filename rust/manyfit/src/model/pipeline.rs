//! A model whose rows depend on each other: row-wise sweeps, with stages between them.
//!
//! A sweep reads the output of stage k as one more data column, plus one more parameter that is
//! always zero. Its derivative by that parameter is its derivative by the stage's output, row by
//! row, which is all that the chain rule needs.

use std::ops::Range;
use std::sync::Arc;

use super::stage::{Signal, StageScratch, Transform};
use crate::expr::{BinaryOp, Curve, CurveTape, FormulaError, Graph, Node, NodeId};
use crate::function::{Block, Capabilities, Function, Halt, Need};

/// A transform of some row-wise nodes, each with its number of rows.
#[derive(Clone, Debug)]
pub struct Stage<Input> {
    /// What it does.
    pub transform: Transform,
    /// What it does that to.
    pub inputs: Vec<(Input, usize)>,
    /// The length of the result.
    pub rows: usize,
}

/// The stages of a graph. Each reads only those before it.
#[derive(Default)]
pub struct Stages {
    pub list: Vec<Stage<NodeId>>,
    /// The number of the model's own parameters, and of its own data columns.
    pub n_params: usize,
    pub n_columns: usize,
}

impl Stages {
    /// The node for the first rows of the output of stage `k`.
    pub fn output(&self, k: usize, graph: &mut Graph) -> NodeId {
        let (value, change) = (graph.data(self.n_columns + k), graph.param(self.n_params + k));
        graph.binary(BinaryOp::Add, value, change)
    }

    /// The parameters and the stages that `root` reads itself.
    fn sources(&self, graph: &Graph, root: NodeId) -> (Vec<usize>, Vec<usize>) {
        let indices = graph.reachable(&[root]).filter_map(|id| match graph.node(id) {
            Node::Param(index) => Some(index),
            _ => None,
        });
        let (params, stages): (Vec<_>, Vec<_>) = indices.partition(|&index| index < self.n_params);
        (params, stages.into_iter().map(|index| index - self.n_params).collect())
    }

    /// The stages that `root` needs, in order.
    pub fn under(&self, graph: &Graph, root: NodeId) -> Vec<usize> {
        if self.list.is_empty() {
            return Vec::new();
        }
        let mut is_needed = vec![false; self.list.len()];
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            for k in self.sources(graph, node).1 {
                if !std::mem::replace(&mut is_needed[k], true) {
                    pending.extend(self.list[k].inputs.iter().map(|input| input.0));
                }
            }
        }
        (0..self.list.len()).filter(|&k| is_needed[k]).collect()
    }

    /// The parameters that `root` depends on, in order.
    pub fn parameters(&self, graph: &Graph, root: NodeId) -> Vec<usize> {
        let inputs = self.under(graph, root).into_iter().flat_map(|k| &self.list[k].inputs);
        let nodes = inputs.map(|input| input.0).chain([root]);
        let mut params: Vec<_> = nodes.flat_map(|node| self.sources(graph, node).0).collect();
        params.sort_unstable();
        params.dedup();
        params
    }
}

/// One row-wise node, compiled.
struct Pass {
    tape: Arc<CurveTape>,
    rows: usize,
    params: Vec<usize>,
    stages: Vec<usize>,
    /// The model's own columns that it reads.
    columns: Vec<usize>,
}

/// A node and the stages under it, compiled.
pub struct PipelineTape {
    /// Each stage that is needed: its index, its transform, its passes and its number of rows.
    stages: Vec<(usize, Transform, Range<usize>, usize)>,
    /// The inputs of those stages, and last the node itself.
    passes: Vec<Pass>,
    n_stages: usize,
    n_columns: usize,
}

impl PipelineTape {
    pub fn new(
        graph: &Graph,
        stages: &Stages,
        root: NodeId,
        rows: usize,
    ) -> Result<Self, FormulaError> {
        let compile = |&(node, rows): &(NodeId, usize)| {
            let (params, read) = stages.sources(graph, node);
            if read.iter().any(|&k| stages.list[k].rows < rows) {
                return Err(FormulaError::Trace("the trace reads past the end of a stage".into()));
            }
            let tape = CurveTape::new(graph, node, stages.n_params + stages.list.len(), &[])?;
            let columns = graph.columns(&[node]).filter(|&k| k < stages.n_columns).collect();
            Ok(Pass { tape: Arc::new(tape), rows, params, stages: read, columns })
        };
        let (mut needed, mut passes) = (Vec::new(), Vec::new());
        for k in stages.under(graph, root) {
            let (stage, first) = (&stages.list[k], passes.len());
            for input in &stage.inputs {
                passes.push(compile(input)?);
            }
            needed.push((k, stage.transform, first..passes.len(), stage.rows));
        }
        passes.push(compile(&(root, rows))?);
        Ok(Self {
            stages: needed,
            passes,
            n_stages: stages.list.len(),
            n_columns: stages.n_columns,
        })
    }

    /// Each of the model's columns that is read, with the length that it must have.
    pub fn columns(&self) -> impl Iterator<Item = (usize, usize)> {
        self.passes.iter().flat_map(|pass| pass.columns.iter().map(|&k| (k, pass.rows)))
    }
}

/// A [`PipelineTape`] on its data.
pub struct Pipeline {
    tape: Arc<PipelineTape>,
    columns: Arc<[Vec<f64>]>,
    /// A curve and a result for each pass.
    curves: Vec<Curve>,
    results: Vec<Signal>,
    /// The output of each stage.
    outputs: Vec<Signal>,
    scratch: StageScratch,
    /// The parameters, then a zero for each stage.
    point: Vec<f64>,
    is_wanted: Vec<bool>,
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl Pipeline {
    /// The `columns` must be as [`PipelineTape::columns`] says.
    pub fn new(tape: Arc<PipelineTape>, columns: Arc<[Vec<f64>]>) -> Self {
        let own: Vec<_> = columns.iter().map(Vec::as_slice).collect();
        let curves = tape.passes.iter().map(|pass| {
            let mut curve = Curve::new(Arc::clone(&pass.tape));
            if pass.stages.is_empty() {
                curve.set_columns(&own, pass.rows);
            }
            curve
        });
        Self {
            curves: curves.collect(),
            results: vec![Signal::default(); tape.passes.len()],
            outputs: vec![Signal::default(); tape.n_stages],
            scratch: StageScratch::default(),
            point: Vec::new(),
            is_wanted: Vec::new(),
            storage: Vec::new(),
            offsets: Vec::new(),
            tape,
            columns,
        }
    }

    /// Sweeps one pass, and joins its derivatives with those of the stages that it reads.
    fn run_pass(&mut self, index: usize) -> Result<(), Halt> {
        let (pass, curve) = (&self.tape.passes[index], &mut self.curves[index]);
        let (outputs, is_wanted, result) =
            (&self.outputs, &self.is_wanted, &mut self.results[index]);
        if !pass.stages.is_empty() {
            let own = (0..self.tape.n_columns)
                .map(|k| self.columns.get(k).map_or(&[][..], Vec::as_slice));
            let columns: Vec<_> =
                own.chain(outputs.iter().map(|output| &output.values[..])).collect();
            curve.set_columns(&columns, pass.rows);
        }
        let n = is_wanted.len();
        let own = || pass.params.iter().copied().filter(|&j| is_wanted[j]);
        let has_slopes = own().next().is_some()
            || pass.stages.iter().any(|&k| outputs[k].nonzero_slopes().next().is_some());
        let need = if has_slopes { Need::Jacobian } else { Need::Values };
        result.reset(pass.rows, n);
        let mut first = 0;
        curve.sweep(&self.point, need, 0..pass.rows, &mut |block| {
            let rows = first..first + block.len;
            result.values[rows.clone()].copy_from_slice(block.values());
            own().for_each(|j| result.slope_mut(j)[rows.clone()].copy_from_slice(block.column(j)));
            for &k in &pass.stages {
                for (j, inner) in outputs[k].nonzero_slopes() {
                    let factors = block.column(n + k).iter().zip(&inner[rows.clone()]);
                    for (slope, (&outer, &inner)) in
                        result.slope_mut(j)[first..].iter_mut().zip(factors)
                    {
                        *slope += BinaryOp::Chain.apply(outer, inner);
                    }
                }
            }
            first = rows.end;
        })
    }
}

impl Function for Pipeline {
    fn rows(&self) -> usize {
        self.tape.passes.last().map_or(0, |pass| pass.rows)
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let tape = Arc::clone(&self.tape);
        self.point.clear();
        self.point.extend(p.iter().copied().chain(std::iter::repeat_n(0.0, tape.n_stages)));
        self.is_wanted.clear();
        self.is_wanted.extend((0..p.len()).map(|j| match need {
            Need::Values => false,
            Need::Linear(params) => params.contains(&j),
            Need::Jacobian => true,
        }));
        for (k, transform, passes, rows) in tape.stages.iter().cloned() {
            passes.clone().try_for_each(|index| self.run_pass(index))?;
            transform.apply(&self.results[passes], rows, &mut self.scratch, &mut self.outputs[k]);
        }
        let last = tape.passes.len() - 1;
        self.run_pass(last)?;

        /// Few enough rows for their block to stay in the cache.
        const ROWS: usize = 256;
        let result = &self.results[last];
        let slopes = || (0..p.len()).filter(|&j| self.is_wanted[j]).map(|j| &result.slopes[j]);
        self.offsets.clear();
        self.offsets.extend((0..=slopes().count()).map(|k| k * ROWS));
        self.storage.resize(self.offsets.len() * ROWS, 0.0);
        for first in rows.clone().step_by(ROWS) {
            let len = ROWS.min(rows.end - first);
            for (column, source) in
                self.storage.chunks_exact_mut(ROWS).zip(slopes().chain([&result.values]))
            {
                match source.get(first..first + len) {
                    Some(source) => column[..len].copy_from_slice(source),
                    None => column.fill(0.0),
                }
            }
            visit(Block { storage: &self.storage, offsets: &self.offsets, len });
        }
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(Self::new(Arc::clone(&self.tape), Arc::clone(&self.columns))))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { separable_rows: false, ..Capabilities::ALL }
    }
}
