//! A link as one hop of other nodes' routes. It keeps nothing on disk, and sends no key twice.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use prost::Message;

use super::obstacle::explain;
use super::routes::LEAST_BYTES;
use super::{NOTICE_MS, SILENCE_MS, label_from_wire};
use crate::connection::{ANSWER_MS, Feature};
use crate::context::{Context, Fault, Result};
use crate::custody::{Custody, Drawn};
use crate::event::Record;
use crate::order::limits::MAX_HOPS;
use crate::order::{Order, check_application_id};
use crate::pass::{Answer, Cargo, Errand, Pass, Want};
use crate::problem::Trouble;
use crate::refusal::Refusal;
use crate::store::{PoolKeys, Span};
use qdistill_core::proto::frame::Kind;
use qdistill_core::proto::{self, Obstacle, Passage, RouteProbe, Way};
use qdistill_core::protocol::{Purpose, Role, Tag, Transcript};
use qdistill_core::secrecy::Secrecy;

/// Routes that may be using one hop at a time.
const MAX_CLAIMS: usize = 1024;

/// Probes that may be unanswered. Forged ones on a fast line must not fill a slow one.
const MAX_PROBES: usize = 64;

pub(crate) struct Hop {
    keys: Arc<PoolKeys>,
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
    pub(crate) trouble: Trouble,
    pub(crate) is_draining: bool,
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
    cargo: Cargo,
    until: u64,
}

type Checked<T> = std::result::Result<T, Obstacle>;

impl Hop {
    pub(crate) fn new(keys: Arc<PoolKeys>) -> Self {
        Self {
            keys,
            claims: BTreeMap::new(),
            drawing: BTreeMap::new(),
            draws: 0,
            probes: VecDeque::new(),
            refused: None,
            trouble: Trouble::default(),
            is_draining: false,
        }
    }

    /// Takes what another link of this node wants sent to the peer.
    pub(crate) fn take(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        pass: Pass,
    ) -> Result<()> {
        let Pass { place, way, errand } = pass;
        let sent = match errand {
            Errand::Probe(_) if self.probes.len() >= MAX_PROBES => Err(Obstacle::Silent),
            Errand::Probe(want) => self.claim(cx, custody, &way, want, Some(place))?.map(|want| {
                self.probes.push_back(cx.now.steady_ms);
                cx.peer.send(Kind::Probe(want.to_wire(way.clone())))
            }),
            Errand::Parcel(cargo) => {
                let order = Order::transit(cargo.header.bytes).ok_or(Obstacle::NotHeld);
                self.note(cx, &way, 0, Some(place));
                // A hop that is only down is waited for.
                let is_old = cx.peer.is_open() && !cx.peer.terms.has(Feature::Transit);
                (if is_old { Err(Obstacle::OldPeer) } else { order }).map(|order| {
                    self.draws += 1;
                    let until = cx.now.steady_ms + SILENCE_MS;
                    self.drawing
                        .insert(self.draws, Waiting { place, way: way.clone(), cargo, until });
                    custody.draw_for_parcel(cx, order, self.draws);
                })
            }
            Errand::Passage(answer) => {
                let answer = self.amend(cx, &way, answer, place - 1)?;
                cx.peer.send(Kind::Passage(answer.to_wire(Some(way))));
                return Ok(());
            }
            Errand::Sent(_) => Ok(()),
        };
        if let Err(obstacle) = sent {
            cx.pass(Pass { place, way, errand: Errand::Passage(self.refusal(obstacle, place)) });
        }
        Ok(())
    }

