//! The shapes and limits that the hash families' tests do not reach.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{BitRange, Path, reference};
use crate::bits::Bits;

#[test]
fn windows_join_at_any_offset() {
    let bits = Bits::random(400, &mut ChaCha8Rng::seed_from_u64(1));
    for middle in 0..=bits.len() {
        let (head, tail) = BitRange::from(&bits).split_at(middle);
        let expected: Bits = bits.iter().skip(middle).chain(bits.iter().take(middle)).collect();
        assert_eq!(tail.join(head).expose(), &expected, "split at {middle}");
    }
}

#[test]
fn any_shape_matches_the_reference_even_with_the_most_carries() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let paths = Path::testable();
    for round in 0..300 {
        let columns = rng.random_range(1..3000);
        let rows = rng.random_range(1..3000);
        let [long, short] = [columns + rows - 1, columns].map(|len| match round % 4 {
            0 => Bits::from_words(vec![u64::MAX; len / 64 + 1], len),
            _ => Bits::random(len, &mut rng),
        });
        let long = BitRange::from(&long);
        let short = BitRange::from(&short);
        let expected = reference::middle_product(long, short);
        for path in &paths {
            assert_eq!(path.middle_product(long, short), expected, "{path:?}, {rows} by {columns}");
        }
    }
}

/// The reference is quick when `short` has few ones, and the transforms are dense all the same.
#[test]
fn all_paths_match_the_reference_at_every_truncation() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let mut lengths: Vec<usize> = (1..=130).map(|rows| 256 * rows).collect();
    lengths.extend((16..=32).map(|height| height << 16));
    lengths.extend([1 << 25, 70_000_000]);
    let paths = Path::testable();
    for len in lengths {
        let long = Bits::random(len, &mut rng);
        let mut short = Bits::zeros(rng.random_range(1..=len));
        (0..30).for_each(|_| short.flip(rng.random_range(0..short.len())));
        let long = BitRange::from(&long);
        let short = BitRange::from(&short);
        let expected = reference::middle_product(long, short);
        for path in &paths {
            let product = path.middle_product(long, short);
            assert_eq!(product, expected, "{path:?}, {len} and {} bits", short.len());
        }
    }
}
