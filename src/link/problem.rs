//! The kinds of thing that keep a link from making key, and which of them counts as its problem.

use qdistill_core::proto::{LinkStatus, Passage};
use qdistill_core::protocol::Reason;

pub(super) const RESTORED: &str = "a store of this link was restored from a backup, so its keys and \
    pads may have been used: run `qdistill recover` on both nodes (docs/guides/operations.md)";
pub(super) const STRANGERS: &str = "the two stores have not made their key together, so they share \
    none. If `peer` or a store's folder was mixed up, put it back: nothing was erased. To make these two \
    nodes a new link, run `qdistill recover` on both, and not `auth refill` (docs/guides/operations.md)";
pub(super) const NO_PAD_TO_COMPARE: &str = "the authentication pool is empty, and the nodes need a pad \
    to compare the key that older daemons stored: run `qdistill auth refill` on both nodes \
    (docs/guides/operations.md)";
pub(super) const POOL_EMPTY: &str = "the authentication pool is empty, so no block can be made: run \
    `qdistill auth refill` on both nodes (docs/guides/operations.md)";

pub(super) const FALLS_BACK: &str = "the estimate is \"sample\", with its assumptions, until the \
    peer's configuration names \"whole\" too";

pub(super) const SILENT: &str = "the peer does not answer";

/// The kinds of problem, gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Stopping,
    Store,
    Restored,
    Strangers,
    Certificates,
    Down,
    Settings,
    PoolEmpty,
    PoolUnestablished,
    Entropy,
    DiskFull,
    StoreFull,
    Resets,
    Peer,
    Route,
    Aborts,
    Expiry,
    Refusals,
    Unpaired,
    Folder,
}

/// Why a hop gets no new key, as the ends of its chains are told.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Trouble {
    /// The hop's problem, if it has one.
    pub(super) cause: Option<Cause>,
    /// Why its last block gave no key, if it gave none.
    pub(super) reason: Option<Reason>,
}

impl Trouble {
    /// Only words that this version knows are taken from the wire.
    pub(super) fn of(passage: &Passage) -> Self {
        let reason = Reason::ALL.into_iter().find(|known| known.name() == passage.reason);
        Self { cause: Cause::named(&passage.cause), reason }
    }

    /// The hop has a problem, and this side of it knows as much as the other.
    pub(super) fn is_definite(self) -> bool {
        self.cause.is_some_and(|cause| cause != Cause::Peer) && self.reason != Some(Reason::Peer)
    }
}

impl Cause {
    pub const NAMES: [(Self, &'static str); 20] = [
        (Self::Stopping, "stopping"),
        (Self::Store, "store"),
        (Self::Restored, "restored"),
        (Self::Strangers, "strangers"),
        (Self::Certificates, "certificates"),
        (Self::Down, "down"),
        (Self::Settings, "settings"),
        (Self::PoolEmpty, "pool-empty"),
        (Self::PoolUnestablished, "pool-not-established"),
        (Self::Entropy, "entropy"),
        (Self::DiskFull, "disk-full"),
        (Self::StoreFull, "store-full"),
        (Self::Resets, "resets"),
        (Self::Peer, "peer"),
        (Self::Route, "route"),
        (Self::Aborts, "aborts"),
        (Self::Expiry, "expiry"),
        (Self::Refusals, "refusals"),
        (Self::Unpaired, "unpaired"),
        (Self::Folder, "folder"),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|known| known.1 == name).map(|known| known.0)
    }
}

/// Lets each part of a link enter its problems in the link's status.
pub trait AddProblem {
    /// The gravest problem is the link's, and the others become notices.
    fn add_problem(&mut self, cause: Cause, problem: impl ToString);
}

impl AddProblem for LinkStatus {
    fn add_problem(&mut self, cause: Cause, problem: impl ToString) {
        use Cause::{PoolEmpty, PoolUnestablished, Restored, Store, Strangers};
        self.stopped |=
            matches!(cause, Store | Restored | Strangers | PoolEmpty | PoolUnestablished);
        self.serving &= cause > Cause::Down;
        if Cause::named(self.cause()).is_some_and(|graver| graver <= cause) {
            return self.notices.push(problem.to_string());
        }
        self.cause = Some(cause.name().into());
        self.notices.splice(..0, self.problem.replace(problem.to_string()));
    }
}
