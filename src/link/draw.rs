//! Drawing new keys, in one round trip.
//!
//! The peer picks the bytes, from the drawer's share, and holds them durably before it answers. So
//! its refusal costs no key, and a delivered key can be fetched there at once. The drawer takes the
//! bytes only if they are the next ones of its own share.

use std::collections::{BTreeMap, VecDeque};

use super::terms::Feature;
use super::{Action, Connection, Delivery, Key, Link, Order, Record, Refusal, Reply, Result};
use crate::proto::{self, frame::Kind};
use crate::store::{HeldKey, Span};

/// One application's requests that may be waiting for key or for the peer.
const MAX_DRAWS: usize = 1024;

pub(super) const SILENT: &str = "the peer does not answer";
const UNHEARD: &str = "a transfer of key to the peer was lost, and waits for a pad";

/// Below the 10 seconds after which common clients give up.
pub(super) const ANSWER_MS: u64 = 8000;

/// Before a waiting request that the peer refused is tried again.
const RETRY_MS: u64 = 100;

#[derive(Default)]
pub(super) struct Draws {
    waiting: VecDeque<Draw>,
    sent: BTreeMap<u64, Draw>,
    next_request: u64,
    /// Blocks that were confirmed with requests unanswered, each with the first request after that.
    confirmed: BTreeMap<u64, u64>,
    /// Whether this side has drawn since it last ceded.
    pub(super) active: bool,
}

struct Draw {
    order: Order,
    /// `None` once the caller has been told that the peer is too slow.
    reply: Option<Reply<Vec<Key>>>,
    wait_until: u64,
    /// When it was sent or, while it waits, when it may be.
    at: u64,
}

impl Draws {
    /// The bytes that the peer may be granting to this side right now.
    pub(super) fn outstanding_bytes(&self) -> u64 {
        self.sent.values().map(|draw| draw.order.bytes()).sum()
    }

    pub(super) fn owed_since(&self) -> Option<u64> {
        self.sent.values().next().map(|draw| draw.at)
    }

    pub(super) fn note_confirmed(&mut self, block: u64) {
        let oldest = self.sent.keys().next().copied().unwrap_or(self.next_request);
        self.confirmed.insert(block, self.next_request);
        self.confirmed.retain(|_, after| oldest < *after);
    }

    /// Whether an unanswered request left before this block was confirmed.
    pub(super) fn predate(&self, block: u64) -> bool {
        let (oldest, after) = (self.sent.keys().next(), self.confirmed.get(&block));
        oldest.zip(after).is_some_and(|(oldest, after)| oldest < after)
    }
}

impl Link {
    pub(super) fn request_draw(&mut self, order: Order, wait_ms: u64, reply: Reply<Vec<Key>>) {
        let all = self.draws.waiting.iter().chain(self.draws.sent.values());
        let crowded = self.draws.waiting.len() + self.draws.sent.len() >= MAX_DRAWS;
        if crowded && all.filter(|draw| draw.order.0.master == order.0.master).count() >= MAX_DRAWS
        {
            return self.reply(reply, Err(Refusal::Busy));
        }
        let now = self.now.steady_ms;
        let wait_until = now.saturating_add(wait_ms);
        self.draws.waiting.push_back(Draw { order, reply: Some(reply), wait_until, at: now });
    }

