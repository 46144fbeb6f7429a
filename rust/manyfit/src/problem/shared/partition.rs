//! Divides a problem's parameters and constraints between the joint solve and each curve's own.

use super::Part;
use crate::error::{Error, check_interval};
use crate::problem::Setting;
use crate::region::Region;

/// Which parameters are shared, and which constraints concern them alone.
pub struct Partition {
    /// In the order given.
    pub shared: Vec<usize>,
    pub own: Vec<usize>,
    /// The nonlinear constraints that no own parameter changes.
    pub shared_constraints: Vec<usize>,
    /// A point at which to evaluate those.
    pub reference: Vec<f64>,
}

impl Partition {
    pub fn new(parts: &[Part<'_, '_>], names: &[&str]) -> Result<Self, Error> {
        let part = parts.first().ok_or_else(|| Error::Degenerate("there are no curves".into()))?;
        let shape = |region: &Region| (region.n, region.n_linear(), region.total());
        for other in parts {
            other.problem.check_shapes(other.curves)?;
            if shape(&other.problem.setting.region) != shape(&part.problem.setting.region) {
                return Err(Error::Degenerate("the curves differ in their constraints".into()));
            }
        }
        let shared = names.iter().map(|name| part.problem.index_of(name));
        let shared = shared.collect::<Result<Vec<_>, _>>()?;
        if shared.is_empty() {
            return Err(Error::Degenerate("no parameter is named as shared".into()));
        }
        if let Some(k) = (0..names.len()).find(|&k| names[..k].contains(&names[k])) {
            return Err(Error::Degenerate(format!("{:?} is named twice as shared", names[k])));
        }
        let own = (0..part.problem.names().len()).filter(|j| !shared.contains(j)).collect();
        Ok(Self { shared, own, shared_constraints: Vec::new(), reference: Vec::new() })
    }

    /// The shared entries of `p`.
    pub fn shared_of(&self, p: &[f64]) -> Vec<f64> {
        self.shared.iter().map(|&j| p[j]).collect()
    }

    /// Writes them.
    pub fn impose(&self, shared: &[f64], p: &mut [f64]) {
        self.shared.iter().zip(shared).for_each(|(&j, &value)| p[j] = value);
    }

    /// The limits of a curve's own solve: without the constraints that the joint solve keeps.
    pub fn own_region(&self, whole: &Region) -> Region {
        let (n, first) = (whole.n, whole.first_nonlinear());
        let mut region = Region::unbounded(n);
        for (row, index) in whole.rows.chunks_exact(n).zip(n..) {
            if self.own.iter().any(|&j| row[j] != 0.0) {
                region.rows.extend(row);
                region.lower.push(whole.lower[index]);
                region.upper.push(whole.upper[index]);
            }
        }
        // One function gives all nonlinear constraints, so those that are not wanted lose their limits.
        for i in (0..whole.n_nonlinear()).filter(|_| self.has_own_constraints(whole)) {
            let is_shared = self.shared_constraints.contains(&i);
            region.lower.push(if is_shared { f64::NEG_INFINITY } else { whole.lower[first + i] });
            region.upper.push(if is_shared { f64::INFINITY } else { whole.upper[first + i] });
        }
        region
    }

    /// Whether any nonlinear constraint involves an own parameter.
    pub fn has_own_constraints(&self, whole: &Region) -> bool {
        self.shared_constraints.len() < whole.n_nonlinear()
    }

    /// The problem in the shared parameters, given each curve's guess and bounds.
    pub fn reduce<'a>(
        &self,
        whole: &Setting<'_>,
        curves: impl Iterator<Item = (&'a [f64], &'a [f64], &'a [f64])>,
    ) -> Result<Setting<'static>, Error> {
        let (n, count, limits) = (whole.region.n, self.shared.len(), &whole.region);
        let (mut region, mut guess) = (Region::unbounded(count), vec![f64::NAN; count]);
        let mut rooms = vec![(f64::NEG_INFINITY, f64::INFINITY); limits.n_linear()];
        for (own_guess, lower, upper) in curves {
            for (k, &j) in self.shared.iter().enumerate() {
                region.lower[k] = region.lower[k].max(lower[j]);
                region.upper[k] = region.upper[k].min(upper[j]);
                guess[k] = if guess[k].is_nan() { own_guess[j] } else { guess[k] };
            }
            for ((row, index), room) in limits.rows.chunks_exact(n).zip(n..).zip(&mut rooms) {
                let (least, most) = self.own_range(row, lower, upper);
                room.0 = room.0.max(limits.lower[index] - most);
                room.1 = room.1.min(limits.upper[index] - least);
            }
        }
        let names: Vec<_> = self.shared.iter().map(|&j| whole.names[j].clone()).collect();
        for (k, name) in names.iter().enumerate() {
            let what = format!("the shared parameter {name}, for all curves at once,");
            check_interval(&what, region.lower[k], region.upper[k])?;
        }

        // A row that mixes both kinds limits its shared part too, once the own part meets its bounds.
        let mut labels = Vec::new();
        for ((row, label), (lower, upper)) in
            limits.rows.chunks_exact(n).zip(&whole.labels).zip(rooms)
        {
            let is_shared = self.own.iter().all(|&j| row[j] == 0.0);
            let row = self.shared_of(row);
            let is_limited = lower <= upper && (lower.is_finite() || upper.is_finite());
            if is_shared || is_limited && row.iter().any(|&entry| entry != 0.0) {
                region.rows.extend(row);
                region.lower.push(lower);
                region.upper.push(upper);
                labels.push(label.clone());
            }
        }
        for index in self.shared_constraints.iter().map(|i| limits.first_nonlinear() + i) {
            region.lower.push(limits.lower[index]);
            region.upper.push(limits.upper[index]);
            labels.push(whole.labels[index - n].clone());
        }
        Ok(Setting { region, labels, guess, loss: whole.loss, ..Setting::new(names) })
    }

    /// The range of the own part of a linear `row`, within these bounds.
    fn own_range(&self, row: &[f64], lower: &[f64], upper: &[f64]) -> (f64, f64) {
        let terms = self.own.iter().filter(|&&j| row[j] != 0.0);
        let ends = terms.map(|&j| (row[j] * lower[j], row[j] * upper[j]));
        ends.fold((0.0, 0.0), |(least, most), (a, b)| (least + a.min(b), most + a.max(b)))
    }
}
