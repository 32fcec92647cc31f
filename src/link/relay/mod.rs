//! Key across trusted nodes. A relayed link has an [`End`] on each side, and every other link can be a [`Hop`].
//! `docs/internals/relay.md` has the steps and the argument.

mod end;
mod hop;
mod obstacle;
mod routes;

pub(super) use end::End;
pub(super) use hop::Hop;

/// After so long with no word of a parcel, it counts as lost.
const SILENCE_MS: u64 = 30_000;

/// How long a refusal stays in the status.
const NOTICE_MS: u64 = 600_000;
