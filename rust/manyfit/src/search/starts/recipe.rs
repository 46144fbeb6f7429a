//! Dimensional analysis of a model's graph: which parameter must make which terms comparable.
//!
//! The terms of a sum must have like sizes, and the argument of exp or sin must be a pure number
//! of moderate size. Each such demand is a linear equation in the logarithms of the parameters'
//! sizes. Gaussian elimination, in the order of evaluation, gives each equation a direction that
//! satisfies it and spoils no earlier one. A start is then drawn by meeting the equations in turn,
//! each with a random factor. No model is known by name, and a change of units changes nothing.

use super::{DataScales, Random};
use crate::expr::{BinaryOp, Graph, Node, NodeId, UnaryOp};
use crate::region::Region;

/// What a subexpression is asked to be.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Comparable to the other term of a sum: `node + sign · other`. If just one of the two depends
    /// on the data, it is `node`. A sum that `is_pole` is divided by, and had better not vanish.
    Term { other: NodeId, sign: f64, is_pole: bool },
    /// The argument of a function, such as exp or tanh, that changes over a few units.
    Argument,
    /// The argument of a periodic function.
    Phase,
    /// Between −1 and 1.
    Fraction,
    /// Positive and of order one.
    Ratio,
    /// A power.
    Exponent,
    /// The base of the power `exponent`, which depends on the data.
    Base { exponent: NodeId },
    /// The model itself, which should be as large as `y`.
    Output,
}

/// One equation, and the way to meet it.
pub(super) struct Equation {
    pub node: NodeId,
    pub rule: Rule,
    /// The parameter that this equation decides.
    pub pivot: usize,
    /// Multiplying each of these parameters by t^power multiplies the rule's quantity by t.
    pub direction: Vec<(usize, f64)>,
    /// The nodes to evaluate, in order, and the columns and nonlinear parameters among them.
    pub cone: Vec<NodeId>,
    pub columns: Vec<usize>,
    pub group: Vec<usize>,
    /// The power of the data in `node`, roughly.
    pub order: f64,
}

/// The steps that give a model's parameters fitting sizes.
pub struct Recipe<'a> {
    pub(super) graph: &'a Graph,
    pub(super) steps: Vec<Equation>,
    /// How many steps are needed if the linear parameters will be solved for.
    pub(super) nonlinear_steps: usize,
    /// For each parameter, the last step that moves it.
    pub(super) last_step: Vec<Option<usize>>,
    periods: Vec<Option<f64>>,
}

/// How a node's value is used.
#[derive(Clone, Copy, PartialEq)]
enum Usage {
    Unused,
    /// Only as part of a phase, with this factor.
    Phase(f64),
    Other,
}

/// Powers of parameters, as pairs of index and power.
type Powers = Vec<(usize, f64)>;

/// Steps that would evaluate more nodes than this are left out.
const LARGEST_CONE: usize = 400;

impl<'a> Recipe<'a> {
    /// The recipe for the model with these roots.
    pub fn new(graph: &'a Graph, roots: &[NodeId], region: &Region, linear: &[usize]) -> Self {
        let n = region.n;
        let (usage, poles) = classify(graph, roots);
        let mut periods = vec![None; n];
        for id in graph.ids() {
            if let (Node::Param(j), Usage::Phase(factor)) = (graph.node(id), usage[id.index()]) {
                periods[j] =
                    Some(std::f64::consts::TAU / factor).filter(|period| period.is_normal());
            }
        }
        let is_open = |j: usize| !region.is_pinned(j) && periods[j].is_none();
        let mut analysis = Analysis {
            graph,
            linear,
            open: (0..n).filter(|&j| is_open(j)).map(|j| (j, vec![(j, 1.0)])).collect(),
            powers: vec![Powers::new(); graph.len()],
            orders: vec![0.0; graph.len()],
            steps: Vec::new(),
        };
        for id in graph.ids().filter(|id| usage[id.index()] != Usage::Unused) {
            analysis.visit(id, matches!(usage[id.index()], Usage::Phase(_)), poles[id.index()]);
        }
        if let [root] = *roots {
            analysis.demand(root, Rule::Output);
        }

        let steps = analysis.steps;
        let moves_nonlinear =
            |step: &Equation| step.direction.iter().any(|(j, _)| !linear.contains(j));
        let mut last_step = vec![None; n];
        for (k, step) in steps.iter().enumerate() {
            step.direction.iter().for_each(|&(j, _)| {
                last_step[j] = last_step[j].or(Some(k).filter(|_| j == step.pivot)).map(|_| k)
            });
        }
        Self {
            graph,
            nonlinear_steps: steps.iter().rposition(moves_nonlinear).map_or(0, |k| k + 1),
            steps,
            last_step,
            periods,
        }
    }

