//! Both sides in one process, for the self-test and the benchmarks.

use super::{Corrector, DecoderPath, Discloser, Reconciler, Setup};
use crate::bits::{Bits, SecretBits};

/// Runs P4 by itself on Alice's and Bob's bits. Gives the errors found, and the leak.
pub(crate) fn run(
    reconciler: Reconciler,
    path: Option<DecoderPath>,
    setup: &Setup,
    [alices, bobs]: &[Bits; 2],
) -> Option<(SecretBits, usize)> {
    let mut discloser = Discloser::new(reconciler, setup);
    let (mut corrector, first) = Corrector::new(reconciler, setup);
    path.into_iter().for_each(|path| corrector.decode_on(path));
    let (mut query, mut leak) = (Some(first), 0);
    while let Some(asked) = query {
        let answer = discloser.answer(&asked, alices).ok()?;
        leak += answer.len();
        query = corrector.absorb(&answer, bobs).ok()?;
    }
    Some((corrector.errors(), leak))
}
