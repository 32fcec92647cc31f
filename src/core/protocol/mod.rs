//! One block, from agreement to key: steps P1 to P9 of the protocol.
//!
//! There are no sockets, clocks or files here: messages go in, messages come out, and randomness is
//! passed in. Each step is one file, [`p1_open`] to [`p9_commit`], with both Alice's and Bob's side.
//! The `whole` estimate has [`p3_heads`] in place of the test, and adds [`p4_pairs`] and [`p4_probe`].
//! [`alice`] and [`bob`] give the order of P2 to P7, and [`Session`] takes an agreed block to its
//! [`Outcome`]. Every message and every charge goes through [`block`].

// The steps.
mod p1_open;
mod p2_delays;
mod p2_receivers;
mod p2_sift;
mod p2_times;
mod p3_heads;
mod p3_test;
mod p4_pairs;
mod p4_probe;
mod p4_reconcile;
mod p5_verify;
mod p6_length;
mod p6_verdict;
mod p7_amplify;
mod p8_authenticate;
mod p9_commit;

// Their order.
mod alice;
mod bob;
pub mod local;
mod session;

// What a block is.
mod scheme;

// What they work with.
mod abort;
mod assumptions;
mod block;
mod counts;
mod crossings;
mod data;
mod detections;
mod device_tests;
mod draws;
mod health;
mod levels;
mod party;
mod plan;
mod relayed;
mod report;
mod role;
mod sample;
pub mod settings;
mod slips;
mod tag;

#[cfg(test)]
mod tests;

pub use abort::{Abort, Reason};
pub use block::{Disclosure, Output};
pub use health::{MAX_FINGERPRINTS, Recent, ReplayFingerprint, Tables};
pub use p1_open::{Agreed, Opening, Proposal, VERSION, read_open};
pub use p3_heads::plan_head_bits;
pub use p5_verify::{hash as verification_hash, hash_bits as verification_bits};
pub use p9_commit::DistilledKey;
pub use plan::{Batch, Plan, Refill};
pub use relayed::Relayed;
pub use report::{PublicRecord, Report};
pub use role::Role;
pub use sample::{USUAL_ERROR_RATE, plan_test_bits};
pub use session::{Input, Next, Outcome, Session, Step};
pub use settings::{
    DEFAULT_EPS_COR, Declared, Estimate, Settings, SettingsError, Source, differences,
};
pub use slips::Slip;
pub use tag::{HashKeys, PAD_BYTES, Pad, PadName, Purpose, Tag, Transcript};
