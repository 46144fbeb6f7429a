//! Where the points of a difference may lie: inside the bounds always, and inside the linear
//! inequalities wherever one side allows it.

use crate::function::Domain;

/// A step may shrink to this fraction of its length in order to respect the linear inequalities.
const SHORTEST_FRACTION: f64 = 1e-2;
/// One that must cross them goes at most this share of 1 + |p| beyond: a few central intervals.
const FARTHEST_CROSSING: f64 = 2e-5;

/// How far one parameter may move down and up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Room {
    in_bounds: [f64; 2],
    in_rows: [f64; 2],
}

/// A signed step, and whether its opposite is allowed too.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Offset {
    pub length: f64,
    pub two_sided: bool,
}

impl Room {
    /// The allowed step that comes nearest to the length `h`.
    pub fn step(&self, h: f64) -> Offset {
        let [down, up] =
            if self.widest() >= SHORTEST_FRACTION * h { self.in_rows } else { self.in_bounds };
        let length = if up >= h.min(down) { h.min(up) } else { -h.min(down) };
        Offset { length, two_sided: up.min(down) >= h }
    }

    /// The longest step that respects every constraint.
    pub fn widest(&self) -> f64 {
        self.in_rows[0].max(self.in_rows[1])
    }

    /// Keeps later steps to a `share` of `offset`, where the function is undefined.
    pub fn avoid(&mut self, offset: f64, share: f64) {
        let side = usize::from(offset > 0.0);
        self.in_bounds[side] = share * offset.abs();
        self.in_rows[side] = self.in_rows[side].min(self.in_bounds[side]);
    }
}

/// A copy of the domain, and the room around one point of it.
pub(super) struct Admissible {
    lower: Vec<f64>,
    upper: Vec<f64>,
    rows: Vec<f64>,
    room: Vec<Room>,
}

impl Admissible {
    pub fn unbounded(n: usize) -> Self {
        Self {
            lower: vec![f64::NEG_INFINITY; n],
            upper: vec![f64::INFINITY; n],
            rows: Vec::new(),
            room: vec![Room::default(); n],
        }
    }

    pub fn set(&mut self, domain: Domain<'_>) {
        domain.lower.clone_into(&mut self.lower);
        domain.upper.clone_into(&mut self.upper);
        domain.rows.clone_into(&mut self.rows);
    }

    /// Widens the bounds until they hold `p`.
    pub fn include(&mut self, p: &[f64]) {
        for ((lower, upper), &p) in self.lower.iter_mut().zip(&mut self.upper).zip(p) {
            (*lower, *upper) = (lower.min(p), upper.max(p));
        }
    }

    /// Measures the room around `p`.
    pub fn centre(&mut self, p: &[f64]) {
        let n = p.len();
        for (j, room) in self.room.iter_mut().enumerate() {
            let in_bounds = [(p[j] - self.lower[j]).max(0.0), (self.upper[j] - p[j]).max(0.0)];
            *room = Room { in_bounds, in_rows: in_bounds };
        }
        let limits = self.lower[n..].iter().zip(&self.upper[n..]);
        // No step along an axis respects an equality.
        let inequalities = self.rows.chunks_exact(n.max(1)).zip(limits).filter(|(_, (l, u))| l < u);
        for (row, (lower, upper)) in inequalities {
            let value: f64 = row.iter().zip(p).map(|(a, p)| a * p).sum();
            let slack = [(value - lower).max(0.0), (upper - value).max(0.0)];
            for (room, &a) in self.room.iter_mut().zip(row).filter(|(_, a)| **a != 0.0) {
                for (side, limit) in room.in_rows.iter_mut().enumerate() {
                    *limit = limit.min(slack[side ^ usize::from(a < 0.0)] / a.abs());
                }
            }
        }
        for (room, p) in self.room.iter_mut().zip(p) {
            for (beyond, within) in room.in_bounds.iter_mut().zip(room.in_rows) {
                *beyond = beyond.min(within + FARTHEST_CROSSING * (1.0 + p.abs()));
            }
        }
    }

    /// Whether there are only bounds.
    pub fn is_box(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn room(&self, j: usize) -> Room {
        self.room[j]
    }

    /// The distance between the bounds of parameter `j`.
    pub fn width(&self, j: usize) -> f64 {
        self.upper[j] - self.lower[j]
    }

    /// The nearest value within the bounds of parameter `j`.
    pub fn clamp(&self, j: usize, value: f64) -> f64 {
        value.max(self.lower[j]).min(self.upper[j])
    }
}
