//! A curve's sampler, which is built only if a start has to be drawn.

use std::cell::OnceCell;

use super::{DataScales, Recipe, StartSampler};
use crate::objective::Task;
use crate::region::Region;
use crate::search::Hints;
use crate::sobol::Sobol;

pub struct LazySampler<'a> {
    region: &'a Region,
    linear: &'a [usize],
    y: &'a [f64],
    hints: Hints<'a>,
    seed: u64,
    parts: OnceCell<(Option<Recipe<'a>>, DataScales<'a>, Option<Sobol>)>,
}

impl<'a> LazySampler<'a> {
    pub fn new<'t: 'a>(task: &Task<'t>, hints: Hints<'a>, seed: u64) -> Self {
        Self {
            region: task.region,
            linear: task.linear,
            y: task.y,
            hints,
            seed,
            parts: OnceCell::new(),
        }
    }

    /// Lends the sampler to `work`. It places features where the `landmarks` stand out, or else the data.
    pub fn with<T>(
        &self,
        landmarks: Option<&[f64]>,
        work: impl FnOnce(&StartSampler<'_>) -> T,
    ) -> T {
        let Self { region, linear, y, hints, seed, .. } = *self;
        let (recipe, scales, sobol) = self.parts.get_or_init(|| {
            let recipe =
                hints.graph.map(|(graph, roots)| Recipe::new(graph, roots, region, linear));
            let periodic = recipe.as_ref().and_then(Recipe::periodic_column);
            let scales = DataScales::new(hints.columns, y, hints.weights, periodic);
            (recipe, scales, Sobol::new(region.n).ok().map(|sobol| sobol.scrambled(seed)))
        });
        let shifted = landmarks.map(|landmarks| scales.with_y(landmarks));
        let scales = shifted.as_ref().unwrap_or(scales);
        work(&StartSampler::new(
            region,
            hints.guess,
            scales,
            recipe.as_ref(),
            linear,
            sobol.as_ref(),
            seed,
        ))
    }
}
