//! Exact derivatives, in reverse mode, as new nodes of the graph.
//!
//! Every product of the chain rule is a [`BinaryOp::Chain`], in which zero beats infinity and NaN.
//! That makes the derivative right where a factor is singular but has no influence: `x**b` at
//! x = 0, an `exp` that saturates, or the branch that `where` does not take.

use std::collections::BinaryHeap;
use std::f64::consts::{FRAC_2_SQRT_PI, LN_2, LOG2_E, LOG10_E, PI};

use super::analytic::{Analytic, Component};
use super::error::{FormulaError, MAX_OPERATIONS, MAX_PARAMETERS};
use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::quantity::Quantity;
use super::special::Rate;

/// The product `constant · scalar · vector`. Keeping apart what is the same in every row lets the
/// evaluator multiply it out once per sweep.
#[derive(Clone, Copy)]
struct Term {
    constant: f64,
    scalar: NodeId,
    vector: NodeId,
}

/// Differentiates roots of one graph, each in time proportional to its own size.
pub struct Differentiator<'a> {
    graph: &'a mut Graph,
    unit: Term,
    /// The derivative of the root by each node that waits in `queue`.
    adjoints: Vec<Option<Term>>,
    queue: BinaryHeap<NodeId>,
    /// The derivative by each parameter in `reached`.
    gradient: Vec<Option<Term>>,
    reached: Vec<usize>,
    steps: usize,
}

impl<'a> Differentiator<'a> {
    /// Checks that `roots` use only `n_params` parameters and keep the limits.
    pub fn new(
        graph: &'a mut Graph,
        roots: &[NodeId],
        n_params: usize,
    ) -> Result<Self, FormulaError> {
        FormulaError::check_limit(n_params, MAX_PARAMETERS, "parameters")?;
        for id in graph.reachable(roots) {
            if let Node::Param(index) = graph.node(id)
                && index >= n_params
            {
                return Err(FormulaError::UnknownParameter { index, count: n_params });
            }
        }
        let one = graph.constant(1.0);
        Ok(Self {
            unit: Term { constant: 1.0, scalar: one, vector: one },
            adjoints: vec![None; graph.len()],
            queue: BinaryHeap::new(),
            gradient: vec![None; n_params],
            reached: Vec::new(),
            steps: 0,
            graph,
        })
    }

    /// The derivatives of `root` that are not identically zero, each with its parameter.
    pub fn gradient(&mut self, root: NodeId) -> Result<Vec<(usize, NodeId)>, FormulaError> {
        // The sweep over rows stops at data-free nodes. Each of those then has a sweep of its own,
        // which adds scalar factors only.
        let mut sweeps = vec![(root, self.unit)];
        while let Some((start, seed)) = sweeps.pop() {
            let is_over_rows = self.graph.depends_on_data(start);
            self.pass(start, seed);
            while let Some(id) = self.queue.pop() {
                let Some(adjoint) = self.adjoints[id.index()].take() else {
                    continue;
                };
                if is_over_rows && !self.graph.depends_on_data(id) {
                    sweeps.push((id, adjoint));
                } else {
                    self.propagate(id, adjoint);
                }
                self.steps += 1;
                FormulaError::check_limit(
                    self.graph.len().max(self.steps / 4),
                    MAX_OPERATIONS,
                    "operations with its derivatives",
                )?;
            }
        }
        let mut gradient = Vec::with_capacity(self.reached.len());
        while let Some(k) = self.reached.pop() {
            if let Some(term) = self.gradient[k].take() {
                gradient.push((k, self.node_of(term)));
            }
        }
        Ok(gradient)
    }

    /// Hands the adjoint of `id` on to its operands.
    fn propagate(&mut self, id: NodeId, adjoint: Term) {
        let node = self.graph.node(id);
        if let Node::Param(k) = node {
            if self.gradient[k].is_none() {
                self.reached.push(k);
            }
            self.gradient[k] = Some(self.add(self.gradient[k], adjoint));
        }
        for (position, operand) in node.operands().enumerate() {
            if !self.graph.depends_on_params(operand) {
                continue;
            }
            let (constant, factors) = match node {
                Node::Unary(op, a) => unary_slope(self.graph, op, a, id),
                Node::Binary(op, a, b) => binary_slope(self.graph, op, a, b, id, position == 0),
                Node::Select(condition, ..) if position > 0 => {
                    gate(self.graph, condition, position == 1)
                }
                Node::Lookup(table, a) => match self.graph.tables()[table as usize].derivative() {
                    Some(derivative) => one_factor(1.0, self.graph.lookup(derivative, a)),
                    None => FLAT,
                },
                _ => FLAT,
            };
            let scaled = Term { constant: adjoint.constant * constant, ..adjoint };
            let share =
                factors.into_iter().flatten().fold(scaled, |term, factor| self.times(term, factor));
            self.pass(operand, share);
        }
    }

