//! A link as one hop of other nodes' routes. It keeps nothing on disk, and sends no key twice.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use prost::Message;

use super::obstacle::explain;
use super::{LEAST_BYTES, NOTICE_MS, SILENCE_MS, label_from_wire};
use crate::authentication;
use crate::connection::{ANSWER_MS, Feature};
use crate::context::Context;
use crate::custody::{Custody, HopKey};
use crate::event::Record;
use crate::fault::{PeerFault, Result};
use crate::handoff::{Handoff, Payload, Probe, ProbeReply, RelayMessage};
use crate::limits::MAX_HOPS;
use crate::order::{Order, check_application_id};
use crate::problem::HopTrouble;
use crate::refusal::Refusal;
use crate::store::{LongLivedKeys, Span};
use qdistill_core::proto::frame::Kind;
use qdistill_core::proto::{self, Obstacle, Passage, RouteProbe, Way};
use qdistill_core::protocol::Purpose;
use qdistill_core::secrecy::Secrecy;

/// Routes that may be using one hop at a time.
const MAX_CLAIMS: usize = 1024;

/// Probes that may be unanswered. Forged ones on a fast line must not fill a slow one.
const MAX_PROBES: usize = 64;

pub(crate) struct Hop {
    keys: Arc<LongLivedKeys>,
    /// By path. They keep two routes from counting on the same key, and so wasting their earlier hops'.
    claims: BTreeMap<Vec<String>, Claim>,
    /// The parcels whose bytes are being drawn.
    drawing: BTreeMap<u64, Waiting>,
    draws: u64,
    /// When each unanswered probe left.
    probes: VecDeque<u64>,
    /// Why this node last turned a route away, and when.
    refused: Option<(String, u64)>,
    /// As of the latest tick.
    trouble: HopTrouble,
}

struct Claim {
    ticket: u64,
    bytes: u32,
    until: u64,
    /// This node's place, if it is the hop's sender.
    sender: Option<usize>,
    is_answered: bool,
    /// The hop lacks key, and has let the probe go on to look for a fault.
    is_short: bool,
}

struct Waiting {
    /// This node's.
    place: usize,
    way: Way,
    message: RelayMessage,
    until: u64,
}

type Checked<T> = std::result::Result<T, Obstacle>;

impl Hop {
    pub(crate) fn new(keys: Arc<LongLivedKeys>) -> Self {
        Self {
            keys,
            claims: BTreeMap::new(),
            drawing: BTreeMap::new(),
            draws: 0,
            probes: VecDeque::new(),
            refused: None,
            trouble: HopTrouble::default(),
        }
    }

    /// Takes what another link of this node wants sent to the peer.
    pub(crate) fn receive_handoff(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        pass: Handoff,
    ) -> Result<()> {
        let Handoff { place, way, payload } = pass;
        let sent = match payload {
            Payload::Probe(_) if self.probes.len() >= MAX_PROBES => Err(Obstacle::Silent),
            Payload::Probe(want) => self.claim(cx, custody, &way, want, Some(place))?.map(|want| {
                self.probes.push_back(cx.now.steady_ms);
                cx.peer.send(Kind::Probe(want.to_wire(way.clone())))
            }),
            Payload::Message(message) => {
                let order = Order::transit(message.header.bytes).ok_or(Obstacle::NotHeld);
                self.note(cx, &way, 0, Some(place));
                // A hop that is only down is waited for.
                let is_old = cx.peer.is_open() && !cx.peer.terms.has(Feature::Transit);
                (if is_old { Err(Obstacle::OldPeer) } else { order }).map(|order| {
                    self.draws += 1;
                    let until = cx.now.steady_ms + SILENCE_MS;
                    self.drawing
                        .insert(self.draws, Waiting { place, way: way.clone(), message, until });
                    custody.request_hop_key(cx, order, self.draws);
                })
            }
            Payload::Reply(answer) => {
                let answer = self.amend(cx, &way, answer, place - 1)?;
                cx.peer.send(Kind::Passage(answer.to_wire(Some(way))));
                return Ok(());
            }
            Payload::FirstHopKey(_) => Ok(()),
        };
        if let Err(obstacle) = sent {
            cx.hand_off(Handoff {
                place,
                way,
                payload: Payload::Reply(self.refusal(obstacle, place)),
            });
        }
        Ok(())
    }

