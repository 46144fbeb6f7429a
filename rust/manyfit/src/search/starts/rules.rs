//! Draws a start by following a recipe: what each rule asks, as a random factor.

use std::f64::consts::{PI, TAU};

use super::random::{Random, decades};
use super::recipe::{Equation, Recipe, Rule};
use super::{DataScales, Fringes, Scratch, StartSampler};
use crate::expr::{Graph, Node, NodeId};

impl Recipe<'_> {
    /// Scales the parameters that are not held, which start at one.
    pub(super) fn apply(
        &self,
        sampler: &StartSampler<'_>,
        with_linear: bool,
        random: &mut Random,
        scratch: &mut Scratch,
        p: &mut [f64],
    ) {
        scratch.values.resize(self.graph.len(), 0.0);
        let count = if with_linear { self.steps.len() } else { self.nonlinear_steps };
        for (k, step) in self.steps[..count].iter().enumerate() {
            if !scratch.held[step.pivot] {
                let mut draw = Draw {
                    graph: self.graph,
                    scales: sampler.scales,
                    step,
                    p,
                    values: &mut scratch.values,
                    random,
                };
                let factor = draw.factor(scratch.quantiles[step.pivot]);
                let flips = factor < 0.0 && step.can_flip();
                for &(j, power) in
                    step.direction.iter().filter(|(j, _)| !scratch.held[*j] && factor.is_normal())
                {
                    let size = if power == 1.0 { factor.abs() } else { factor.abs().powf(power) };
                    p[j] *= if flips && power % 2.0 != 0.0 { -size } else { size };
                }
            }
            for &(j, _) in step.direction.iter().filter(|(j, _)| self.last_step[*j] == Some(k)) {
                p[j] = sampler.confine(j, p[j], scratch.quantiles[j], random);
            }
        }
    }

    /// The fringes around `p`.
    pub(super) fn fringes(&self, scales: &DataScales<'_>, p: &[f64]) -> Vec<Fringes> {
        const NUDGE: f64 = 1e-6;
        let values = &mut vec![0.0; self.graph.len()];
        let fringes = |step: &Equation| {
            let (Rule::Phase, &[parameter]) = (step.rule, &step.group[..]) else { return None };
            let mut extent = |p: &[f64]| {
                let random = &mut Random::new(0, 0);
                Draw { graph: self.graph, scales, step, p, values, random }.extent(step.node)
            };
            let mut nudged = p.to_vec();
            nudged[parameter] *= 1.0 + NUDGE;
            let (before, after) = (extent(p), extent(&nudged));
            let (low, high) = (after.0 - before.0, after.1 - before.1);
            let shift = 0.5 * (low + high).abs();
            let (spacing, count) = (PI * NUDGE * p[parameter] / shift, shift / (high - low).abs());
            (spacing.is_normal() && count.is_finite()).then_some(Fringes {
                parameter,
                spacing,
                count,
            })
        };
        self.steps.iter().filter_map(fringes).collect()
    }
}

impl Equation {
    /// Whether the quantity can change sign, as it cannot if it is a square.
    fn can_flip(&self) -> bool {
        self.direction.iter().all(|(_, power)| power.fract() == 0.0)
    }
}

/// One step being drawn.
struct Draw<'a> {
    graph: &'a Graph,
    scales: &'a DataScales<'a>,
    step: &'a Equation,
    p: &'a [f64],
    values: &'a mut [f64],
    random: &'a mut Random,
}

