//! The main job on one machine: two parties' input goes through the daemons' protocol as one block.

mod destination;

use std::sync::Arc;

pub(crate) use destination::{Destination, DestinationError};

use crate::entropy::Entropy;
use crate::events::{Basis, Raw, Shape};
use crate::protocol::{self, Abort, DistilledKey, Plan, PublicRecord, Reason, Report, Settings};

pub(crate) struct Options {
    pub(crate) settings: Settings,
    /// Flips Bob's bits, as anticorrelated pairs need.
    pub(crate) invert_bob: bool,
    /// Flips those of one basis.
    pub(crate) invert_basis: Option<Basis>,
    /// How many sifted bits to test, if not the best number.
    pub(crate) test_bits: Option<usize>,
}

/// Input that fits its options. Nothing has been disclosed yet.
pub(crate) struct Job {
    plan: Plan,
    batches: [Raw; 2],
    is_inverted: bool,
}

pub(crate) struct Distilled {
    pub(crate) report: Report,
    pub(crate) record: PublicRecord,
    /// Alice's and Bob's, unless the report says that the block was aborted.
    pub(crate) keys: Option<[DistilledKey; 2]>,
}

/// Why the options do not fit the input.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Misfit {
    TestBits(TestBitsError),
    /// The settings have no rule for such a block, for this reason.
    NoRule(String),
}

/// What is wrong with [`Options::test_bits`], worded to follow the caller's name for it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TestBitsError {
    #[error("is for sifted bits: with events, the test is all of the other basis")]
    WithEvents,
    #[error("is for the estimate \"sample\": \"whole\" has no test")]
    WithWhole,
    #[error("is {chosen}, but must be at least 1 and less than the {bits} sifted bits")]
    OutOfRange { chosen: usize, bits: usize },
}

impl Job {
    /// Takes Alice's batch and then Bob's.
    pub(crate) fn new([alices, mut bobs]: [Raw; 2], options: Options) -> Result<Self, Misfit> {
        let Shape { len, span } = bobs.shape();
        options.settings.check_block(span.is_some(), len).map_err(Misfit::NoRule)?;
        let is_inverted = options.invert_bob;
        bobs.invert(is_inverted, options.invert_basis)
            .map_err(|error| Misfit::NoRule(error.to_string()))?;
        Ok(Self {
            plan: plan(options, bobs.shape()).map_err(Misfit::TestBits)?,
            batches: [alices, bobs],
            is_inverted,
        })
    }

    /// A block that starts and is then aborted is no error: its report says why.
    pub(crate) fn run(self, entropy: &Arc<dyn Entropy>) -> Result<Distilled, Abort> {
        let slip = self.slip();
        let [alice, bob] = protocol::local::run(self.plan, self.batches, entropy)?;
        let keys = alice.key.zip(bob.key).map(Into::into);
        // A side that was only left waiting knows less about the cause than the one that left.
        let (mut report, record) = match alice.report.reason.as_deref() {
            Some("peer") => (bob.report, bob.record),
            _ => (alice.report, alice.record),
        };
        if let (Some(slip), true) = (slip, report.reason() == Reason::SourceHealth.name()) {
            report.message = Some(format!("{} {slip}", report.message()));
        }
        if self.is_inverted {
            let advice = "Bob's bits look inverted, now that they have been flipped. Leave them as they are or, if only \
                one basis is anticorrelated, name it with --invert-basis.";
            report.message =
                report.message.map(|message| message.replace(protocol::INVERTED, advice));
        }
        Ok(Distilled { report, record, keys })
    }

    /// Under `whole`, source health ends a block before the two sides compare anything. Here both
    /// are at hand, so the user can hear of both faults at once.
    fn slip(&self) -> Option<&'static str> {
        let [Raw::Sifted(alices), Raw::Sifted(bobs)] = &self.batches else { return None };
        let is_wanted = self.plan.settings.is_whole() && alices.len() == bobs.len();
        let errors = is_wanted.then(|| alices.expose().distance(bobs.expose()))?;
        protocol::slip(errors as f64 / alices.len() as f64)
    }
}

fn plan(options: Options, bobs: Shape) -> Result<Plan, TestBitsError> {
    let (bits, has_events) = (bobs.len, bobs.span.is_some());
    let test_bits = match options.test_bits {
        None if has_events || options.settings.is_whole() => 0,
        Some(_) if options.settings.is_whole() => return Err(TestBitsError::WithWhole),
        Some(_) if has_events => return Err(TestBitsError::WithEvents),
        None => protocol::plan_test_bits(bits, None, options.settings.eps_sec),
        Some(chosen) if (1..bits).contains(&chosen) => chosen,
        Some(chosen) => return Err(TestBitsError::OutOfRange { chosen, bits }),
    };
    let settings = Settings { is_at_one_site: true, ..options.settings };
    Ok(Plan { has_events, ..Plan::alone(settings, bits, test_bits) })
}