    /// The period of parameter `j`, if it only shifts a phase.
    pub fn period(&self, j: usize) -> Option<f64> {
        self.periods[j]
    }

    /// Whether some step sets the size of parameter `j`.
    pub(super) fn decides(&self, j: usize) -> bool {
        self.last_step[j].is_some()
    }

    /// The most cycles that any periodic function of the model may make across the data.
    pub(super) fn cycles(&self, scales: &DataScales<'_>) -> f64 {
        let phases = self.steps.iter().filter(|step| matches!(step.rule, Rule::Phase));
        phases.flat_map(|step| &step.columns).map(|&k| scales.columns[k].cycles).fold(0.0, f64::max)
    }

    /// The data variable in the first periodic function whose frequency is unknown.
    pub(super) fn periodic_column(&self) -> Option<usize> {
        let phases = self.steps.iter().filter(|step| matches!(step.rule, Rule::Phase));
        phases.flat_map(|step| &step.columns).next().copied()
    }

    /// The parameters that scale with the data.
    pub(super) fn sized_by_y(&self) -> impl Iterator<Item = usize> {
        let outputs = self.steps.iter().filter(|step| matches!(step.rule, Rule::Output));
        outputs.flat_map(|step| &step.direction).map(|&(j, _)| j)
    }

    /// Parameters that act together with `j`, such as the centre and width of one peak.
    pub(super) fn group_of(&self, j: usize, random: &mut Random) -> Option<&[usize]> {
        let groups = || {
            self.steps[..self.nonlinear_steps]
                .iter()
                .map(|step| &step.group[..])
                .filter(|group| group.len() <= 4 && group.contains(&j))
        };
        groups().nth(random.below(groups().count()))
    }
}

/// For each node, how it is used and whether it is divided by.
fn classify(graph: &Graph, roots: &[NodeId]) -> (Vec<Usage>, Vec<bool>) {
    use {BinaryOp::*, UnaryOp::*};
    let (mut usage, mut poles) = (vec![Usage::Unused; graph.len()], vec![false; graph.len()]);
    roots.iter().for_each(|root| usage[root.index()] = Usage::Other);
    for id in graph.ids().rev() {
        let (node, own, is_pole) = (graph.node(id), usage[id.index()], poles[id.index()]);
        for (position, operand) in node.operands().enumerate().filter(|_| own != Usage::Unused) {
            let scaled = |factor: Option<f64>| match (own, factor) {
                (Usage::Phase(phase), Some(factor)) => Usage::Phase(phase * factor.abs()),
                _ => Usage::Other,
            };
            let (used, divides) = match node {
                Node::Unary(Sin | Cos | Tan, _) => (Usage::Phase(1.0), false),
                Node::Unary(Neg, _) | Node::Binary(Add | Sub, ..) => (own, is_pole),
                Node::Binary(Mul, a, b) => {
                    (scaled(graph.as_constant(if position == 0 { b } else { a })), is_pole)
                }
                Node::Binary(Div, _, b) if position == 0 => {
                    (scaled(graph.as_constant(b).map(f64::recip)), false)
                }
                Node::Unary(Recip | Sqrt | Log | Log2 | Log10, _) | Node::Binary(Div, ..) => {
                    (Usage::Other, true)
                }
                Node::Binary(Pow, ..) => (Usage::Other, position == 0),
                _ => (Usage::Other, false),
            };
            let slot = &mut usage[operand.index()];
            *slot = if *slot == Usage::Unused || *slot == used { used } else { Usage::Other };
            poles[operand.index()] |= divides;
        }
    }
    (usage, poles)
}

