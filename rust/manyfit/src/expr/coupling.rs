//! Which second derivatives of a model can be other than zero.

use super::graph::{Graph, Node, NodeId};

impl Graph {
    /// For each parameter, in ascending order, those on which its derivative depends, or whose
    /// derivatives depend on it. `gradient` has one node for each parameter.
    pub fn couplings(&self, gradient: &[NodeId]) -> Vec<Vec<usize>> {
        let (n, words) = (gradient.len(), gradient.len().div_ceil(64));
        let mut under = vec![0u64; self.len() * words];
        for id in self.ids().filter(|&id| self.depends_on_params(id)) {
            let own = id.index() * words;
            match self.node(id) {
                Node::Param(j) if j < n => under[own + j / 64] |= 1 << (j % 64),
                node => {
                    for operand in node.operands() {
                        (0..words)
                            .for_each(|k| under[own + k] |= under[operand.index() * words + k]);
                    }
                }
            }
        }
        let depends =
            |i: usize, j: usize| under[gradient[i].index() * words + j / 64] >> (j % 64) & 1 == 1;
        (0..n).map(|j| (0..n).filter(|&i| depends(i, j) || depends(j, i)).collect()).collect()
    }
}