    /// Sends the requests that there is key for, and refuses those that will wait no longer.
    pub(super) fn send_draws(&mut self) {
        if self.draws.waiting.is_empty() {
            return;
        }
        let now = self.now.steady_ms;
        // The peer may already have reported these blocks, so a request for them waits for its word.
        let coming: u64 = self
            .unconfirmed
            .values()
            .map(|block| (block.report.secret_bits - block.report.auth_bits) / 8)
            .sum();
        let stalled = self.draws.owed_since().is_some_and(|since| since + ANSWER_MS <= now);
        // Without the feature, the peer would grant bytes that this side has given up.
        let misled = !self.transfers.are_heard() && !self.terms.has(Feature::CededShares);
        let mut free = self.store.stored_bytes().saturating_sub(self.draws.outstanding_bytes());
        for mut draw in std::mem::take(&mut self.draws.waiting) {
            if draw.reply.as_ref().is_none_or(Reply::is_closed) {
                continue;
            }
            let bytes = draw.order.bytes();
            let obstacle = match &self.connection {
                // Its late answer would use up key for a caller who has gone.
                Connection::Open if stalled => Some(Refusal::LinkDown(SILENT.into())),
                Connection::Open if misled => Some(Refusal::LinkDown(UNHEARD.into())),
                Connection::Open if bytes <= free => None,
                Connection::Open if bytes <= free + coming && now < draw.at + ANSWER_MS => {
                    self.draws.waiting.push_back(draw);
                    continue;
                }
                Connection::Open => {
                    Some(Refusal::TooLittleKey { wanted: 8 * bytes, stored: 8 * free })
                }
                Connection::Greeting(_) => Some(Refusal::LinkDown("it is still opening".into())),
                Connection::Down(why) | Connection::Refused(why) => {
                    Some(Refusal::LinkDown(why.clone()))
                }
            };
            match obstacle {
                Some(refusal) if now >= draw.wait_until => self.finish_draw(draw, Err(refusal)),
                None if now >= draw.at => {
                    (free, draw.at) = (free - bytes, now);
                    if !self.terms.has(Feature::FirstCome) {
                        draw.order.narrow();
                    }
                    let (request, order) = (self.draws.next_request, Some(draw.order.0.clone()));
                    self.draws.next_request += 1;
                    self.draws.sent.insert(request, draw);
                    self.send(Kind::Draw(proto::Draw { request, order }));
                }
                _ => self.draws.waiting.push_back(draw),
            }
        }
    }

    /// The peer's side of a draw.
    pub(super) fn answer_draw(&mut self, draw: proto::Draw) -> Result<()> {
        let granted = match Order::from_wire(draw.order) {
            Some(order) => self.grant(&order)?,
            None => Err(proto::Refusal::OutOfRange),
        };
        let refusal = granted.as_ref().err().copied().unwrap_or_default().into();
        let spans = granted.ok().map(|spans| Span::to_wire(&spans));
        self.send(Kind::Grant(proto::Grant { request: draw.request, refusal, spans }));
        Ok(())
    }

    pub(super) fn receive_grant(&mut self, grant: proto::Grant) -> Result<()> {
        let Some(mut draw) = self.draws.sent.remove(&grant.request) else {
            return self.hang_up("it answered a request that was not made");
        };
        let refusal = match (grant.refusal(), grant.spans) {
            (proto::Refusal::None, Some(spans)) => {
                return self.deliver_keys(draw, &Span::from_wire(spans));
            }
            (proto::Refusal::TooLittleKey, _) => Refusal::TooLittleKey {
                wanted: 8 * draw.order.bytes(),
                stored: 8 * self.store.stored_bytes(),
            },
            (proto::Refusal::TooManyUncollected, _) => Refusal::TooManyUncollected,
            _ => Refusal::Invalid("the peer does not accept the request".into()),
        };
        draw.at = self.now.steady_ms + RETRY_MS;
        if draw.at < draw.wait_until && !matches!(refusal, Refusal::Invalid(_)) {
            self.draws.waiting.push_back(draw);
        } else {
            self.finish_draw(draw, Err(refusal));
        }
        Ok(())
    }

    /// The connection is gone. Whatever the peer granted on it is skipped at the next greeting.
    pub(super) fn fail_draws(&mut self, reason: &str) {
        for draw in std::mem::take(&mut self.draws.sent).into_values() {
            if draw.wait_until > self.now.steady_ms {
                self.draws.waiting.push_back(draw);
            } else {
                self.finish_draw(draw, Err(Refusal::LinkDown(reason.into())));
            }
        }
    }