impl Draw<'_> {
    /// The factor by which to multiply the step's quantity. `quantile` makes the main choice.
    fn factor(&mut self, quantile: f64) -> f64 {
        let (node, has_data) = (self.step.node, !self.step.columns.is_empty());
        let row = self.random.below(self.rows());
        match self.step.rule {
            Rule::Term { other, sign, is_pole } => self.term(other, sign, is_pole, quantile),
            Rule::Argument if !has_data => {
                let size = if self.random.chance(0.5) {
                    decades(-1.0, 0.7, quantile)
                } else {
                    25.0 * quantile
                };
                self.random.sign(0.5) * size / self.at(node, 0)
            }
            // Either the function turns near some row, or it turns so many times across all.
            Rule::Argument if self.random.chance(0.4) => {
                self.random.sign(0.25) * decades(-0.5, 0.7, quantile) / self.at(node, row).abs()
            }
            Rule::Argument => {
                let sharpest = (self.cycles().log10() + 0.3).max(1.5) * self.step.order;
                self.random.sign(0.25) * decades(-0.7, sharpest, quantile) / self.spread(node)
            }
            Rule::Phase if !has_data => TAU * (quantile - 0.5) / self.at(node, 0),
            Rule::Phase => {
                let most = self.cycles();
                let cycles = if let Some(tone) = self.scales.draw_tone(self.random) {
                    tone
                } else if self.random.chance(0.6) {
                    quantile * most
                } else {
                    decades(-0.7, most.log10(), quantile)
                };
                TAU * cycles / self.spread(node)
            }
            Rule::Fraction => {
                let (low, high) = self.extent(node);
                self.random.sign(0.3) * quantile / low.abs().max(high.abs())
            }
            Rule::Ratio => decades(-1.0, 1.0, quantile) / self.at(node, row),
            Rule::Exponent => {
                self.random.sign(0.35) * decades(-0.8, 0.8, quantile) / self.at(node, row).abs()
            }
            Rule::Base { exponent } => {
                (self.random.sign(0.5) * decades(-0.7, 1.5, quantile) / self.spread(exponent)).exp()
                    / self.at(node, row)
            }
            Rule::Output => match self.scales.peak {
                Some((row, y)) => {
                    let (there, (low, high)) =
                        (self.at(node, row.min(self.rows() - 1)), self.extent(node));
                    (y / there.abs().max(low.abs()).max(high.abs()))
                        * there.signum()
                        * decades(-0.3, 0.3, quantile)
                }
                None => self.random.sign(0.3) * decades(-2.0, 2.0, quantile),
            },
        }
    }

    /// The factor for `other`, relative to the step's node, in the sum node + sign · other.
    fn term(&mut self, other: NodeId, sign: f64, is_pole: bool, quantile: f64) -> f64 {
        let (node, rows) = (self.step.node, self.rows());
        let row = self.scales.landmark(rows, quantile, self.random);
        let (value, offset) = (self.at(node, row), sign * self.values[other.index()]);
        if self.step.columns.is_empty() || self.graph.depends_on_data(other) {
            let size = if rows == 1 {
                decades(-1.3, 1.3, quantile)
            } else {
                self.random.decades(-1.5, 1.5)
            };
            return self.random.sign(0.4) * size * (value / offset).abs();
        }

        // A constant added to a variable: it marks a place among the data, or one beyond them, or
        // it is a size, as a width or a half-saturation constant is.
        let cancels = if self.step.can_flip() {
            self.random.chance(if is_pole { 0.45 } else { 0.92 })
        } else {
            value * offset < 0.0
        };
        let wanted = if !cancels {
            value * self.random.decades(-1.5 * self.step.order, 1.0)
        } else if self.random.chance(if is_pole { 0.35 } else { 0.88 }) {
            -(value + self.random.unit() * (self.at(node, (row + 1).min(rows - 1)) - value))
        } else {
            let (low, high) = self.extent(node);
            let distance = (high - low) * self.random.decades(-2.0, 0.7);
            -if self.random.chance(0.5) { low - distance } else { high + distance }
        };
        wanted / offset
    }

    fn rows(&self) -> usize {
        self.step.columns.first().map_or(1, |&k| self.scales.columns[k].values.len())
    }

    fn cycles(&self) -> f64 {
        self.step.columns.iter().map(|&k| self.scales.columns[k].cycles).fold(1.0, f64::max)
    }

    /// Evaluates the step's nodes at one row, and returns the value of `node`.
    fn at(&mut self, node: NodeId, row: usize) -> f64 {
        for &id in &self.step.cone {
            let value = |id: NodeId| self.values[id.index()];
            self.values[id.index()] = match self.graph.node(id) {
                Node::Param(j) => self.p[j],
                Node::Data(k) => self.scales.columns[k].values[row],
                _ => self.graph.apply(id, value),
            };
        }
        self.values[node.index()]
    }

    /// The least and greatest finite values of `node` at the ends of the data and at a row between.
    fn extent(&mut self, node: NodeId) -> (f64, f64) {
        let (step, scales, inner) = (self.step, self.scales, self.random.below(self.rows()));
        let ends = step.columns.iter().take(3).flat_map(|&k| scales.columns[k].ends);
        let values =
            ends.chain([inner]).map(|row| self.at(node, row)).filter(|value| value.is_finite());
        values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
            (low.min(value), high.max(value))
        })
    }

    fn spread(&mut self, node: NodeId) -> f64 {
        let (low, high) = self.extent(node);
        if high > low { high - low } else { high.abs() }
    }
}
