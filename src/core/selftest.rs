//! Known-answer tests of the kernels that this CPU has chosen. A daemon that fails one does not
//! start.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use sha2::{Digest, Sha256};

use crate::bits::Bits;
use crate::hash::Family;
use crate::hash::polynomial::Polynomial;
use crate::length::QubitCounts;
use crate::length::whole::{Counts, Devices, Rule};
use crate::reconcile::{Reconciler, Setup, local};

/// The error for a self-test that gave a wrong answer. It names what was tested.
#[derive(Debug, thiserror::Error)]
#[error("the self-test of {0} gave a wrong answer: this build or this machine is faulty")]
pub struct SelfTestError(&'static str);

/// The input is long enough to reach the FFT, and is not a whole number of words.
const INPUT_BITS: usize = 300_007;
const OUTPUT_BITS: usize = 100_003;
const TOEPLITZ_SHA256: &str = "f272b6235c5191b9d064d9883814d275551be03fedcad603a03ca8f8041c2329";

/// Tests the hashes, both reconcilers and the key length against known answers.
pub fn run() -> Result<(), SelfTestError> {
    type Test = fn() -> Option<bool>;
    let tests: [(_, Test); 4] = [
        ("the Toeplitz hash", toeplitz),
        ("the polynomial hash", polynomial),
        ("reconciliation", reconciliation),
        ("the key length", key_length),
    ];
    tests.into_iter().try_for_each(|(name, test)| {
        (test() == Some(true)).then_some(()).ok_or(SelfTestError(name))
    })
}

fn operands() -> [Bits; 2] {
    let mut rng = ChaCha8Rng::from_seed([1; 32]);
    [INPUT_BITS, INPUT_BITS + OUTPUT_BITS - 1].map(|bits| Bits::random(bits, &mut rng))
}

fn toeplitz() -> Option<bool> {
    let [input, seed] = operands();
    let output = Family::Toeplitz.hash(&input, &seed, OUTPUT_BITS).ok()?;
    Some(hex::encode(Sha256::digest(&*output.to_packed())) == TOEPLITZ_SHA256)
}

/// Checks the POLYVAL example of RFC 8452.
fn polynomial() -> Option<bool> {
    let hash = Polynomial::new(&0x25629347589242761d31f826ba4b757b_u128.to_be_bytes());
    let words = [0x4f4f95668c83dfb6401762bb2d01a262_u128, 0xd1a24ddd2721d006bbe45f20d3c9f362];
    let output = hash.hash_with(words.map(u128::to_be_bytes).as_flattened());
    Some(u128::from_be_bytes(*output) == 0xf7a3b47b846119fae5b7866cf5e5b77e)
}

/// Each reconciler must find a known error pattern, and disclose far less than the block to do so.
fn reconciliation() -> Option<bool> {
    let [alices, _] = operands().map(|bits| bits.slice(0..20_000));
    let errors: Bits = (0..alices.len()).map(|position| position * position % 101 == 1).collect();
    let mut bobs = alices.clone();
    bobs.xor_assign(&errors);
    let setup = Setup {
        key_bits: alices.len(),
        test_bits: 5000,
        test_errors: 100,
        seed: [2; 32],
        ..Setup::default()
    };
    let pair = [alices, bobs];
    Some(Reconciler::ALL.into_iter().all(|reconciler| {
        let found = local::run(reconciler, None, &setup, &pair);
        found.is_some_and(|found| {
            *found.errors.expose() == errors
                && found.leak < errors.len() / 4
                && found.round_trips < reconciler.max_round_trips() / 2
        })
    }))
}

fn key_length() -> Option<bool> {
    let length = QubitCounts::new(1_000_000, 100_000, 2000).ok()?.length(1e-10).ok()?;
    let counts = Counts { located: true, ..Counts::sifted(1_000_000, 50_000) };
    let whole = Rule::new(None, Devices::default(), 1e-10).ok()?.length(&counts).ok()?;
    Some(length.secret_bits(164_122) == 668_858 && whole.secret_bits(300_772) == 403_194)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pinned_hash_is_the_row_by_row_product_and_every_test_passes() {
        let [input, seed] = operands();
        // Row i is a window on the seed read backwards, starting from s[i].
        let backwards: Bits = (0..seed.len())
            .map(|t| seed.get((OUTPUT_BITS - 1 + seed.len() - t) % seed.len()))
            .collect();
        let row = |i: usize| {
            let words = input.words().iter().zip((OUTPUT_BITS - 1 - i..).step_by(64));
            words.fold(0, |sum, (word, at)| sum ^ word & backwards.word_at(at)).count_ones() % 2
                == 1
        };
        let product: Bits = (0..OUTPUT_BITS).map(row).collect();
        assert_eq!(hex::encode(Sha256::digest(product.to_packed())), TOEPLITZ_SHA256);
        run().unwrap();
    }
}
