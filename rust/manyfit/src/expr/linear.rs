//! Finds the parameters that enter a formula linearly.

use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};

impl Graph {
    /// A large set of the `n` parameters in which all `roots` are jointly affine, ascending.
    ///
    /// Of two parameters that multiply each other, it prefers the one that excludes fewer others,
    /// and then the one that scales more of the formula.
    pub fn linear_parameters(&self, roots: &[NodeId], n: usize) -> Vec<usize> {
        let uses = self.uses(roots);
        let candidates = self.affine_nodes(&uses, n);
        let conflicts = self.conflicts(&candidates, &uses);

        let mut order: Vec<usize> =
            (0..candidates.len()).filter(|&c| !conflicts.has(c, c)).collect();
        let eligible = order.clone();
        order.sort_by_cached_key(|&c| {
            let (k, id) = candidates[c];
            let rivals = eligible.iter().filter(|&&other| conflicts.joins(c, other)).count();
            (rivals, std::cmp::Reverse(uses[id.index()]), k)
        });
        let mut chosen: Vec<usize> = Vec::new();
        for c in order {
            if !chosen.iter().any(|&other| conflicts.joins(c, other)) {
                chosen.push(c);
            }
        }
        let mut linear: Vec<usize> = chosen.into_iter().map(|c| candidates[c].0).collect();
        linear.sort_unstable();
        linear
    }

    /// Those of the `n` parameters in which all `roots` are affine, when the others are held.
    pub fn affine_parameters(&self, roots: &[NodeId], n: usize) -> Vec<usize> {
        let uses = self.uses(roots);
        let candidates = self.affine_nodes(&uses, n);
        let conflicts = self.conflicts(&candidates, &uses);
        (0..candidates.len()).filter(|&c| !conflicts.has(c, c)).map(|c| candidates[c].0).collect()
    }

    /// The parameters that pass only through sums and products, with their nodes. One that does not
    /// occur has a zero column: there is nothing to solve for.
    fn affine_nodes(&self, uses: &[Use], n: usize) -> Vec<(usize, NodeId)> {
        let candidate = |id: NodeId| match (self.node(id), uses[id.index()]) {
            (Node::Param(k), Use::Affine { .. }) if k < n => Some((k, id)),
            _ => None,
        };
        self.ids().filter_map(candidate).collect()
    }

    /// The `n` coefficients and the constant of a data-free node that is affine in all parameters.
    pub fn affine(&self, id: NodeId, n: usize) -> Option<(Vec<f64>, f64)> {
        let mut coefficients = vec![0.0; n];
        let mut constant = 0.0;
        let mut weights: Vec<Option<f64>> = vec![None; id.index() + 1];
        weights[id.index()] = Some(1.0);
        for id in self.ids().take(weights.len()).rev() {
            let Some(weight) = weights[id.index()] else {
                continue;
            };
            let mut pass =
                |to: NodeId, share: f64| *weights[to.index()].get_or_insert(0.0) += share;
            match self.node(id) {
                Node::Const(value) => constant += weight * value,
                Node::Param(k) => *coefficients.get_mut(k)? += weight,
                Node::Unary(UnaryOp::Neg, a) => pass(a, -weight),
                Node::Binary(op @ (BinaryOp::Add | BinaryOp::Sub), a, b) => {
                    pass(a, weight);
                    pass(b, op.apply(0.0, weight));
                }
                Node::Binary(BinaryOp::Mul, a, b) => match self.as_constant(a) {
                    Some(factor) => pass(b, weight * factor),
                    None => pass(a, weight * self.as_constant(b)?),
                },
                Node::Binary(BinaryOp::Div, a, b) => pass(a, weight / self.as_constant(b)?),
                _ => return None,
            }
        }
        let finite = constant.is_finite() && coefficients.iter().all(|c| c.is_finite());
        finite.then_some((coefficients, constant))
    }

