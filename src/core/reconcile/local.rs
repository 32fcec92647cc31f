//! Running both sides of error correction in one process, for the self-test and the benchmarks.

use super::{Corrector, DecoderPath, Discloser, Reconciler, Setup};
use crate::bits::{Bits, SecretBits};

/// The errors that Bob found, and what that cost.
pub struct Found {
    pub(crate) errors: SecretBits,
    /// The number of bits that Alice disclosed.
    pub leak: usize,
    /// The number of queries that Bob sent.
    pub round_trips: usize,
}

/// Runs P4 by itself on Alice's and Bob's bits. Returns `None` if either side gives up.
pub fn run(
    reconciler: Reconciler,
    path: Option<DecoderPath>,
    setup: &Setup,
    [alices, bobs]: &[Bits; 2],
) -> Option<Found> {
    let mut discloser = Discloser::new(reconciler, setup);
    let (mut corrector, first) = Corrector::new(reconciler, setup);
    path.into_iter().for_each(|path| corrector.decode_on(path));
    let mut query = Some(first);
    let mut leak = 0;
    let mut round_trips = 0;
    while let Some(asked) = query {
        let answer = discloser.answer(&asked, alices).ok()?;
        leak += answer.len();
        round_trips += 1;
        query = corrector.absorb(&answer, bobs).ok()?;
    }
    Some(Found { errors: corrector.errors(), leak, round_trips })
}
