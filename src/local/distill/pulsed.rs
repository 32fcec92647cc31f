//! Alice's list of pulses and Bob's time tags, as the batches of one block.

use super::refusal::Refusal;
use super::{Error, Input, Listing, Options, Prepared, TagWatch, Watcher};
use qdistill_core::entropy::System;
use qdistill_core::events::{Basis, Events, Raw};
use qdistill_core::proto::{Account, Clocks};
use qdistill_core::protocol::Role;
use qdistill_core::secrecy::Finding;
use qdistill_core::timing::{GatedRecording, Pulsed, Receiver, SentPulses};
use qdistill_formats as formats;

/// A longer list is read twice: first for the pulses on which Bob synchronises, and then for those that he detected.
const MOST_WHOLE: usize = 1 << 28;

/// The bases that Bob's list gives to some of his detections.
pub struct BobsBases {
    pub bases: Vec<Basis>,
    pub account: Account,
    pub findings: Vec<Finding>,
}

/// Returns Alice's and Bob's batch, and what his recording showed of her clock.
pub(super) fn read(
    [alice, bob]: [Input; 2],
    options: &Options,
    receiver: &Receiver,
    watcher: &mut dyn Watcher,
) -> Result<([Prepared; 2], Clocks), Error> {
    let source = options.pulsed_source()?.ok_or(Refusal::OnlyBobsChannels)?;
    let settings = options.settings()?;
    let gated = receiver.gate(TagWatch::new(watcher).watch(bob.open_tags()?), &source, &System);
    let mut gated = match gated {
        Ok(gated) => gated,
        // A fault of her list is named first, since it may be the cause.
        Err(error) => {
            if let Listing::Whole(list) =
                Listing::open(alice, settings.side(Role::Alice), MOST_WHOLE, watcher)?
            {
                events_of(&list.without_pattern(source.pattern)?)?;
            }
            return Err(options.explain(error));
        }
    };
    let alice =
        read_list(alice, &mut gated, &source, options, watcher)?.without_pattern(source.pattern)?;
    let pulses = events_of(&alice)?.shape().span.unwrap_or_default().end;
    gated.keep_within(0..pulses);
    let bases = BobsBases::read(&bob, gated.indices(), watcher)?;
    bases.iter().for_each(|listed| gated.set_bases(listed.bases.iter().copied()));
    let clocks = gated.clocks().into();
    let made = receiver.assign(gated, pulses, settings.source.is_laser(), &System);
    let mut bob = Prepared::from(made.map_err(|error| options.explain(error))?);
    if let Some(BobsBases { account, findings, .. }) = bases {
        bob.account.tallies.extend(account.tallies);
        bob.provenance.note(findings);
    }
    Ok(([alice, bob], clocks))
}

/// Reads Alice's list, and numbers Bob's detections by it if they need that.
fn read_list(
    mut alice: Input,
    gated: &mut GatedRecording,
    source: &Pulsed,
    options: &Options,
    watcher: &mut dyn Watcher,
) -> Result<Prepared, Error> {
    let side = options.settings()?.side(Role::Alice);
    let needs_pulses = gated.needs_pulses();
    let mut number = |sent: &mut SentPulses| {
        gated.number(sent, options.invert_basis).map_err(|error| options.explain(error))
    };
    if needs_pulses {
        let again = alice.again();
        match Listing::open(alice, side, MOST_WHOLE, watcher)? {
            Listing::Whole(list) => {
                number(&mut SentPulses::of(events_of(&list)?, source.every()))?;
                return Ok(list);
            }
            Listing::Long(pieces) => number(&mut SentPulses::streamed(pieces, source.every()))?,
        }
        alice = again.expect("only a file is read in pieces");
    }
    if !side.is_passive {
        alice.reading.sieve = Some(gated.sieve().map_err(Error::input)?);
    }
    alice.read(side, watcher)
}

/// Returns Alice's pulses, and refuses sifted bits.
pub fn events_of(list: &Prepared) -> Result<&Events, Error> {
    match &list.raw {
        Raw::Events(events) => Ok(events),
        Raw::Sifted(_) => Err(Refusal::SiftedAlice.into()),
    }
}

impl BobsBases {
    /// Reads the bases of the pulses with these `indices`, if Bob's input has such a list.
    pub fn read(
        bob: &Input,
        indices: impl Iterator<Item = u64>,
        watcher: &mut dyn Watcher,
    ) -> Result<Option<Self>, Error> {
        let Some(origin) = &bob.bases else { return Ok(None) };
        let indices: Vec<u64> = indices.collect();
        let read =
            formats::read_bases(origin.clone(), &bob.reading, &indices, &mut |read, total| {
                watcher.progress(read, total)
            });
        let formats::Bases { bases, account, findings } = read.map_err(Error::input)?;
        let listed = |(basis, index): (Option<Basis>, u64)| {
            basis.ok_or_else(|| Refusal::NoBasis { path: origin.path.clone(), index })
        };
        let bases = bases.into_iter().zip(indices).map(listed).collect::<Result<_, _>>()?;
        Ok(Some(Self { bases, account, findings }))
    }
}