    pub(super) fn time_out_draws(&mut self) {
        let now = self.now.steady_ms;
        let late =
            self.draws.sent.values_mut().filter(|d| now >= d.wait_until.max(d.at + ANSWER_MS));
        for reply in late.filter_map(|draw| draw.reply.take()).collect::<Vec<_>>() {
            self.reply(reply, Err(Refusal::LinkDown(SILENT.into())));
        }
    }

    fn grant(&mut self, order: &Order) -> Result<std::result::Result<Vec<Span>, proto::Refusal>> {
        for slave in order.counted_slaves() {
            if self.store.uncollected(slave)? + u64::from(order.0.number)
                > self.policy.max_uncollected_keys
            {
                return Ok(Err(proto::Refusal::TooManyUncollected));
            }
        }
        let (peer, mut missing) = (self.policy.role.peer(), order.bytes());
        let Some(blocks) = self.share_for_peer(missing)? else {
            return Ok(Err(proto::Refusal::TooLittleKey));
        };
        let mut spans = Vec::new();
        for mut block in blocks {
            let len = missing.min(self.transfers.share_of(peer, &block));
            if len > 0 {
                spans.push(block.draw(peer, len as u32));
                self.store.save_block(&block)?;
                missing -= len;
            }
        }
        let expires = self.clock_ms + self.policy.expiry_ms;
        for (id, spans) in order.cut(&spans, &self.keys.naming_key) {
            self.store.hold(&HeldKey::new(id, order.0.clone(), spans, expires))?;
        }
        Ok(Ok(spans))
    }

    fn deliver_keys(&mut self, draw: Draw, spans: &[Span]) -> Result<()> {
        if !self.claim(spans, draw.order.bytes())? {
            self.draws.sent.insert(self.draws.next_request, draw);
            return self.hang_up("it granted key that is not this side's to draw");
        }
        self.draws.active = true;
        let (bytes, labelled) =
            (self.store.read_spans(spans)?, self.store.computational_among(spans)?);
        self.store.erase_spans(spans)?;
        let keys = draw.order.cut(spans, &self.keys.naming_key).into_iter();
        let key = |((id, spans), bytes): ((_, Vec<Span>), &[u8])| {
            let is_computational = spans.iter().any(|span| labelled.contains(&span.block));
            Key { id, bytes: bytes.to_vec().into(), is_computational }
        };
        let keys = keys.zip(bytes.chunks(draw.order.0.size_bytes as usize)).map(key).collect();
        self.finish_draw(draw, Ok(keys));
        Ok(())
    }

    /// Marks `spans` as drawn if they are exactly the next `bytes` of this side's share in their blocks.
    fn claim(&mut self, spans: &[Span], bytes: u64) -> Result<bool> {
        let total: u64 = spans.iter().map(|span| u64::from(span.len)).sum();
        if total != bytes || !spans.is_sorted_by(|a, b| a.block < b.block) {
            return Ok(false);
        }
        let (role, mut blocks) = (self.policy.role, Vec::new());
        for span in spans {
            let Some(mut block) = self.store.block(span.block)? else { return Ok(false) };
            if !(1..=block.share(role)).contains(&span.len) || block.draw(role, span.len) != *span {
                return Ok(false);
            }
            blocks.push(block);
        }
        blocks.iter().try_for_each(|block| self.store.save_block(block))?;
        Ok(true)
    }

    fn finish_draw(&mut self, draw: Draw, answer: std::result::Result<Vec<Key>, Refusal>) {
        if let Some(reply) = draw.reply {
            if let Ok(keys) = &answer {
                let delivery = Delivery::new(&draw.order.0.master, &draw.order.0.slaves, keys);
                self.actions.push(Action::Record(Record::Draw(delivery)));
            }
            self.reply(reply, answer);
        }
    }
}
