use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use sha2::{Digest, Sha256};

use super::Parities;
use super::order::Orders;
use crate::bits::Bits;
use crate::reconcile::Setup;

fn setup(key_bits: usize) -> Setup {
    Setup { key_bits, seed: [7; 32], ..Setup::default() }
}

fn key(bits: usize) -> Bits {
    Bits::random(bits, &mut ChaCha8Rng::seed_from_u64(1))
}

/// The first pass opens with blocks of 64 bits, and the second with blocks of 256.
const OPENINGS: [&[u8]; 2] = [&[0, 6], &[1, 8]];

/// A frame of 6,400 bits with both passes open, and a wave at level 3 of the first.
fn opened() -> (Parities, Bits) {
    let mut alice = Parities::new(&setup(6400));
    let key = key(6400);
    for query in OPENINGS.into_iter().chain([&[0, 5, 2, 1, 0, 9, 0][..]]) {
        alice.answer(query, &key).unwrap();
    }
    (alice, key)
}

#[test]
fn whole_words_and_single_places_follow_the_same_permutation() {
    for columns in [64, 65, 127, 128, 1000] {
        let orders = Orders::new(&setup(columns * 64));
        let frame = key(columns * 64);
        for (pass, level) in [(0, 7), (1, 6), (2, 9)] {
            let order = orders.of(pass);
            let sums = order.running_sums(frame.words(), level);
            let mut sum = false;
            for position in 0..frame.len() as u32 {
                assert_eq!(order.forward(order.back(position)), position);
                sum = (sum && position % (1 << level) != 0)
                    ^ frame.get(order.back(position) as usize);
                assert_eq!(sums[position as usize / 64] >> (position % 64) & 1 == 1, sum);
            }
        }
    }
}

#[test]
fn each_kind_of_request_gives_the_parities_that_it_names() {
    let (mut alice, key) = opened();
    let orders = Orders::new(&setup(6400));
    let frame = Bits::from_words(orders.layout.shuffle(&key).to_vec(), 6400);
    let halves: Vec<_> = (0..25).map(|block| block * 256 + 128).collect();
    let cases: [(&[u8], usize, &[u32]); 5] = [
        // The ranges at 8 and 72 go on to 12 and 72, and the range at 400 joins.
        (&[0, 2, 0b01, 1, 100, 0], 0, &[14, 74, 402]),
        // They go on to 12, 74 and 402, the pair at 6 joins, and the second is dropped.
        (&[0, 2, 0b110, 1, 3, 0, 0, 0b0010], 0, &[13, 403, 7]),
        (&[1, 0], 1, &halves),
        (&[1, 1, 2, 0, 0, 0, 0x10, 0x11, 0], 1, &[1, 0x1111]),
        (&[1, 9, 1, 3, 0], 1, &[448]),
    ];
    for (query, pass, cuts) in cases {
        let block = [64, 256][pass];
        let bit = |position| frame.get(orders.of(pass).back(position) as usize);
        let parity = |&cut: &u32| (cut / block * block..cut).filter(|&p| bit(p)).count() % 2 == 1;
        assert_eq!(alice.answer(query, &key).unwrap(), cuts.iter().map(parity).collect());
    }
}

#[test]
fn each_bad_query_is_refused_for_its_own_reason_and_changes_nothing() {
    let cases: [(&[u8], &str); 16] = [
        (&[], "cut short"),
        (&[16, 6], "no such frame"),
        (&[3, 6], "skips a pass"),
        (&[2, 5], "block size"),
        (&[2, 15], "block size"),
        (&[2, 0x86, 0], "badly encoded"),
        (&[0, 9, 1, 0, 0], "does not have"),
        (&[1, 2, 0, 0], "does not have"),
        (&[0, 2, 0b100, 0], "stray flag"),
        (&[0, 8, 1, 100, 0], "no such range"),
        (&[0, 1, 1, 0, 0x19, 0], "no such range"),
        (&[0, 1, 0xff, 0xff, 0xff, 0xff, 0x0f], "cut short"),
        (&[0, 1, 0], "asks for nothing"),
        (&[0, 3, 1, 0, 0, 0, 1], "asks for nothing"),
        (&[0, 2, 0, 0, 0, 4, 1, 0, 0], "two waves"),
        (&[0, 2, 3, 0, 0, 0, 20], "no such frame"),
    ];
    let (mut alice, key) = opened();
    for (query, reason) in cases {
        let error = alice.answer(query, &key).unwrap_err().to_string();
        assert!(error.contains(reason), "{query:?}: {error}");
    }
    let next = [0, 2, 1, 0, 0, 0];
    assert_eq!(alice.answer(&next, &key).unwrap(), opened().0.answer(&next, &key).unwrap());
}

#[test]
fn digests_halvings_and_the_leak_are_limited() {
    let answers = |query: &[u8]| {
        let (mut alice, key) = opened();
        std::iter::from_fn(|| alice.answer(query, &key).ok()).map(|bits| bits.len()).collect()
    };
    let [digests, halvings, cuts]: [Vec<_>; 3] =
        [&[15][..], &[0, 0], &[0, 1, 1, 0, 0, 0]].map(answers);
    assert_eq!(digests, [16; 4]);
    assert_eq!(halvings, [100, 200, 400, 800, 1600, 3200]);
    assert_eq!(100 + 25 + 2 + cuts.len(), 3 * 6400);
}

/// Peers of different builds must compute the same functions. A new value needs a new protocol
/// version.
#[test]
fn the_orders_and_digests_have_their_fingerprint() {
    let mut hash = Sha256::new();
    for key_bits in [1, 513, 20_000, 300_001] {
        let mut alice = Parities::new(&setup(key_bits));
        let key = key(key_bits);
        for query in OPENINGS.into_iter().chain([&[2, 6, 12][..], &[2, 0, 12]]) {
            hash.update(alice.answer(query, &key).unwrap().to_packed());
        }
    }
    assert_eq!(hex::encode(&hash.finalize()[..16]), "e404a99641b1d17f29b9ded5408001d9");
}
