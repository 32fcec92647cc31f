//! Step P4: Alice discloses parities until Bob knows where his bits differ from hers.
//!
//! Bob asks and Alice answers. He puts each query to his own bits too, and only the difference
//! between the two answers reaches the search, so all he sends depends on the error pattern alone.

mod cascade;
mod draws;
mod estimate;
mod forecast;
mod layout;
mod ldpc;
pub mod local;
mod secret;
#[cfg(test)]
mod tests;
mod wire;

use std::str::FromStr;

pub(crate) use cascade::Located;
pub use ldpc::DecoderPath;

use crate::bits::{Bits, SecretBits};

/// How often one block may be reopened after a failed verification.
pub(crate) const MAX_REOPENINGS: usize = 3;

/// A method of reconciliation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reconciler {
    /// Syndromes of LDPC codes, in about 14 round trips.
    Ldpc,
    /// It leaks less and computes less, in about 200 round trips.
    Cascade,
}

/// How much leak Cascade trades for round trips. Each step about halves them. LDPC ignores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Haste {
    #[default]
    Patient,
    Brisk,
    Hurried,
}

/// The expected cost of reconciling one block.
#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    /// The leak, with 55 bits for verification, over n h(error rate).
    pub efficiency: f64,
    pub round_trips: f64,
    /// Both sides together, on the machine that `docs/reference/performance.md` names.
    pub cpu_seconds: f64,
}

/// A name that no [`Reconciler`] has.
#[derive(Debug, thiserror::Error)]
#[error("unknown reconciler; the choices are: {}", Reconciler::ALL.map(Reconciler::name).join(", "))]
pub struct UnknownReconciler;

/// What both sides know of a block. All of it is public.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// At most 2^30.
    pub key_bits: usize,
    /// 0 if there was no test. The error rate is then found from the parities alone.
    pub test_bits: usize,
    pub test_errors: usize,
    /// Fresh for each block.
    pub seed: [u8; 32],
    pub haste: Haste,
}

/// Why a block cannot be reconciled.
#[derive(Debug, thiserror::Error)]
pub enum ReconcileError {
    /// The peer's fault.
    #[error("bad reconciliation message: {0}")]
    Malformed(&'static str),
    #[error("reconciliation needs more round trips, parities or reopenings than its limits allow")]
    GaveUp,
}

/// Alice's side.
#[derive(Clone)]
pub struct Discloser {
    parities: Parities,
    round_trips_left: usize,
}

/// Bob's side.
pub struct Corrector {
    /// Answers Bob's queries from his own bits, under the limits that Alice applies.
    mirror: Discloser,
    search: Search,
    open_query: Option<Vec<u8>>,
    reopenings: usize,
}

#[derive(Clone)]
enum Parities {
    Ldpc(ldpc::Parities),
    Cascade(cascade::Parities),
}

enum Search {
    Ldpc(ldpc::Search),
    Cascade(cascade::Search),
}

/// Takes the same method or field of whichever reconciler's half `$value` holds.
macro_rules! either {
    ($kind:ident, $value:expr, $($call:tt)+) => {
        match $value {
            $kind::Ldpc(half) => half.$($call)+,
            $kind::Cascade(half) => half.$($call)+,
        }
    };
}

impl Reconciler {
    #[doc(hidden)]
    pub const ALL: [Self; 2] = [Self::Ldpc, Self::Cascade];

    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::Ldpc => "ldpc",
            Self::Cascade => "cascade",
        }
    }

    /// The most queries that either side accepts in one block, reopenings included.
    pub(crate) fn max_round_trips(self) -> usize {
        match self {
            Self::Ldpc => ldpc::MAX_ROUND_TRIPS,
            Self::Cascade => cascade::MAX_ROUND_TRIPS,
        }
    }
}

impl Haste {
    /// In the order of their numbers on the wire.
    pub const ALL: [Self; 3] = [Self::Patient, Self::Brisk, Self::Hurried];
}

impl FromStr for Reconciler {
    type Err = UnknownReconciler;

    fn from_str(name: &str) -> Result<Self, UnknownReconciler> {
        Self::ALL.into_iter().find(|known| known.name() == name).ok_or(UnknownReconciler)
    }
}

