//! What a search knows of a problem before any local solve.

use super::Hints;
use super::screen::{Draws, Screen, Table, Terms};
use super::starts::{LazySampler, StartSampler};
use crate::expr::{BinaryOp, Graph, Node, NodeId, UnaryOp};
use crate::objective::Task;
use crate::status::Status;

/// The candidates that a table needs, by the number of nonlinear parameters in a term.
const TABLE_SIZES: [usize; 5] = [1, 64, 512, 1024, 2048];
/// A frequency's basin is about a cycle wide, and takes this many candidates in a batch's table.
/// A curve's own table needs none, since it draws from the peaks of that curve's spectrum.
const CANDIDATES_PER_CYCLE: f64 = 8.0;
/// The most numbers in a table: 16 MB.
const MOST_ENTRIES: usize = 1 << 22;
/// With fewer candidates than this, or more vectors in each, a table is no better than a tournament.
const LEAST_CANDIDATES: usize = 64;
const MOST_VECTORS: usize = 12;

/// It depends on the model, `x`, the bounds and the seed; and on `y` only if it is one curve's own.
#[derive(Default)]
pub struct Structure {
    /// The number of parameters that a start must get roughly right.
    pub dimension: usize,
    /// The number of cycles that the data could resolve, if the model has an unknown frequency.
    pub cycles: f64,
    /// The period of each parameter that only shifts a phase, and is free to take any turn.
    pub periods: Vec<Option<f64>>,
    /// Whether the cost has a kink wherever some parameter passes a data point.
    pub has_kinks: bool,
    /// Whether it has [`Fringes`](super::starts::Fringes).
    pub has_fringes: bool,
    /// Whether there are data, and a parameter whose size no graph, guess or pair of bounds suggests.
    pub has_unknown_sizes: bool,
    /// The rows in an order that keeps neighbours together; `None` if that is their own.
    pub order: Option<Vec<usize>>,
    /// Present if starts can be taken from a table.
    pub terms: Option<Terms>,
    /// Present if the curves of a batch share one.
    pub table: Option<Table>,
    /// The draws that fill a table, and the most that fit in one.
    draws: usize,
    most_draws: usize,
}

impl Structure {
    /// That of one curve.
    pub fn new(
        screen: &mut Screen,
        task: &mut Task<'_>,
        hints: Hints<'_>,
        sampler: &StartSampler<'_>,
    ) -> Result<Self, Status> {
        let (region, rows) = (task.region, task.residuals.rows());
        let is_free = |j: usize| {
            region.total() == region.n
                && region.lower[j].is_infinite()
                && region.upper[j].is_infinite()
        };
        let mut structure = Self {
            dimension: sampler.dimension(),
            cycles: sampler.cycles(),
            periods: (0..region.n).map(|j| sampler.period(j).filter(|_| is_free(j))).collect(),
            order: hints.order(rows),
            has_kinks: hints.graph.is_some_and(|(graph, roots)| has_kinks(graph, roots)),
            has_fringes: sampler.fringes(&vec![1.0; region.n]).iter().any(|each| each.count >= 1.0),
            has_unknown_sizes: hints.graph.is_none()
                && !task.y.is_empty()
                && (0..region.n).any(|j| hints.guess[j].is_nan() && region.width(j).is_infinite()),
            ..Self::default()
        };
        let has_data = !(task.y.is_empty() || hints.columns.is_empty());
        if !(has_data && hints.graph.is_some()) || rows * LEAST_CANDIDATES > MOST_ENTRIES {
            return Ok(structure);
        }
        let Some(terms) = Terms::find(screen, task, hints, sampler)? else { return Ok(structure) };

        let widths = || terms.terms.iter().map(|term| terms.width(term));
        let pooled = terms.pooled();
        structure.draws =
            TABLE_SIZES[terms.dimension().min(TABLE_SIZES.len() - 1)].div_ceil(pooled);
        structure.most_draws = MOST_ENTRIES / (rows * widths().sum::<usize>()).max(1);
        let is_useful = structure.most_draws * pooled >= LEAST_CANDIDATES
            && widths().all(|width| (1..=MOST_VECTORS).contains(&width));
        structure.terms = is_useful.then_some(terms);
        Ok(structure)
    }

    /// That which the curves of a batch can share, if any. `task` has no data, and `hints` no guess.
    pub fn shared(
        screen: &mut Screen,
        task: &mut Task<'_>,
        hints: Hints<'_>,
        seed: u64,
    ) -> Option<Self> {
        let sampler = LazySampler::new(task, hints, seed);
        sampler.with(None, |sampler| {
            let mut structure = Self::new(screen, task, hints, sampler).ok()?;
            let gain = structure.terms.as_ref().and_then(|terms| terms.gain);
            sampler.is_independent_of_y(gain.map(|gain| gain.parameter)).then_some(())?;
            let Some(terms) = &structure.terms else { return Some(structure) };
            let for_cycles = (CANDIDATES_PER_CYCLE * structure.cycles) as usize / terms.pooled();
            (for_cycles <= structure.most_draws).then_some(())?;
            let draws = structure.draws.max(for_cycles).min(structure.most_draws) as u64;
            let table = Table::new(screen, task, sampler, terms, 0..draws, hints.weights).ok()?;
            structure.table = Some(Table { holds_data: false, ..table });
            Some(structure)
        })
    }

    /// The number of terms that are placed one at a time; zero if there is no table.
    pub fn term_count(&self) -> usize {
        self.terms.as_ref().map_or(0, |terms| terms.terms.len())
    }

    /// The size of a curve's own table, at this `share` of what a batch could afford.
    pub fn own_draws(&self, share: f64) -> usize {
        let least =
            self.terms.as_ref().map_or(0, |terms| (LEAST_CANDIDATES / 2).div_ceil(terms.pooled()));
        ((self.draws as f64 * share).ceil() as usize).max(least).min(self.most_draws)
    }

    /// The evaluations that one job is charged for a table, which the jobs of its round share.
    pub fn table_share(&self, draws: Draws) -> u64 {
        let is_charged = self.table.is_none() && draws.rank == 0;
        if is_charged { draws.size as u64 } else { 0 }
    }
}

/// Whether some value that depends on both the data and the parameters is not smooth.
fn has_kinks(graph: &Graph, roots: &[NodeId]) -> bool {
    let mut moving = graph
        .reachable(roots)
        .filter(|&id| graph.depends_on_data(id) && graph.depends_on_params(id));
    moving.any(|id| match graph.node(id) {
        Node::Unary(op, _) => op.is_step() || op == UnaryOp::Abs,
        Node::Binary(op, ..) => op.is_step() || matches!(op, BinaryOp::Min | BinaryOp::Max),
        _ => false,
    })
}

#[cfg(test)]
impl Structure {
    /// That of a model with no table.
    pub(super) fn of_dimension(dimension: usize) -> Self {
        Self { dimension, ..Self::default() }
    }
}
