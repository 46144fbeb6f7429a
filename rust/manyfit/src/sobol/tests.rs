use super::*;

fn point(sobol: &Sobol, index: u64) -> Vec<f64> {
    let mut out = vec![f64::NAN; sobol.dimensions()];
    sobol.point(index, &mut out);
    out
}

#[test]
fn gives_the_points_that_nag_publishes() {
    let published = [0.7197, 0.5967, 0.0186, 0.1768, 0.7803, 0.4072, 0.5459, 0.3994];
    for (x, expected) in point(&Sobol::new(8).unwrap(), 1001).iter().zip(published) {
        assert!((x - expected).abs() <= 5e-5, "{x} is not {expected}");
    }
    assert_eq!(point(&Sobol::new(2).unwrap(), 101), [0.9140625, 0.7578125]);
}

#[test]
fn equals_scipy_in_every_dimension() {
    // Σ (d + 1) 2³⁰ x[d] over points of `scipy.stats.qmc.Sobol(1111, scramble=False)`.
    let checksums: [(u64, u64); 5] = [
        (1, 331633752276992),
        (1000, 332048000614400),
        (12345, 326306472525824),
        (70001, 336069534908416),
        (300007, 336848352976896),
    ];
    let sobol = Sobol::new(1111).unwrap();
    for (index, expected) in checksums {
        let digits = point(&sobol, index).into_iter().map(|x| (x * f64::from(1 << 30)) as u64);
        assert_eq!(digits.zip(1..).map(|(x, d)| x * d).sum::<u64>(), expected);
    }
}

#[test]
fn scrambling_keeps_one_point_in_each_cell() {
    let sobol = Sobol::new(40).unwrap().scrambled(7);
    let points: Vec<_> = (256..512).map(|index| point(&sobol, index)).collect();
    let occupied = |cell: &dyn Fn(&[f64]) -> u32| {
        points.iter().map(|x| cell(x)).collect::<std::collections::HashSet<_>>().len()
    };
    for d in 0..40 {
        assert_eq!(occupied(&|x| (x[d] * 256.0) as u32), 256);
    }
    assert_eq!(occupied(&|x| 16 * (x[0] * 16.0) as u32 + (x[1] * 16.0) as u32), 256);
}

#[test]
fn seeds_move_a_point_uniformly_and_each_coordinate_on_its_own() {
    let mut counts = [0; 16];
    for seed in 0..4096 {
        let x = point(&Sobol::new(2).unwrap().scrambled(seed), 0);
        counts[4 * (x[0] * 4.0) as usize + (x[1] * 4.0) as usize] += 1;
    }
    // 256 are expected, with a standard deviation under 16.
    assert!(counts.iter().all(|count| (192..320).contains(count)), "{counts:?}");
}

#[test]
fn scrambled_coordinates_avoid_both_ends() {
    assert!(cell_centre(0) > 0.0 && cell_centre(u64::MAX) < 1.0);
}

#[test]
fn every_index_is_valid() {
    assert!(point(&Sobol::new(5).unwrap(), u64::MAX).iter().all(|x| (0.0..1.0).contains(x)));
}

#[test]
fn refuses_more_dimensions_than_it_has() {
    let error = Sobol::new(1112).unwrap_err().to_string();
    assert!(error.contains("1112") && error.contains("1111"), "{error}");
    assert!(point(&Sobol::new(0).unwrap(), 3).is_empty());
}
