//! From two callers' inputs to an agreed block: the greetings, the batches' outlines, and P1.

use super::spent::Spent;
use super::wire::{Greeting, Message, Wire};
use crate::bits::MAX_BLOCK_BITS;
use crate::distill::{self, Error, Input, Notes, Options, Quiet};
use crate::entropy::{Entropy, System};
use crate::events::{Mismatch, Raw, Shape};
use crate::protocol::{
    Abort, Agreed, Opening, Proposal, Refill, Role, VERSION, differences, plan_head_bits,
};
use crate::secrecy::Code;

/// So many messages may be left over from a block that was aborted.
const MAX_STALE: usize = 16;

/// Checks that the peer has the other role, and the same settings.
pub(super) fn greet(role: Role, options: &Options, wire: &mut Wire) -> Result<(), Error> {
    let (is_alice, settings) = (role == Role::Alice, options.settings.to_wire());
    let sync_pulses = options.pulsed.map_or(0, |(_, pulses)| pulses);
    let own =
        Greeting { version: VERSION, is_alice, settings: Some(settings.clone()), sync_pulses };
    wire.send(Message::Greeting(own.into())).map_err(unready)?;
    for _ in 0..=MAX_STALE {
        let Message::Greeting(peers) = wire.receive().map_err(unready)? else { continue };
        let mut faults = differences(&settings, peers.settings.as_ref());
        faults.extend((peers.sync_pulses != sync_pulses).then(|| {
            format!("sync_pulses is {sync_pulses} here and {} on the peer", peers.sync_pulses)
        }));
        return match peers.version {
            VERSION if peers.is_alice == is_alice => {
                Err(Error::Input(format!("both sides have the role {}", role.name())))
            }
            VERSION if faults.is_empty() => Ok(()),
            VERSION => {
                Err(Error::Input(format!("the two sides' options differ: {}", faults.join("; "))))
            }
            other => {
                Err(Error::Peer(format!("The peer has protocol {other}, and this side {VERSION}.")))
            }
        };
    }
    Err(unready(Abort::malformed("it sent no greeting")))
}

/// Alice outlines her batch first, since Bob's tags of a pulsed source are cut to her pulses.
pub(super) fn agree(
    role: Role,
    options: &Options,
    block: u64,
    input: Input,
    spent: &mut Spent,
    wire: &mut Wire,
) -> Result<(Agreed, Raw, Notes), Error> {
    input.check()?;
    let nonce = || (&System as &dyn Entropy).array().map_err(Error::of_entropy);
    if role == Role::Alice {
        let (batch, notes) = read(role, options, input, None)?;
        wire.send(Message::Outline(batch.shape())).map_err(unready)?;
        let bobs = outline(wire)?;
        check_pair(batch.shape(), bobs)?;
        let mut plan = distill::plan(options, bobs)?;
        plan.block = block;
        if plan.settings.is_whole() {
            plan.test_bits = plan_head_bits(bobs.len);
        }
        let (opening, message) = Opening::propose(plan, nonce()?);
        wire.send(Message::Block(message)).map_err(unready)?;
        let agreed =
            opening.conclude(open(wire)?).map_err(|fault| unready(Abort::malformed(fault)))?;
        spent.admit_input(&batch)?;
        return Ok((agreed, batch, notes));
    }
    let alices = outline(wire)?;
    let (mut batch, notes) = read(role, options, input, Some(alices))?;
    options.invert(&mut batch)?;
    let own = batch.shape();
    wire.send(Message::Outline(own)).map_err(unready)?;
    check_pair(alices, own)?;
    let proposal = Proposal::read(open(wire)?, &options.settings)
        .map_err(|fault| unready(Abort::malformed(fault)))?;
    let plan = proposal.plan();
    let is_his = plan.batches.len() == 1
        && plan.sifted_bits() == own.len
        && (plan.has_events, plan.has_times) == own.kind();
    if !is_his || plan.refill != Refill::default() {
        return Err(unready(Abort::malformed("it proposed another block than this one")));
    }
    spent.admit_input(&batch)?;
    let (agreed, answer) = proposal.accept(nonce()?);
    wire.send(Message::Block(answer)).map_err(unready)?;
    Ok((agreed, batch, notes))
}

/// One side's batch. Bob has heard of `alices`.
fn read(
    role: Role,
    options: &Options,
    input: Input,
    alices: Option<Shape>,
) -> Result<(Raw, Notes), Error> {
    let (side, source) = (options.settings.side(role), options.pulsed_source()?);
    let made = match (input.receiver(&options.settings)?, source, alices) {
        (None, None, _) => return input.read(side, &mut Quiet),
        (None, Some(source), None) => {
            let (listed, notes) = input.read(side, &mut Quiet)?;
            return Ok((
                Raw::Events(source.pattern.leave_out(&listed).map_err(Error::Input)?),
                notes,
            ));
        }
        (Some(receiver), None, _) => {
            options.settings.check_entangled().map_err(Error::input)?;
            receiver.timed_events(input.open_tags()?, &System)
        }
        (Some(receiver), Some(source), Some(alices)) => receiver.detections(
            input.open_tags()?,
            &source,
            alices.span.unwrap_or_default().end,
            &System,
        ),
        (None, Some(_), Some(_)) | (Some(_), Some(_), None) => {
            return Err(Error::input(
                "with a pulsed source Alice lists her events, and only Bob has time tags and channels",
            ));
        }
    };
    let (events, details) = made.map_err(|error| options.explain(error))?;
    let batch = Raw::Events(events);
    batch.check(side).map_err(Error::input)?;
    Ok((batch, Notes::of(details.into_iter().map(|text| Code::InputNote.because(text)))))
}

fn check_pair(alices: Shape, bobs: Shape) -> Result<(), Error> {
    Mismatch::of_shapes(alices, bobs).map_or(Ok(()), |mismatch| Err(Error::input(mismatch)))
}

fn outline(wire: &mut Wire) -> Result<Shape, Error> {
    match wire.receive().map_err(unready)? {
        Message::Outline(shape) if shape.len <= MAX_BLOCK_BITS => Ok(shape),
        other => Err(unexpected(&other)),
    }
}

fn open(wire: &mut Wire) -> Result<Vec<u8>, Error> {
    match wire.receive().map_err(unready)? {
        Message::Block(bytes) => Ok(bytes),
        other => Err(unexpected(&other)),
    }
}

fn unexpected(message: &Message) -> Error {
    match message {
        Message::Abort(_) => {
            Error::Peer("The peer gave up before the block began. Its own error says why.".into())
        }
        _ => unready(message.out_of_turn()),
    }
}

fn unready(abort: Abort) -> Error {
    Error::Peer(abort.message)
}