/// The elimination in progress.
struct Analysis<'a> {
    graph: &'a Graph,
    linear: &'a [usize],
    /// The directions that satisfy all equations so far, each with the parameter that leads it.
    open: Vec<(usize, Powers)>,
    /// How each node scales with the parameters, along those directions.
    powers: Vec<Powers>,
    orders: Vec<f64>,
    steps: Vec<Equation>,
}

impl Analysis<'_> {
    fn visit(&mut self, id: NodeId, is_phase: bool, is_pole: bool) {
        use {BinaryOp::*, UnaryOp::*};
        let graph = self.graph;
        // The node scales as a^first · b^second.
        let (a, first, b, second) = match graph.node(id) {
            Node::Const(_) => return,
            Node::Param(j) => return self.powers[id.index()].push((j, 1.0)),
            Node::Data(_) => return self.orders[id.index()] = 1.0,
            Node::Unary(Neg | Abs, a) => (a, 1.0, a, 0.0),
            Node::Unary(Square, a) => (a, 2.0, a, 0.0),
            Node::Unary(Recip, a) => (a, -1.0, a, 0.0),
            Node::Unary(Sqrt, a) => (a, 0.5, a, 0.0),
            Node::Unary(Cbrt, a) => (a, 1.0 / 3.0, a, 0.0),
            Node::Unary(Sign | Not, _) | Node::Binary(And | Or, ..) => return,
            Node::Unary(Sin | Cos, a) => return self.demand(a, Rule::Phase),
            Node::Unary(Asin | Acos | Atanh, a) => return self.demand(a, Rule::Fraction),
            Node::Unary(Log | Log2 | Log10 | Acosh, a) => return self.demand(a, Rule::Ratio),
            Node::Unary(_, a) | Node::Lookup(_, a) => return self.demand(a, Rule::Argument),
            Node::Binary(Mul | Chain, a, b) => (a, 1.0, b, 1.0),
            Node::Binary(Div, a, b) => (a, 1.0, b, -1.0),
            Node::Binary(Pow, a, b) => match graph.as_constant(b) {
                Some(power) => (a, power, a, 0.0),
                None => return self.demand_of_power(a, b),
            },
            Node::Binary(op, a, b) => {
                let (a, b) = if graph.depends_on_data(b) && !graph.depends_on_data(a) {
                    (b, a)
                } else {
                    (a, b)
                };
                // A frequency owes nothing to the phase that is added to it.
                let is_frequency = is_phase && graph.depends_on_data(a) && !self.is_open(b);
                // Nothing is comparable to zero, as in max(a, 0).
                if !is_frequency && [a, b].iter().all(|&term| graph.as_constant(term) != Some(0.0))
                {
                    let sign = if matches!(op, Add | Hypot) { 1.0 } else { -1.0 };
                    self.demand(a, Rule::Term { other: b, sign, is_pole });
                }
                if op.is_step() || op == Atan2 {
                    return;
                }
                (a, 1.0, b, 0.0)
            }
            Node::Select(_, a, b) => {
                let (a, b) = if graph.depends_on_params(a) { (a, b) } else { (b, a) };
                if self.is_open(a) && self.is_open(b) {
                    self.demand(a, Rule::Term { other: b, sign: 1.0, is_pole: false });
                }
                (a, 1.0, b, 0.0)
            }
        };
        self.powers[id.index()] =
            combine(&self.powers[a.index()], first, &self.powers[b.index()], second);
        self.orders[id.index()] = first * self.orders[a.index()] + second * self.orders[b.index()];
    }

    fn demand_of_power(&mut self, base: NodeId, exponent: NodeId) {
        let graph = self.graph;
        if graph.depends_on_data(exponent) && !graph.depends_on_data(base) {
            self.demand(exponent, Rule::Argument);
            self.demand(base, Rule::Base { exponent });
        } else {
            self.demand(
                exponent,
                if graph.depends_on_data(base) { Rule::Exponent } else { Rule::Argument },
            );
            self.demand(base, Rule::Ratio);
        }
    }

    fn is_open(&self, node: NodeId) -> bool {
        self.open.iter().any(|(_, direction)| rate(&self.powers[node.index()], direction) != 0.0)
    }

    /// Records the step that meets `rule`, unless no direction is left that could.
    fn demand(&mut self, node: NodeId, rule: Rule) {
        let (other, equation) = match rule {
            Rule::Term { other, .. } => {
                (other, combine(&self.powers[other.index()], 1.0, &self.powers[node.index()], -1.0))
            }
            Rule::Base { exponent } => (exponent, self.powers[node.index()].clone()),
            _ => (node, self.powers[node.index()].clone()),
        };
        // An amplitude takes the equation if it can, which leaves the others free for theirs.
        let able = self
            .open
            .iter()
            .enumerate()
            .filter(|(_, (_, direction))| rate(&equation, direction) != 0.0);
        let Some((position, _)) = able.max_by_key(|(_, (j, _))| self.linear.contains(j)) else {
            return;
        };
        let Some(cone) = cone(self.graph, [node, other]) else { return };
        let (pivot, direction) = self.open.remove(position);
        let direction = combine(&direction, 1.0 / rate(&equation, &direction), &[], 0.0);
        for (_, open) in &mut self.open {
            let overlap = rate(&equation, open);
            if overlap != 0.0 {
                *open = combine(open, 1.0, &direction, -overlap);
            }
        }

        let (mut columns, mut group) = (Vec::new(), Vec::new());
        for &id in &cone {
            match self.graph.node(id) {
                Node::Data(k) => columns.push(k),
                Node::Param(j) if !self.linear.contains(&j) => group.push(j),
                _ => {}
            }
        }
        let order = self.orders[node.index()].abs().clamp(1.0, 2.0);
        self.steps.push(Equation { node, rule, pivot, direction, cone, columns, group, order });
    }
}