    /// Sends the parcels whose bytes have been drawn.
    pub(crate) fn proceed(&mut self, cx: &mut Context, custody: &mut Custody) -> Result<()> {
        for (ticket, drawn) in custody.drawn_for_parcels() {
            let Some(Waiting { place, way, cargo, .. }) = self.drawing.remove(&ticket) else {
                continue;
            };
            let sent = match drawn {
                Err(Refusal::LinkDown(_) | Refusal::Invalid(_)) => Err(Obstacle::Down),
                Err(_) => Err(Obstacle::TooLittleKey),
                Ok(_) if !cx.peer.is_open() => Err(Obstacle::Down),
                Ok(_) if !custody.has_pad_for_parcel(cx) => Err(Obstacle::NoPad),
                Ok(drawn) => self.send(cx, place, &way, cargo, drawn)?,
            };
            if let Err(obstacle) = sent {
                cx.pass(Pass::refusal(place, way, obstacle));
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
        let want = Want::from_wire(&probe);
        let way = checked(probe.way)?;
        let passed = match arrival(cx, &way.path) {
            Ok(place) => self.claim(cx, custody, &way, want, None)?.map(|want| (place, want)),
            Err(obstacle) => Err(obstacle),
        };
        match passed {
            Ok((place, want)) => cx.pass(Pass { place, way, errand: Errand::Probe(want) }),
            Err(obstacle) => self.turn_away(cx, way, obstacle),
        }
        Ok(())
    }

    /// Only the first answer to what this side has sent goes on.
    pub(crate) fn receive_passage(&mut self, cx: &mut Context, passage: Passage) -> Result<()> {
        let answer = Answer::from_wire(&passage);
        let way = checked(passage.way)?;
        self.probes.pop_front();
        if let Some(Claim { sender: Some(place), is_answered: is_answered @ false, .. }) =
            self.settle(&way, answer.bytes)
        {
            let place = *place;
            *is_answered = true;
            let answer = self.amend(cx, &way, answer, place)?;
            cx.pass(Pass { place, way, errand: Errand::Passage(answer) });
        }
        Ok(())
    }

    pub(crate) fn receive_parcel(
        &mut self,
        cx: &mut Context,
        custody: &Custody,
        parcel: proto::Parcel,
    ) -> Result<()> {
        let peer = cx.policy.role.peer();
        let transcript = self.transcript_of(peer, &parcel.body);
        let mut authenticated = None;
        if let Some(tag) = Tag::from_wire(parcel.tag)
            && let Some(pad) = cx.store.spend_pad(peer, tag.pad)?
        {
            cx.store.state.eps_total += transcript.forgery_probability();
            authenticated = transcript.check(peer, &tag, pad);
        }
        let body = proto::ParcelBody::decode(&parcel.body[..]).unwrap_or_default();
        let header = body.header.unwrap_or_default();
        let spans = Span::from_wire(body.spans.unwrap_or_default());
        let way = checked(header.way.clone());
        if authenticated.is_none() {
            way.into_iter().for_each(|way| self.turn_away(cx, way, Obstacle::WrongTag));
            return Err(Fault::peer("its parcel was altered or sent before"));
        }
        let way = way?;
        self.settle(&way, 0);
        let held = match Order::transit(header.bytes) {
            Some(order) => custody.take_for_parcel(cx, &order, &spans)?,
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
                let cargo = Cargo { header, key, eps, secrecy };
                cx.pass(Pass { place, way, errand: Errand::Parcel(cargo) });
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
                cx.pass(Pass::refusal(place, Way { path, ticket: claim.ticket }, Obstacle::Down));
            }
        }
    }

    pub(crate) fn tick(&mut self, now: u64) {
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
        cargo: Cargo,
        drawn: Drawn,
    ) -> Result<Checked<()>> {
        let secrecy = match onward_label(cx, &cargo.header, drawn.secrecy, cargo.secrecy) {
            Ok(secrecy) => secrecy,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        let role = cx.policy.role;
        let Some(pad) = cx.store.spend_next_pad(role)? else { return Ok(Err(Obstacle::NoPad)) };
        let Cargo { header, key, eps, .. } = cargo;
        let Drawn { spans, mut bytes, block_eps, .. } = drawn;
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
            cx.pass(Pass {
                place,
                way: way.clone(),
                errand: Errand::Sent(Cargo { header, key: bytes, eps, secrecy }),
            });
        } else {
            xor(&mut bytes, &key);
            body.masked = bytes.to_vec();
        }
        let body = body.encode_to_vec();
        let tag = Some(self.transcript_of(role, &body).sign(role, pad).to_wire());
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
        want: Want,
        sender: Option<usize>,
    ) -> Result<Checked<Want>> {
        self.claims.remove(&way.path);
        let claimed = self.claims.values().map(|claim| u64::from(claim.bytes)).sum();
        let bytes = custody.spare_bytes(cx).saturating_sub(claimed).min(want.bytes.into()) as u32;
        let is_short = bytes < want.least_bytes;
        let wants_key = !is_short && want.least_bytes > 0;
        Ok(Err(if has_loop(&way.path) {
            Obstacle::Loop
        } else if !cx.peer.is_answering(cx.now.steady_ms) || self.is_draining {
            Obstacle::Down
        } else if !cx.peer.terms.has(Feature::Transit) {
            Obstacle::OldPeer
        } else if cx.policy.settings.short_seed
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
                Want { bytes, ..want }
            } else {
                Want { least_bytes: 0, bytes: 0, ..want }
            };
            self.note(cx, way, want.bytes, sender);
            self.claims.entry(way.path.clone()).and_modify(|claim| claim.is_short = is_short);
            return Ok(Ok(want));
        }))
    }

    /// Settles a claim by the answer that comes back over this hop, and adds what stands in the way here.
    fn amend(&mut self, cx: &Context, way: &Way, answer: Answer, hop: usize) -> Result<Answer> {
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

    fn refusal(&self, obstacle: Obstacle, hop: usize) -> Answer {
        let lacks_a_block = matches!(obstacle, Obstacle::TooLittleKey | Obstacle::NoPad);
        let trouble = if lacks_a_block { self.trouble } else { Trouble::default() };
        Answer { trouble, ..Answer::refusal(obstacle, hop as u32) }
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
        let hop = way.path.iter().position(|name| *name == cx.policy.relaying.peer).unwrap_or(0);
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

    fn transcript_of(&self, sender: Role, body: &[u8]) -> Transcript {
        let mut transcript = Transcript::new(Purpose::Parcel, &self.keys.hash_keys);
        transcript.absorb(sender, body);
        transcript
    }
}

/// Whether a parcel over this hop might not be established.
fn is_unestablished(cx: &Context) -> Result<bool> {
    Ok(cx.store.state.pool_health.is_unestablished || cx.store.stocks_unestablished_key()?)
}

/// A parcel's label once this hop's pads and its `own` bytes have carried it, if its route may carry that label.
fn onward_label(
    cx: &Context,
    header: &proto::ParcelHeader,
    own: Secrecy,
    before: Secrecy,
) -> Checked<Secrecy> {
    let pads = label_from_wire(cx.store.state.pool_health.is_unestablished);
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
    way.filter(is_sound).ok_or_else(|| Fault::peer("it sent a malformed route"))
}

/// This node's place in a path by which the peer may send it key.
fn arrival(cx: &Context, path: &[String]) -> Checked<usize> {
    let own = &cx.policy.relaying;
    let last = path.len() - 1;
    let before = path.windows(2).position(|hop| hop[0] == own.peer && hop[1] == own.node);
    let place = 1 + before.filter(|_| !has_loop(path)).ok_or(Obstacle::Loop)?;
    let is_served = |ends: &[String; 2]| ends.contains(&path[0]) && ends.contains(&path[last]);
    if place == last || own.relay_for.iter().any(is_served) {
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