impl Discloser {
    pub fn new(reconciler: Reconciler, setup: &Setup) -> Self {
        let parities = match reconciler {
            Reconciler::Ldpc => Parities::Ldpc(ldpc::Parities::new(setup)),
            Reconciler::Cascade => Parities::Cascade(cascade::Parities::new(setup)),
        };
        Self { parities, round_trips_left: reconciler.max_round_trips() }
    }

    /// Each bit of the answer is a GF(2)-linear function of `key`, fixed by the setup and the
    /// queries. `key` has the setup's length, and is the same on every call.
    pub fn answer(&mut self, query: &[u8], key: &Bits) -> Result<Bits, ReconcileError> {
        if self.round_trips_left == 0 {
            return Err(ReconcileError::GaveUp);
        }
        let answer = either!(Parities, &mut self.parities, answer(query, key))?;
        self.round_trips_left -= 1;
        Ok(answer)
    }

    /// The proof that the errors which Bob finds from these answers are located, if they are.
    pub(crate) fn located(&self) -> Option<Located> {
        match &self.parities {
            Parities::Cascade(parities) => Some(Located::by(parities)),
            Parities::Ldpc(_) => None,
        }
    }
}

impl Corrector {
    /// Also gives the first query.
    pub fn new(reconciler: Reconciler, setup: &Setup) -> (Self, Vec<u8>) {
        let (search, query) = match reconciler {
            Reconciler::Ldpc => {
                let (search, query) = ldpc::Search::new(setup);
                (Search::Ldpc(search), query)
            }
            Reconciler::Cascade => {
                let (search, query) = cascade::Search::new(setup);
                (Search::Cascade(search), query)
            }
        };
        let mirror = Discloser::new(reconciler, setup);
        (Self { mirror, search, open_query: Some(query.clone()), reopenings: 0 }, query)
    }

    /// Makes LDPC decode on `path` instead of the fastest, for benchmarks. No result changes.
    pub(crate) fn decode_on(&mut self, path: DecoderPath) {
        if let Search::Ldpc(search) = &mut self.search {
            search.path = path;
        }
    }

    /// The length of the answer to the open query, or 0 if none is open.
    pub(crate) fn answer_bits(&self) -> usize {
        either!(Search, &self.search, answer_bits())
    }

    /// Gives the next query, or `None` once the pattern is believed found. `key` is Bob's
    /// uncorrected bits, the same on every call.
    pub fn absorb(&mut self, answer: &Bits, key: &Bits) -> Result<Option<Vec<u8>>, ReconcileError> {
        if answer.len() != self.answer_bits() {
            return Err(ReconcileError::Malformed("an answer has the wrong length"));
        }
        let query = self.open_query.take();
        let query = query.ok_or(ReconcileError::Malformed("an answer came with no query open"))?;
        let mut difference = SecretBits::from(self.mirror.answer(&query, key)?);
        difference.expose_mut().xor_assign(answer);
        let next = either!(Search, &mut self.search, absorb(difference.expose()))?;
        next.map(|next| self.open(next)).transpose()
    }

    /// An error rate that the parities so far all but rule out going below.
    pub(crate) fn least_error_rate(&self) -> f64 {
        either!(Search, &self.search, least_rate)
    }

    /// As [`Discloser::located`].
    pub(crate) fn located(&self) -> Option<Located> {
        self.mirror.located()
    }

    /// The estimated error pattern.
    pub fn errors(&self) -> SecretBits {
        either!(Search, &self.search, errors())
    }

    /// After a failed verification: a query that finds the wrong frames. `absorb` mends them.
    pub fn reopen(&mut self) -> Result<Vec<u8>, ReconcileError> {
        if self.open_query.is_some() {
            return Err(ReconcileError::Malformed("a block was reopened with a query open"));
        }
        if self.reopenings == MAX_REOPENINGS {
            return Err(ReconcileError::GaveUp);
        }
        self.reopenings += 1;
        let query = either!(Search, &mut self.search, reopen());
        self.open(query)
    }

    fn open(&mut self, query: Vec<u8>) -> Result<Vec<u8>, ReconcileError> {
        if self.mirror.round_trips_left == 0 {
            return Err(ReconcileError::GaveUp);
        }
        self.open_query = Some(query.clone());
        Ok(query)
    }
}