    fn pass(&mut self, to: NodeId, share: Term) {
        if share.constant != 0.0 {
            let earlier = self.adjoints[to.index()];
            if earlier.is_none() {
                self.queue.push(to);
            }
            self.adjoints[to.index()] = Some(self.add(earlier, share));
        }
    }

    fn times(&mut self, mut term: Term, factor: NodeId) -> Term {
        match self.graph.node(factor) {
            Node::Const(value) if value == 0.0 || (term.constant * value).is_normal() => {
                term.constant *= value
            }
            _ if self.graph.depends_on_data(factor) => {
                term.vector = self.chain(term.vector, factor)
            }
            _ => term.scalar = self.chain(term.scalar, factor),
        }
        term
    }

    /// `a + b`, with their common factor kept apart.
    fn add(&mut self, a: Option<Term>, b: Term) -> Term {
        let Some(a) = a else { return b };
        if a.vector == b.vector {
            let (left, right) = (self.coefficient(a), self.coefficient(b));
            let sum = self.graph.binary(BinaryOp::Add, left, right);
            return self.times(Term { vector: a.vector, ..self.unit }, sum);
        }
        if a.scalar == b.scalar && a.constant.abs() == b.constant.abs() {
            let op = if a.constant == b.constant { BinaryOp::Add } else { BinaryOp::Sub };
            return Term { vector: self.graph.binary(op, a.vector, b.vector), ..a };
        }
        let (left, right) = (self.node_of(a), self.node_of(b));
        Term { vector: self.graph.binary(BinaryOp::Add, left, right), ..self.unit }
    }

    fn coefficient(&mut self, term: Term) -> NodeId {
        let constant = self.graph.constant(term.constant);
        self.chain(term.scalar, constant)
    }

    fn node_of(&mut self, term: Term) -> NodeId {
        let coefficient = self.coefficient(term);
        self.chain(term.vector, coefficient)
    }

    fn chain(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.graph.binary(BinaryOp::Chain, a, b)
    }
}

/// A partial derivative: a constant times up to two nodes.
type Slope = (f64, [Option<NodeId>; 2]);

const FLAT: Slope = (0.0, [None; 2]);

fn constant(value: f64) -> Slope {
    (value, [None; 2])
}

fn one_factor(constant: f64, factor: NodeId) -> Slope {
    (constant, [Some(factor), None])
}

fn two_factors(constant: f64, first: NodeId, second: NodeId) -> Slope {
    (constant, [Some(first), Some(second)])
}

/// One where the truth of `condition` is `wanted`, and zero elsewhere.
fn gate(graph: &mut Graph, condition: NodeId, wanted: bool) -> Slope {
    if wanted && matches!(graph.node(condition), Node::Binary(op, ..) if op.is_condition()) {
        return one_factor(1.0, condition);
    }
    let op = if wanted { BinaryOp::NotEqual } else { BinaryOp::Equal };
    one_factor(1.0, with_number(graph, op, condition, 0.0))
}

fn with_number(graph: &mut Graph, op: BinaryOp, a: NodeId, number: f64) -> NodeId {
    let number = graph.constant(number);
    graph.binary(op, a, number)
}

/// `ops` applied to `a` in turn.
fn pipe<const N: usize>(graph: &mut Graph, a: NodeId, ops: [UnaryOp; N]) -> NodeId {
    ops.into_iter().fold(a, |a, op| graph.unary(op, a))
}

fn square_plus_one(graph: &mut Graph, a: NodeId) -> NodeId {
    let square = graph.unary(UnaryOp::Square, a);
    with_number(graph, BinaryOp::Add, square, 1.0)
}

/// (a − 1)(a + 1), which does not cancel.
fn square_minus_one(graph: &mut Graph, a: NodeId) -> NodeId {
    let below = with_number(graph, BinaryOp::Sub, a, 1.0);
    let above = with_number(graph, BinaryOp::Add, a, 1.0);
    graph.binary(BinaryOp::Mul, below, above)
}

