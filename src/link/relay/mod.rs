//! Key across trusted nodes. A relayed link has an [`End`] on each side, and every other link can be a [`Hop`].
//! `docs/internals/relay.md` has the steps and the argument.

mod end;
mod hop;
mod obstacle;
mod routes;

pub(super) use end::End;
pub(super) use hop::Hop;

use qdistill_core::secrecy::Secrecy;

/// After so long with no word of a parcel, it counts as lost.
const SILENCE_MS: u64 = 30_000;

/// How long a refusal stays in the status.
const NOTICE_MS: u64 = 600_000;

/// A parcel has one of two labels, since key from a short seed is never relayed.
fn label_from_wire(is_unestablished: bool) -> Secrecy {
    if is_unestablished { Secrecy::NotEstablished } else { Secrecy::Established }
}
