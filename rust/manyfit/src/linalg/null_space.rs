//! The directions that some constraints leave free.

use super::{add_outer, combine, dot, multiply, norm};

/// An orthonormal basis of the null space of some normals, narrowed by one reflection for each.
pub struct NullSpace {
    n: usize,
    /// By rows. The first `rank` are used up.
    basis: Vec<f64>,
    rank: usize,
    normal: Vec<f64>,
    coordinates: Vec<f64>,
}

impl NullSpace {
    /// A normal with less than this share of its length in the null space depends on the others.
    const INDEPENDENT: f64 = 1e-10;

    /// All of ℝⁿ.
    pub fn new(n: usize) -> Self {
        let (normal, coordinates) = (vec![0.0; n], vec![0.0; n]);
        let mut space = Self { n, basis: vec![0.0; n * n], rank: 0, normal, coordinates };
        space.clear();
        space
    }

    /// Forgets all normals.
    pub fn clear(&mut self) {
        self.rank = 0;
        self.basis.fill(0.0);
        self.basis.iter_mut().step_by(self.n + 1).for_each(|entry| *entry = 1.0);
    }

    /// Adds the normal that `write` puts in a zeroed vector. Returns its length in the null space so far.
    pub fn exclude(&mut self, write: impl FnOnce(&mut [f64])) -> f64 {
        let (n, normal) = (self.n, &mut self.normal);
        normal.fill(0.0);
        write(normal);
        let (rows, v) = (&mut self.basis[self.rank * n..], &mut self.coordinates[self.rank..]);
        multiply(n, rows, n, normal, v);
        let length = norm(v);
        if length > Self::INDEPENDENT * norm(normal) {
            // Pivoting keeps a row that the normal does not touch exactly as it is.
            let pivot = (0..v.len()).fold(0, |k, i| if v[i].abs() > v[k].abs() { i } else { k });
            v.swap(0, pivot);
            (0..n).for_each(|j| rows.swap(j, pivot * n + j));
            v[0] += length.copysign(v[0]);
            normal.fill(0.0);
            combine(n, v, rows, n, normal);
            let factor = -2.0 / dot(v, v);
            add_outer(n, v.iter().map(|v| factor * v), normal, rows);
            self.rank += 1;
        }
        length
    }

    /// The vectors orthogonal to all normals, one a row.
    pub fn basis(&self) -> &[f64] {
        &self.basis[self.rank * self.n..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_basis_is_orthonormal_and_ignores_a_dependent_normal() {
        let normals = [[1.0, 2.0, 0.0, -1.0], [0.0, 0.0, 3.0, 0.0], [2.0, 4.0, 1.0, -2.0]];
        let mut space = NullSpace::new(4);
        for normal in &normals {
            space.exclude(|out| out.copy_from_slice(normal));
        }
        let basis: Vec<_> = space.basis().chunks(4).collect();
        assert_eq!(basis.len(), 2);
        for (i, z) in basis.iter().enumerate() {
            assert!(normals.iter().all(|normal| dot(normal, z).abs() < 1e-14));
            assert!((0..2).all(|k| (dot(z, basis[k]) - f64::from(i == k)).abs() < 1e-14));
        }
    }
}
