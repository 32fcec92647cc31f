//! The shapes and limits that the hash families' tests do not reach.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::float::{self, MAX_POINTS, Multiplier};
use super::{Path, Window, reference};
use crate::bits::Bits;

#[test]
fn windows_join_at_any_offset() {
    let bits = Bits::random(400, &mut ChaCha8Rng::seed_from_u64(1));
    for middle in 0..=bits.len() {
        let (head, tail) = Window::from(&bits).split_at(middle);
        let expected: Bits = bits.iter().skip(middle).chain(bits.iter().take(middle)).collect();
        assert_eq!(tail.join(head).expose(), &expected, "split at {middle}");
    }
}

#[test]
fn the_portable_path_splits_any_shape() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for _ in 0..300 {
        let (columns, rows) = (rng.random_range(1..400), rng.random_range(1..400));
        let max_points = rng.random_range(8..200);
        let long = Bits::random(columns + rows - 1, &mut rng);
        let short = Bits::random(columns, &mut rng);
        let (long, short) = (Window::from(&long), Window::from(&short));
        let product = Multiplier::new(max_points).product(long, short, rows).unwrap();
        let expected = reference::middle_product(long, short);
        assert_eq!(product, expected, "{rows} by {columns} in pieces of {max_points}");
    }
}

#[test]
fn the_largest_counts_of_the_longest_transform_round_correctly() {
    let ones = |len| Bits::from_words(vec![u64::MAX; len / 64 + 1], len);
    let (columns, rows) = (MAX_POINTS - 1001, 2000);
    let (long, short) = (ones(columns + rows - 1), ones(columns));
    let product = float::middle_product((&long).into(), (&short).into()).unwrap();
    assert_eq!(product.expose(), &ones(rows));
}

#[test]
fn a_count_that_is_not_nearly_whole_is_refused() {
    let parities = |last| float::parities([-1e-9, 3.0 - 1e-9, last].into_iter(), 3);
    assert_eq!(parities(5.0).unwrap().expose().to_string(), "011");
    for stray in [5.01, 4.5, f64::NAN, f64::INFINITY] {
        assert!(parities(stray).is_err(), "{stray}");
    }
}

/// The reference is quick when `short` has few ones, and the transforms are dense all the same.
#[test]
fn carry_less_paths_match_the_reference_at_every_truncation() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let mut lengths: Vec<usize> = (1..=130).map(|rows| 256 * rows).collect();
    lengths.extend((16..=32).map(|height| height << 16));
    lengths.extend([1 << 25, 70_000_000]);
    let mut paths = Path::testable();
    paths.retain(|path| !matches!(path, Path::Portable));
    for len in lengths {
        let long = Bits::random(len, &mut rng);
        let mut short = Bits::zeros(rng.random_range(1..=len));
        (0..30).for_each(|_| short.flip(rng.random_range(0..short.len())));
        let (long, short) = (Window::from(&long), Window::from(&short));
        let expected = reference::middle_product(long, short);
        for path in &paths {
            let product = path.middle_product(long, short).unwrap();
            assert_eq!(product, expected, "{path:?}, {len} and {} bits", short.len());
        }
    }
}