    /// How each node reaches `roots`.
    fn uses(&self, roots: &[NodeId]) -> Vec<Use> {
        let mut uses = vec![Use::None; self.len()];
        for root in roots {
            uses[root.index()] = Use::Affine { directness: 0 };
        }
        for id in self.ids().rev() {
            let own = uses[id.index()];
            let mut pass = |to: NodeId, how: Use| uses[to.index()] = uses[to.index()].max(how);
            let Use::Affine { directness } = own else {
                self.node(id).operands().for_each(|operand| pass(operand, own));
                continue;
            };
            let as_term = Use::Affine { directness: directness - 1 };
            let passed = match self.node(id) {
                Node::Unary(UnaryOp::Neg, _) | Node::Binary(BinaryOp::Mul, ..) => [own; 3],
                Node::Binary(BinaryOp::Add | BinaryOp::Sub, ..) => [as_term; 3],
                Node::Binary(BinaryOp::Div, ..) => [own, Use::Nonlinear, Use::None],
                Node::Select(..) => [Use::Nonlinear, as_term, as_term],
                _ => [Use::Nonlinear; 3],
            };
            self.node(id).operands().zip(passed).for_each(|(operand, how)| pass(operand, how));
        }
        uses
    }

    /// Which candidates meet on opposite sides of a product.
    fn conflicts(&self, candidates: &[(usize, NodeId)], uses: &[Use]) -> BitMatrix {
        let mut under = BitMatrix::new(self.len(), candidates.len());
        for (c, (_, id)) in candidates.iter().enumerate() {
            under.row_mut(id.index())[c / 64] |= 1 << (c % 64);
        }
        let mut conflicts = BitMatrix::new(candidates.len(), candidates.len());
        for id in self.ids().filter(|id| matches!(uses[id.index()], Use::Affine { .. })) {
            for operand in self.node(id).operands() {
                for word in 0..under.words {
                    under.row_mut(id.index())[word] |= under.row(operand.index())[word];
                }
            }
            if let Node::Binary(BinaryOp::Mul, a, b) = self.node(id) {
                // Going through the smaller side keeps a long product quick.
                let (a, b) = (a.index(), b.index());
                let (few, many) = if under.count(a) <= under.count(b) { (a, b) } else { (b, a) };
                for c in under.members(few) {
                    let rivals = under.row(many);
                    conflicts.row_mut(c).iter_mut().zip(rivals).for_each(|(all, new)| *all |= new);
                }
            }
        }
        conflicts
    }
}

/// How a node reaches the roots. Over several paths, the greatest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Use {
    None,
    /// Through sums and products alone. `directness` is minus the number of sums on the way.
    Affine {
        directness: i32,
    },
    Nonlinear,
}

struct BitMatrix {
    bits: Vec<u64>,
    words: usize,
}

impl BitMatrix {
    fn new(rows: usize, columns: usize) -> Self {
        let words = columns.div_ceil(64);
        Self { bits: vec![0; rows * words], words }
    }

    fn row(&self, i: usize) -> &[u64] {
        &self.bits[i * self.words..][..self.words]
    }

    fn row_mut(&mut self, i: usize) -> &mut [u64] {
        &mut self.bits[i * self.words..][..self.words]
    }

    fn has(&self, i: usize, j: usize) -> bool {
        self.row(i)[j / 64] >> (j % 64) & 1 != 0
    }

    fn count(&self, i: usize) -> u32 {
        self.row(i).iter().map(|word| word.count_ones()).sum()
    }

    fn members(&self, i: usize) -> impl Iterator<Item = usize> {
        let words = (0..self.words).filter(move |&word| self.row(i)[word] != 0);
        words.flat_map(|word| 64 * word..64 * (word + 1)).filter(move |&j| self.has(i, j))
    }

    fn joins(&self, i: usize, j: usize) -> bool {
        self.has(i, j) || self.has(j, i)
    }
}
