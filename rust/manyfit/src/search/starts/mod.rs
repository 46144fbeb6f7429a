//! Where to start: candidate points that suit the bounds, the guess, the data and the model.

mod lazy;
mod random;
mod recipe;
mod rules;
mod scales;
mod spectrum;

pub use lazy::LazySampler;
pub use random::Random;
use recipe::Recipe;
use scales::DataScales;

use crate::region::Region;
use crate::sobol::Sobol;

/// The distribution of candidate starts. Candidate k is the same on every thread.
#[derive(Clone)]
pub struct StartSampler<'a> {
    region: &'a Region,
    /// NaN where there is none.
    guess: &'a [f64],
    scales: &'a DataScales<'a>,
    /// Present if the model's graph is known.
    recipe: Option<&'a Recipe<'a>>,
    /// Parameters that screening solves for, so that drawing them hardly matters.
    linear: &'a [usize],
    /// The others, less the pinned.
    nonlinear: Vec<usize>,
    /// Each parameter's coordinate of the Sobol points, the nonlinear ones first.
    coordinate: Vec<usize>,
    sobol: Option<&'a Sobol>,
    seed: u64,
}

/// A frequency with no free phase beside it, on data far from where the phase is zero, has a minimum at
/// each half turn of that phase.
pub struct Fringes {
    pub parameter: usize,
    /// The change in it that makes half a turn.
    pub spacing: f64,
    /// How many of those it takes to change the phase across the data as much.
    pub count: f64,
}

/// One thread's scratch for drawing candidates.
#[derive(Default)]
pub struct Scratch {
    sobol: Vec<f64>,
    /// The Sobol coordinates by parameter.
    quantiles: Vec<f64>,
    /// Parameters whose values are settled.
    held: Vec<bool>,
    values: Vec<f64>,
}

impl<'a> StartSampler<'a> {
    fn new(
        region: &'a Region,
        guess: &'a [f64],
        scales: &'a DataScales<'a>,
        recipe: Option<&'a Recipe<'a>>,
        linear: &'a [usize],
        sobol: Option<&'a Sobol>,
        seed: u64,
    ) -> Self {
        let is_nonlinear = |j: &usize| !linear.contains(j) && !region.is_pinned(*j);
        let (nonlinear, others): (Vec<_>, Vec<_>) = (0..region.n).partition(is_nonlinear);
        let mut coordinate = vec![0; region.n];
        nonlinear.iter().chain(&others).enumerate().for_each(|(k, &j)| coordinate[j] = k);
        Self { region, guess, scales, recipe, linear, nonlinear, coordinate, sobol, seed }
    }

    /// The sampler that the model would have if its graph were unknown.
    pub fn without_recipe(&self) -> Self {
        Self { recipe: None, ..self.clone() }
    }

    /// The number of parameters that a start must get roughly right.
    pub fn dimension(&self) -> usize {
        self.nonlinear.len()
    }

    /// The number of cycles that the data could resolve, if the model has an unknown frequency.
    pub fn cycles(&self) -> f64 {
        self.recipe.map_or(0.0, |recipe| recipe.cycles(self.scales))
    }

    /// The fringes around `p`, if the graph shows any.
    pub fn fringes(&self, p: &[f64]) -> Vec<Fringes> {
        self.recipe.map_or_else(Vec::new, |recipe| recipe.fringes(self.scales, p))
    }

    /// Whether the nonlinear parameters can be drawn well without knowing the size of `y`, apart from a `gain`.
    pub fn is_independent_of_y(&self, gain: Option<usize>) -> bool {
        let is_known = |j: usize| {
            gain == Some(j) || self.linear.contains(&j) || self.region.width(j).is_finite()
        };
        self.recipe.is_some_and(|recipe| recipe.sized_by_y().all(is_known))
    }

    /// The period of parameter `j`, if it only shifts a phase.
    pub fn period(&self, j: usize) -> Option<f64> {
        self.recipe?.period(j)
    }

