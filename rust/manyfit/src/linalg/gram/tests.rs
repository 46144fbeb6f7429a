//! The Gram matrix against the plain product.

use super::*;
use crate::testing::Random;

/// Adds `columns` in blocks of `lens` rows. NaNs lie around each column, to expose a stray read.
fn accumulate(gram: &mut Gram, columns: &[Vec<f64>], lens: &[usize]) -> Vec<f64> {
    gram.clear(columns.len() - 1);
    let mut start = 0;
    for &len in lens {
        let (mut storage, mut offsets) = (vec![f64::NAN], vec![0; columns.len()]);
        for (column, offset) in columns.iter().zip(&mut offsets).rev() {
            *offset = storage.len();
            storage.extend(&column[start..start + len]);
            storage.push(f64::NAN);
        }
        gram.add(Block { storage: &storage, offsets: &offsets, len });
        start += len;
    }
    let mut out = vec![f64::NAN; columns.len().pow(2)];
    gram.finish(&mut out);
    out
}

fn product(columns: &[Vec<f64>]) -> Vec<f64> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    columns.iter().flat_map(|a| columns.iter().map(move |b| dot(a, b))).collect()
}

/// Small whole numbers, whose sums are exact in any order.
fn whole_columns(random: &mut Random, count: usize, rows: usize) -> Vec<Vec<f64>> {
    (0..count).map(|_| (0..rows).map(|_| random.between(1.0, 999.0).round()).collect()).collect()
}

fn on_each_path(max_width: usize) -> impl Iterator<Item = Gram> {
    Path::available().map(move |path| Gram { path, ..Gram::new(max_width) })
}

#[test]
fn every_width_and_split_gives_the_plain_product() {
    let mut random = Random(1);
    let splits: [&[usize]; 7] =
        [&[], &[0], &[1], &[7, 0, 8, 9], &[0, 32, 3], &[STRETCH], &[STRETCH + 5, 2]];
    // One matrix serves every width, so each use must forget the last.
    let mut reused: Vec<Gram> = on_each_path(MOST_COLUMNS_BY_LANE + 3).collect();
    for width in (0..=17).chain(MOST_COLUMNS_BY_LANE - 1..MOST_COLUMNS_BY_LANE + 2).chain([4]) {
        for lens in splits {
            let columns = whole_columns(&mut random, width + 1, lens.iter().sum());
            let expected = product(&columns);
            let mut fresh: Vec<Gram> = on_each_path(width).collect();
            for gram in fresh.iter_mut().chain(&mut reused) {
                let found = accumulate(gram, &columns, lens);
                assert!(found == expected, "{:?}, width {width}, blocks {lens:?}", gram.path);
            }
        }
    }
}

#[test]
fn columns_of_any_scale_keep_their_precision() {
    let mut random = Random(2);
    let scales = [1e-140, 1.0, 0.0, 1e140, 1e-70];
    let columns = scales.map(|scale| (0..300).map(|_| scale * random.between(-1.0, 1.0)).collect());
    let expected = product(&columns);
    for mut gram in on_each_path(4) {
        for (k, found) in accumulate(&mut gram, &columns, &[171, 129]).into_iter().enumerate() {
            let tolerance = 1e-12 * scales[k / 5] * scales[k % 5];
            assert!((found - expected[k]).abs() <= tolerance, "{:?}, entry {k}", gram.path);
        }
    }
}

#[test]
fn a_nan_reaches_its_own_row_and_column_only() {
    let mut columns = whole_columns(&mut Random(3), 7, 21);
    columns[2][20] = f64::NAN;
    for mut gram in on_each_path(6) {
        for (k, found) in accumulate(&mut gram, &columns, &[21]).into_iter().enumerate() {
            assert_eq!(found.is_nan(), k / 7 == 2 || k % 7 == 2, "{:?}, entry {k}", gram.path);
        }
    }
}