    /// Sends the parcels whose bytes have been drawn.
    pub(crate) fn proceed(&mut self, cx: &mut Context, custody: &mut Custody) -> Result<()> {
        for (ticket, drawn) in custody.take_hop_keys() {
            let Some(Waiting { place, way, message, .. }) = self.drawing.remove(&ticket) else {
                continue;
            };
            let sent = match drawn {
                Err(Refusal::LinkDown(_) | Refusal::Invalid(_)) => Err(Obstacle::Down),
                Err(_) => Err(Obstacle::TooLittleKey),
                Ok(_) if !cx.peer.is_open() => Err(Obstacle::Down),
                Ok(_) if !custody.has_pad_for_relay_message(cx) => Err(Obstacle::NoPad),
                Ok(drawn) => self.send(cx, place, &way, message, drawn)?,
            };
            if let Err(obstacle) = sent {
                cx.hand_off(Handoff::refusal(place, way, obstacle));
            }
        }
        Ok(())
    }

    pub(crate) fn receive_probe(
        &mut self,
        cx: &mut Context,
        custody: &Custody,
        probe: RouteProbe,
    ) -> Result<()> {
        let want = Probe::from_wire(&probe);
        let way = checked(probe.way)?;
        let passed = match arrival(cx, &way.path) {
            Ok(place) => self.claim(cx, custody, &way, want, None)?.map(|want| (place, want)),
            Err(obstacle) => Err(obstacle),
        };
        match passed {
            Ok((place, want)) => cx.hand_off(Handoff { place, way, payload: Payload::Probe(want) }),
            Err(obstacle) => self.turn_away(cx, way, obstacle),
        }
        Ok(())
    }

    /// Only the first answer to what this side has sent goes on.
    pub(crate) fn receive_probe_reply(&mut self, cx: &mut Context, passage: Passage) -> Result<()> {
        let answer = ProbeReply::from_wire(&passage);
        let way = checked(passage.way)?;
        self.probes.pop_front();
        if let Some(Claim { sender: Some(place), is_answered: is_answered @ false, .. }) =
            self.settle(&way, answer.bytes)
        {
            let place = *place;
            *is_answered = true;
            let answer = self.amend(cx, &way, answer, place)?;
            cx.hand_off(Handoff { place, way, payload: Payload::Reply(answer) });
        }
        Ok(())
    }

    pub(crate) fn receive_relay_message(
        &mut self,
        cx: &mut Context,
        custody: &Custody,
        parcel: proto::Parcel,
    ) -> Result<()> {
        let peer = cx.policy.role.peer();
        let transcript =
            authentication::transcript_of(Purpose::Parcel, &self.keys, peer, &parcel.body);
        let is_authentic = authentication::verify(&mut cx.store, peer, &transcript, parcel.tag)?;
        let body = proto::ParcelBody::decode(&parcel.body[..]).unwrap_or_default();
        let header = body.header.unwrap_or_default();
        let spans = Span::from_wire(body.spans.unwrap_or_default());
        let way = checked(header.way.clone());
        if !is_authentic {
            way.into_iter().for_each(|way| self.turn_away(cx, way, Obstacle::WrongTag));
            return Err(PeerFault::ForgedRelayMessage.into());
        }
        let way = way?;
        self.settle(&way, 0);
        let held = match Order::transit(header.bytes) {
            Some(order) => custody.take_held_hop_key(cx, &order, &spans)?,
            None => None,
        };
        let opened = arrival(cx, &way.path).and_then(|place| {
            let (key, own) = held.ok_or(Obstacle::NotHeld)?;
            if body.masked.len() != if place == 1 { 0 } else { key.len() } {
                return Err(Obstacle::NotHeld);
            }
            // An older sender does not know this hop's label, so it is added on both sides.
            Ok((
                place,
                key,
                onward_label(cx, &header, own, label_from_wire(body.is_unestablished))?,
            ))
        });
        match opened {
            Ok((place, mut key, secrecy)) => {
                xor(&mut key, &body.masked);
                cx.record(Record::Transit {
                    route: way.path.clone(),
                    block: header.block,
                    bytes: header.bytes,
                });
                let eps = body.eps + transcript.forgery_probability();
                let message = RelayMessage { header, key, eps, secrecy };
                cx.hand_off(Handoff { place, way, payload: Payload::Message(message) });
            }
            Err(obstacle) => self.turn_away(cx, way, obstacle),
        }
        Ok(())
    }

    /// What was sent on the connection may be lost, and its answer will be.
    pub(crate) fn forget_peer(&mut self, cx: &mut Context) {
        self.probes.clear();
        for (path, claim) in std::mem::take(&mut self.claims) {
            let is_unsent = self
                .drawing
                .values()
                .any(|Waiting { way, .. }| way.path == path && way.ticket == claim.ticket);
            if let (Some(place), false) = (claim.sender, is_unsent) {
                cx.hand_off(Handoff::refusal(
                    place,
                    Way { path, ticket: claim.ticket },
                    Obstacle::Down,
                ));
            }
        }
    }