    /// Writes candidate `index`: a fresh point, or `base` with one part of it drawn anew.
    /// `with_linear` says whether the linear parameters' values will be used.
    pub fn draw(
        &self,
        index: u64,
        base: Option<&[f64]>,
        with_linear: bool,
        scratch: &mut Scratch,
        p: &mut [f64],
    ) {
        let random = &mut Random::new(self.seed, index);
        self.prepare(index, random, scratch);
        if let Some(base) = base {
            p.copy_from_slice(base);
            self.release_part(random, with_linear, &mut scratch.held);
        }
        // The styles below apply to the whole candidate, since each must get all parameters right.
        let near_guess = random.chance(if base.is_some() { 0.1 } else { 0.3 });
        let by_box = random.chance(0.7);
        let logarithmic = random.chance(0.6);
        let recipe =
            self.recipe.filter(|_| random.chance(if self.scales.has_data() { 0.93 } else { 0.6 }));
        let common_size = random
            .chance(if self.scales.has_data() { 0.1 } else { 0.5 })
            .then(|| random.decades(0.0, 1.3));

        for (j, p) in p.iter_mut().enumerate() {
            if scratch.held[j] {
                continue;
            }
            let quantile = scratch.quantiles[j];
            let (value, is_settled) = if self.region.is_pinned(j) {
                (self.region.lower[j], true)
            } else if near_guess && self.guess[j].is_normal() {
                (
                    self.guess[j] * 10f64.powf((2.0 * quantile - 1.0) * random.decades(-1.5, 0.3)),
                    true,
                )
            } else if self.region.width(j).is_finite()
                && (by_box || recipe.is_none() && !self.is_wide(j))
            {
                (self.in_box(j, quantile, logarithmic), true)
            } else if let Some(period) = self.period(j) {
                ((quantile - 0.5) * period, true)
            } else if recipe.is_some_and(|recipe| recipe.decides(j)) {
                (1.0, false)
            } else if let Some(base) = base.filter(|_| random.chance(0.4)) {
                // Parameters of one kind, such as the widths of several peaks, lend each other a size.
                let donor = if random.chance(0.5) { j } else { random.below(base.len()) };
                (base[donor] * random.decades(-1.0, 1.0) * random.sign(0.15), true)
            } else if let Some(size) = common_size {
                ((2.0 * quantile - 1.0) * size, true)
            } else {
                (self.scales.draw_scale(quantile, self.linear.contains(&j), random), true)
            };
            scratch.held[j] = is_settled;
            *p = if is_settled { self.confine(j, value, quantile, random) } else { value };
        }
        if let Some(recipe) = recipe {
            recipe.apply(self, with_linear, random, scratch, p);
        }
        self.region.clamp(p);
    }

    fn prepare(&self, index: u64, random: &mut Random, scratch: &mut Scratch) {
        let n = self.region.n;
        scratch.sobol.resize(n, 0.0);
        match &self.sobol {
            Some(sobol) => sobol.point(index, &mut scratch.sobol),
            None => scratch.sobol.fill_with(|| random.unit()),
        }
        scratch.quantiles.clear();
        scratch.quantiles.extend(self.coordinate.iter().map(|&k| scratch.sobol[k]));
        scratch.held.clear();
        scratch.held.resize(n, false);
    }

    /// Holds all parameters but one or two groups, such as those of one peak.
    fn release_part(&self, random: &mut Random, with_linear: bool, held: &mut [bool]) {
        held.fill(true);
        for &j in self.linear.iter().filter(|_| with_linear) {
            held[j] = random.chance(0.5);
        }
        for _ in (0..1 + usize::from(random.chance(0.3))).filter(|_| self.dimension() > 0) {
            let first = random.below(self.dimension());
            let group =
                self.recipe.and_then(|recipe| recipe.group_of(self.nonlinear[first], random));
            // Without a graph, neighbours in the list of parameters are the best guess at a group.
            let neighbours =
                &self.nonlinear[first..self.dimension().min(first + 1 + random.below(3))];
            group.unwrap_or(neighbours).iter().for_each(|&j| held[j] = false);
        }
    }

    /// Whether the box of parameter `j` says little of its size.
    fn is_wide(&self, j: usize) -> bool {
        self.region.lower[j] <= 0.0 && self.region.upper[j] >= 0.0
    }

    /// A point of a finite box: evenly spread, or evenly in the logarithm where it spans decades.
    fn in_box(&self, j: usize, quantile: f64, logarithmic: bool) -> f64 {
        let (lower, upper) = (self.region.lower[j], self.region.upper[j]);
        let ratio = upper / lower;
        if logarithmic && ratio.is_normal() && ratio > 0.0 && !(0.02..=50.0).contains(&ratio) {
            lower * ratio.powf(quantile)
        } else {
            lower + quantile * (upper - lower)
        }
    }

    /// Brings `value` inside the bounds of parameter `j`, keeping its size if that can be done.
    fn confine(&self, j: usize, value: f64, quantile: f64, random: &mut Random) -> f64 {
        let (lower, upper) = (self.region.lower[j], self.region.upper[j]);
        let value = if value.is_finite() { value } else { random.decades(-3.0, 3.0) };
        if let Some(inside) =
            [value, -value].into_iter().find(|value| (lower..=upper).contains(value))
        {
            inside
        } else if self.region.width(j).is_finite() {
            self.in_box(j, quantile, random.chance(0.5))
        } else {
            // The bound is farther from zero than the value, and so sets the size.
            let bound = if lower.is_finite() { lower } else { upper };
            bound * (1.0 + random.decades(-2.0, 1.5))
        }
    }
}
