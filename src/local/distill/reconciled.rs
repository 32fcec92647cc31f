//! Error correction and verification (steps P4 and P5) by themselves.

use super::Error;
use super::refusal::Refusal;
use qdistill_core::bits::{Bits, MAX_BLOCK_BITS, SecretBits};
use qdistill_core::cores;
use qdistill_core::entropy::{Entropy, System};
use qdistill_core::length::binary_entropy;
use qdistill_core::message;
use qdistill_core::protocol::{
    Abort, DEFAULT_EPS_COR, Report, verification_bits, verification_hash,
};
use qdistill_core::reconcile::{Corrector, Discloser, Reconciler, Setup};

/// A stated error rate is believed as much as a test of so many bits.
const STATED_BITS: usize = 30_000;

/// Bob's corrected bits, and what the correction told an eavesdropper. They are no key yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reconciled {
    /// They equal Alice's, except with a chance of 1e-15.
    pub bits: SecretBits,
    /// How many Bob flipped.
    pub corrected_errors: u64,
    /// Every parity, verification hash and verdict. Privacy amplification must remove at least as many.
    pub leak_bits: u64,
    /// The leak over the Shannon limit, or `None` with no errors.
    pub efficiency: Option<f64>,
    /// How often Bob asked for parities.
    pub round_trips: u64,
}

/// Corrects Bob's bits to Alice's by the daemons' messages, verifies them, and counts the leak.
/// Knowing the `error_rate` roughly saves a little. With too many errors it gives [`Error::NoKey`].
///
/// ```
/// # mod qdistill { pub use qdistill_core::{bits, protocol::*, reconcile::Reconciler}; pub use qdistill_local::{distill::{*, Input, Error}, party}; }
/// use qdistill::{Reconciler, bits::Bits};
///
/// let alice: Bits = (0..20_000).map(|place| place % 3 == 0).collect();
/// let bob: Bits = alice.iter().enumerate().map(|(place, bit)| bit ^ (place % 50 == 7)).collect();
/// let reconciled = qdistill::reconcile(&alice, &bob, Reconciler::Cascade, Some(0.02))?;
/// assert!(*reconciled.bits.expose() == alice && reconciled.corrected_errors == 400);
/// # Ok::<(), qdistill::Error>(())
/// ```
pub fn reconcile(
    alice: &Bits,
    bob: &Bits,
    reconciler: Reconciler,
    error_rate: Option<f64>,
) -> Result<Reconciled, Error> {
    let bits = alice.len();
    if bits != bob.len() || !(1..=MAX_BLOCK_BITS).contains(&bits) {
        return Err(Refusal::Lengths { alices: bits, bobs: bob.len() }.into());
    } else if error_rate.is_some_and(|rate| !(0.0..=0.5).contains(&rate)) {
        return Err(Refusal::ErrorRate.into());
    }
    let (test_bits, test_errors) = error_rate
        .map_or((0, 0), |rate| (STATED_BITS, (rate * STATED_BITS as f64).round() as usize));
    let seed = (&System as &dyn Entropy).array().map_err(Error::of_entropy)?;
    let setup = Setup { key_bits: bits, test_bits, test_errors, seed, ..Setup::default() };
    let mut done = Reconciled::default();
    if let Err(abort) = cores::sharing(|| done.run([alice, bob], reconciler, &setup)) {
        let Reconciled { leak_bits, round_trips, .. } = done;
        let key_bits = bits as u64;
        let reconciler = reconciler.name().into();
        let report = message!(Report {
            sifted_bits: key_bits,
            key_bits,
            leak_bits,
            round_trips,
            reconciler
        });
        return Err(Error::NoKey(Box::new(report.aborted(abort))));
    }
    let ideal = bits as f64 * binary_entropy(done.corrected_errors as f64 / bits as f64);
    Ok(Reconciled { efficiency: (ideal > 0.0).then(|| done.leak_bits as f64 / ideal), ..done })
}

impl Reconciled {
    fn run(
        &mut self,
        [alices, bobs]: [&Bits; 2],
        reconciler: Reconciler,
        setup: &Setup,
    ) -> Result<(), Abort> {
        let entropy: &dyn Entropy = &System;
        let hash_bits = verification_bits(alices.len(), DEFAULT_EPS_COR);
        let mut discloser = Discloser::new(reconciler, setup);
        let (mut corrector, mut query) = Corrector::new(reconciler, setup);
        loop {
            cores::checkpoint();
            let answer = discloser.answer(&query, alices)?;
            self.leak_bits += answer.len() as u64;
            self.round_trips += 1;
            if let Some(next) = corrector.absorb(&answer, bobs)? {
                query = next;
                continue;
            }
            self.bits = corrector.errors();
            self.corrected_errors = self.bits.expose().count_ones() as u64;
            self.bits.expose_mut().xor_assign(bobs);
            let seed = [entropy.array()?, entropy.array()?];
            self.leak_bits += hash_bits as u64 + 1;
            if verification_hash(alices, &seed, hash_bits)
                == verification_hash(self.bits.expose(), &seed, hash_bits)
            {
                return Ok(());
            }
            query = corrector.reopen()?;
        }
    }
}