/// The power of t by which a quantity grows along a direction.
fn rate(powers: &[(usize, f64)], direction: &[(usize, f64)]) -> f64 {
    let along = |&(j, power): &(usize, f64)| {
        direction.binary_search_by_key(&j, |entry| entry.0).map_or(0.0, |k| power * direction[k].1)
    };
    Some(powers.iter().map(along).sum::<f64>()).filter(|rate| rate.abs() > 1e-9).unwrap_or(0.0)
}

/// α a + β b, sorted by parameter.
fn combine(a: &[(usize, f64)], alpha: f64, b: &[(usize, f64)], beta: f64) -> Powers {
    let mut sum: Powers = a
        .iter()
        .map(|&(j, x)| (j, alpha * x))
        .chain(b.iter().map(|&(j, x)| (j, beta * x)))
        .collect();
    sum.sort_by_key(|entry| entry.0);
    sum.dedup_by(|later, first| {
        first.1 += if later.0 == first.0 { later.1 } else { 0.0 };
        later.0 == first.0
    });
    sum.retain(|entry| entry.1.abs() > 1e-9);
    sum
}

/// The nodes that `roots` depend on, in order, unless they are too many.
fn cone(graph: &Graph, roots: [NodeId; 2]) -> Option<Vec<NodeId>> {
    let (mut found, mut pending) = (Vec::new(), roots.to_vec());
    while let Some(id) = pending.pop() {
        if let Err(position) = found.binary_search_by_key(&id.index(), |id: &NodeId| id.index()) {
            found.insert(position, id);
            pending.extend(graph.node(id).operands());
        }
        if found.len() > LARGEST_CONE {
            return None;
        }
    }
    Some(found)
}