/// The derivative of `y = op(a)`.
fn unary_slope(graph: &mut Graph, op: UnaryOp, a: NodeId, y: NodeId) -> Slope {
    use UnaryOp::*;
    let (scale, factor) = match op {
        Sign | Floor | Ceil | Trunc | Rint | Not => return FLAT,
        Neg => return constant(-1.0),
        Recip => return two_factors(-1.0, y, y),
        Expit => return two_factors(1.0, y, pipe(graph, a, [Neg, Expit])),
        Abs => (1.0, graph.unary(Sign, a)),
        Square => (2.0, a),
        Sqrt => (0.5, graph.unary(Recip, y)),
        Cbrt => (1.0 / 3.0, pipe(graph, y, [Square, Recip])),
        Exp => (1.0, y),
        Exp2 => (LN_2, y),
        Expm1 => (1.0, graph.unary(Exp, a)),
        Log => (1.0, graph.unary(Recip, a)),
        Log2 => (LOG2_E, graph.unary(Recip, a)),
        Log10 => (LOG10_E, graph.unary(Recip, a)),
        Log1p => {
            let sum = with_number(graph, BinaryOp::Add, a, 1.0);
            (1.0, graph.unary(Recip, sum))
        }
        Sin => (1.0, graph.unary(Cos, a)),
        Cos => (-1.0, graph.unary(Sin, a)),
        Tan => (1.0, square_plus_one(graph, y)),
        Asin | Acos | Acosh => {
            let difference = square_minus_one(graph, a);
            (if op == Acos { -1.0 } else { 1.0 }, pipe(graph, difference, [Abs, Sqrt, Recip]))
        }
        Atan => {
            let sum = square_plus_one(graph, a);
            (1.0, graph.unary(Recip, sum))
        }
        Sinh => (1.0, graph.unary(Cosh, a)),
        Cosh => (1.0, graph.unary(Sinh, a)),
        Tanh => (1.0, pipe(graph, a, [Cosh, Recip, Square])),
        Asinh => {
            let root = with_number(graph, BinaryOp::Hypot, a, 1.0);
            (1.0, graph.unary(Recip, root))
        }
        Atanh => {
            let difference = square_minus_one(graph, a);
            (-1.0, graph.unary(Recip, difference))
        }
        Erf => (FRAC_2_SQRT_PI, pipe(graph, a, [Square, Neg, Exp])),
        Erfc => (-FRAC_2_SQRT_PI, pipe(graph, a, [Square, Neg, Exp])),
        Sinc => (1.0, graph.unary(SincSlope, a)),
        Special(function) => {
            (1.0, real_formula(graph, function.derivative(), &[("x", a), ("f", y)]))
        }
        SincSlope => {
            // The spherical Bessel equation: f″ = −π² f − 2 f′ / a, and f″(0) = −π² / 3.
            let sinc = graph.unary(Sinc, a);
            let first = with_number(graph, BinaryOp::Mul, sinc, PI * PI / 2.0);
            let second = graph.binary(BinaryOp::Div, y, a);
            let (sum, at_zero) =
                (graph.binary(BinaryOp::Add, first, second), graph.constant(PI * PI / 6.0));
            (-2.0, graph.select(a, sum, at_zero))
        }
    };
    one_factor(scale, factor)
}