    pub(crate) fn tick(&mut self, trouble: HopTrouble, now: u64) {
        self.trouble = trouble;
        self.claims.retain(|_, claim| now < claim.until);
        self.drawing.retain(|_, parcel| now < parcel.until);
        self.probes.retain(|since| now < since + ANSWER_MS);
        self.refused.take_if(|(_, since)| *since + NOTICE_MS <= now);
    }

    pub(crate) fn notice(&self) -> Option<String> {
        self.refused.as_ref().map(|(notice, _)| notice.clone())
    }

    /// Masks the key with the drawn bytes, which on the first hop are the key.
    fn send(
        &mut self,
        cx: &mut Context,
        place: usize,
        way: &Way,
        message: RelayMessage,
        drawn: HopKey,
    ) -> Result<Checked<()>> {
        let secrecy = match onward_label(cx, &message.header, drawn.secrecy, message.secrecy) {
            Ok(secrecy) => secrecy,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        let role = cx.policy.role;
        let Some(pad) = cx.store.spend_next_pad(role)? else { return Ok(Err(Obstacle::NoPad)) };
        let RelayMessage { header, key, eps, .. } = message;
        let HopKey { spans, mut bytes, block_eps, .. } = drawn;
        let eps = eps + spans.len() as f64 * block_eps;
        cx.record(Record::Transit {
            route: way.path.clone(),
            block: header.block,
            bytes: header.bytes,
        });
        let mut body = proto::ParcelBody {
            header: Some(header.clone()),
            spans: Some(Span::to_wire(&spans)),
            masked: Vec::new(),
            eps,
            is_unestablished: secrecy == Secrecy::NotEstablished,
        };
        if place == 0 {
            cx.hand_off(Handoff {
                place,
                way: way.clone(),
                payload: Payload::FirstHopKey(RelayMessage { header, key: bytes, eps, secrecy }),
            });
        } else {
            xor(&mut bytes, &key);
            body.masked = bytes.to_vec();
        }
        let body = body.encode_to_vec();
        let transcript = authentication::transcript_of(Purpose::Parcel, &self.keys, role, &body);
        let tag = Some(transcript.sign(role, pad).to_wire());
        cx.peer.send(Kind::Parcel(proto::Parcel { body, tag }));
        self.note(cx, way, 0, Some(place));
        Ok(Ok(()))
    }

    /// Sets aside as much as is wanted and can be spared, and gives what the probe asks of the next hop.
    ///
    /// A hop that only lacks key lets the probe go on. Otherwise it would hide a fault further along,
    /// which may be the very reason why other routes have drained it.
    fn claim(
        &mut self,
        cx: &Context,
        custody: &Custody,
        way: &Way,
        want: Probe,
        sender: Option<usize>,
    ) -> Result<Checked<Probe>> {
        self.claims.remove(&way.path);
        let claimed = self.claims.values().map(|claim| u64::from(claim.bytes)).sum();
        let bytes = custody.spare_bytes(cx).saturating_sub(claimed).min(want.bytes.into()) as u32;
        let is_short = bytes < want.least_bytes;
        let wants_key = !is_short && want.least_bytes > 0;
        Ok(Err(if has_loop(&way.path) {
            Obstacle::Loop
        } else if !cx.peer.is_answering(cx.now.steady_ms) || cx.is_draining {
            Obstacle::Down
        } else if !cx.peer.terms.has(Feature::Transit) {
            Obstacle::OldPeer
        } else if cx.profile.is_computational
            || cx.store.labelled_bytes(Secrecy::Computational)? > 0
        {
            Obstacle::Computational
        } else if !want.takes_unestablished && is_unestablished(cx)? {
            Obstacle::NotEstablished
        } else if self.claims.len() >= MAX_CLAIMS
            || (self.trouble.is_definite()
                && !wants_key
                && (is_short || custody.spare_bytes(cx) < LEAST_BYTES.into()))
        {
            Obstacle::TooLittleKey
        } else if wants_key && !custody.has_pad_for_probe(cx) {
            Obstacle::NoPad
        } else {
            let want = if wants_key {
                Probe { bytes, ..want }
            } else {
                Probe { least_bytes: 0, bytes: 0, ..want }
            };
            self.note(cx, way, want.bytes, sender);
            self.claims.entry(way.path.clone()).and_modify(|claim| claim.is_short = is_short);
            return Ok(Ok(want));
        }))
    }

    /// Settles a claim by the answer that comes back over this hop, and adds what stands in the way here.
    fn amend(
        &mut self,
        cx: &Context,
        way: &Way,
        answer: ProbeReply,
        hop: usize,
    ) -> Result<ProbeReply> {
        let is_short = self.settle(way, answer.bytes).is_some_and(|claim| claim.is_short);
        // An older daemon may ask for a pad although no key is wanted.
        if is_short && (!answer.is_fault() || answer.obstacle == Obstacle::NoPad) {
            return Ok(self.refusal(Obstacle::TooLittleKey, hop));
        }
        // Only now is it known whether the nodes further on carry labels.
        if answer.obstacle == Obstacle::None && !answer.takes_unestablished && is_unestablished(cx)?
        {
            return Ok(self.refusal(Obstacle::NotEstablished, hop));
        }
        Ok(answer)
    }

    fn refusal(&self, obstacle: Obstacle, hop: usize) -> ProbeReply {
        let lacks_a_block = matches!(obstacle, Obstacle::TooLittleKey | Obstacle::NoPad);
        let trouble = if lacks_a_block { self.trouble } else { HopTrouble::default() };
        ProbeReply { trouble, ..ProbeReply::refusal(obstacle, hop as u32) }
    }

    fn note(&mut self, cx: &Context, way: &Way, bytes: u32, sender: Option<usize>) {
        // The next probe has overtaken this parcel, which its sender has given up.
        if self.claims.get(&way.path).is_some_and(|claim| claim.ticket != way.ticket) {
            return;
        }
        let claim = Claim {
            ticket: way.ticket,
            bytes,
            until: cx.now.steady_ms + SILENCE_MS,
            sender,
            is_answered: false,
            is_short: false,
        };
        self.claims.insert(way.path.clone(), claim);
    }

    /// Lowers a claim to `bytes`.
    fn settle(&mut self, way: &Way, bytes: u32) -> Option<&mut Claim> {
        let claim = self.claims.get_mut(&way.path).filter(|claim| claim.ticket == way.ticket)?;
        claim.bytes = claim.bytes.min(bytes);
        Some(claim)
    }

    fn turn_away(&mut self, cx: &mut Context, way: Way, obstacle: Obstacle) {
        let hop = way.path.iter().position(|name| *name == cx.policy.peer).unwrap_or(0);
        let answer = self.refusal(obstacle, hop);
        if matches!(
            obstacle,
            Obstacle::Loop | Obstacle::NotServed | Obstacle::WrongTag | Obstacle::NotHeld
        ) {
            let notice = format!(
                "the route {} was refused: {}",
                way.path.join(", "),
                explain(answer, &way.path)
            );
            if self.refused.is_none() || obstacle == Obstacle::WrongTag {
                tracing::warn!("{notice}");
            }
            self.refused = Some((notice, cx.now.steady_ms));
        }
        cx.peer.send(Kind::Passage(answer.to_wire(Some(way))));
    }
}

/// Whether a parcel over this hop might not be established.
fn is_unestablished(cx: &Context) -> Result<bool> {
    Ok(cx.store.state.auth_health.is_unestablished || cx.store.stocks_unestablished_key()?)
}

/// A parcel's label once this hop's pads and its `own` bytes have carried it, if its route may carry that label.
fn onward_label(
    cx: &Context,
    header: &proto::ParcelHeader,
    own: Secrecy,
    before: Secrecy,
) -> Checked<Secrecy> {
    let pads = label_from_wire(cx.store.state.auth_health.is_unestablished);
    match own.max(before).max(pads) {
        Secrecy::Computational => Err(Obstacle::Computational),
        Secrecy::NotEstablished if !header.takes_unestablished => Err(Obstacle::NotEstablished),
        secrecy => Ok(secrecy),
    }
}

/// A path that can be indexed and shown.
fn checked(way: Option<Way>) -> Result<Way> {
    let is_sound = |way: &Way| {
        (3..=MAX_HOPS + 1).contains(&way.path.len())
            && way.path.iter().all(|name| check_application_id(name).is_ok())
    };
    way.filter(is_sound).ok_or(PeerFault::MalformedRoute.into())
}

/// This node's place in a path by which the peer may send it key.
fn arrival(cx: &Context, path: &[String]) -> Checked<usize> {
    let own = &cx.policy;
    let last = path.len() - 1;
    let before = path.windows(2).position(|hop| hop[0] == own.peer && hop[1] == own.node);
    let place = 1 + before.filter(|_| !has_loop(path)).ok_or(Obstacle::Loop)?;
    let is_served = |ends: &[String; 2]| ends.contains(&path[0]) && ends.contains(&path[last]);
    if place == last || own.hop.relay_for.iter().any(is_served) {
        Ok(place)
    } else {
        Err(Obstacle::NotServed)
    }
}

fn has_loop(path: &[String]) -> bool {
    path.iter().collect::<HashSet<_>>().len() < path.len()
}

fn xor(bytes: &mut [u8], other: &[u8]) {
    bytes.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other);
}