/// The derivative of `y = op(a, b)` by `a` if `by_first`, and otherwise by `b`.
fn binary_slope(
    graph: &mut Graph,
    op: BinaryOp,
    a: NodeId,
    b: NodeId,
    y: NodeId,
    by_first: bool,
) -> Slope {
    use BinaryOp::*;
    let (own, other) = if by_first { (a, b) } else { (b, a) };
    match (op, by_first) {
        (Less | LessEqual | Greater | GreaterEqual | Equal | NotEqual | And | Or | FloorDiv, _) => {
            FLAT
        }
        (Add, _) | (Sub | Rem, true) => constant(1.0),
        (Sub, false) => constant(-1.0),
        (Rem, false) => one_factor(-1.0, graph.binary(FloorDiv, a, b)),
        (Mul | Chain, _) => one_factor(1.0, other),
        (Div, true) => one_factor(1.0, graph.unary(UnaryOp::Recip, b)),
        (Div, false) => two_factors(-1.0, y, graph.unary(UnaryOp::Recip, b)),
        (Pow, true) => two_factors(1.0, b, lower_power(graph, a, b, y)),
        (Pow, false) => two_factors(1.0, y, graph.unary(UnaryOp::Log, a)),
        (Hypot, _) => two_factors(1.0, own, graph.unary(UnaryOp::Recip, y)),
        (Atan2, _) => {
            let radius = graph.binary(Hypot, a, b);
            let inverse = graph.unary(UnaryOp::Recip, radius);
            two_factors(
                if by_first { 1.0 } else { -1.0 },
                graph.binary(Chain, other, inverse),
                inverse,
            )
        }
        (CopySign, true) => {
            one_factor(1.0, real_formula(graph, "sign(a)*sign(f)", &[("a", a), ("f", y)]))
        }
        (CopySign, false) => FLAT,
        (Family(family), _) => {
            let bound = [("v", a), ("x", b), ("f", y)];
            match if by_first { family.by_order() } else { Rate::Formula(family.derivative()) } {
                Rate::Formula(text) => one_factor(1.0, real_formula(graph, text, &bound)),
                Rate::Difference(scale) => {
                    let scale = real_formula(graph, scale, &bound);
                    difference(graph, op, a, b, scale)
                }
            }
        }
        (Part(function, part), _) => cauchy_riemann(graph, function, part, [a, b], by_first),
        (Min | Max, _) => {
            let takes_first = graph.binary(if op == Min { LessEqual } else { GreaterEqual }, a, b);
            gate(graph, takes_first, by_first)
        }
    }
}

fn real_formula(graph: &mut Graph, text: &str, bound: &[(&str, NodeId)]) -> NodeId {
    let bound: Vec<_> = bound.iter().map(|&(name, node)| (name, node.into())).collect();
    graph.built_in(text, &bound).re.node
}

/// The derivative of `op(a, b)` by `a`, as a central difference of order six.
fn difference(graph: &mut Graph, op: BinaryOp, a: NodeId, b: NodeId, scale: NodeId) -> Slope {
    /// Near ε^(1/7), with room for a function that is ten times as fast as `scale` says.
    const STEP: f64 = 1.0 / 512.0;
    let step = with_number(graph, BinaryOp::Mul, scale, STEP);
    let mut sum = graph.constant(0.0);
    for (steps, weight) in [(3.0, 1.0), (2.0, -9.0), (1.0, 45.0)] {
        let distance = with_number(graph, BinaryOp::Mul, step, steps);
        let [above, below] = [BinaryOp::Add, BinaryOp::Sub].map(|side| {
            let moved = graph.binary(side, a, distance);
            graph.binary(op, moved, b)
        });
        let change = graph.binary(BinaryOp::Sub, above, below);
        let term = with_number(graph, BinaryOp::Mul, change, weight);
        sum = graph.binary(BinaryOp::Add, sum, term);
    }
    two_factors(1.0 / 60.0, sum, graph.unary(UnaryOp::Recip, step))
}

/// The derivative of one part of f(x + iy) by x, which is that part of f′, or else by y, of i f′.
fn cauchy_riemann(
    graph: &mut Graph,
    function: Analytic,
    part: Component,
    [x, y]: [NodeId; 2],
    by_x: bool,
) -> Slope {
    let z = Quantity { im: Some(y.into()), ..x.into() };
    let bound = [("z", z), ("x", x.into()), ("y", y.into()), ("f", graph.analytic(function, z))];
    let derivative = graph.built_in(&function.derivative(), &bound);
    let (re, im) = (derivative.re.node, graph.imaginary_part(derivative).node);
    match (part, by_x) {
        (Component::Re, true) | (Component::Im, false) => one_factor(1.0, re),
        (Component::Im, true) => one_factor(1.0, im),
        (Component::Re, false) => one_factor(-1.0, im),
    }
}

/// `base ** (exponent − 1)`. Over rows it comes from `power`, since a division costs far less.
fn lower_power(graph: &mut Graph, base: NodeId, exponent: NodeId, power: NodeId) -> NodeId {
    let lowered = with_number(graph, BinaryOp::Sub, exponent, 1.0);
    if !graph.depends_on_data(base) || graph.depends_on_data(exponent) {
        return graph.binary(BinaryOp::Pow, base, lowered);
    }
    let zero = graph.constant(0.0);
    let at_zero = graph.binary(BinaryOp::Pow, zero, lowered);
    let elsewhere = graph.binary(BinaryOp::Div, power, base);
    graph.select(base, elsewhere, at_zero)
}
