//! The line to the peer: how much it carries, and how much may be on it at once.
//!
//! Bulky frames wait here, and not in the network's buffers, so that key requests and
//! authentication tags overtake them. The peer answers each `Ping` in turn, which acknowledges all
//! that was sent before it.

use std::collections::VecDeque;

use prost::bytes::Bytes;

use qdistill_core::proto;
use qdistill_core::proto::frame::Kind;

/// The queue that bulky frames may build on the line, and so the time that they add to a key
/// request.
const QUEUE_MS: u64 = 250;
/// The longest delay that the line is steered to, however long the round trip seems to be.
const MAX_TARGET_MS: u64 = 3000;

const MIN_ALLOWANCE: u64 = 8 << 10;
const FIRST_ALLOWANCE: u64 = 16 << 10;
/// This is the most that HTTP/2 lets the stream have under way.
const MAX_ALLOWANCE: u64 = 8 << 20;
const MAX_CHUNK: u64 = 256 << 10;
/// The bytes that protobuf, gRPC, HTTP/2 and TLS add to a frame.
const FRAME_BYTES: u64 = 50;

/// The rate that is assumed until more has been seen, in bytes a second.
const FIRST_RATE: f64 = 25e3;
/// The shortest time over which a rate is measured. A shorter one is mostly the clock's resolution
/// and the buffers' slack.
const LEAST_SAMPLE_MS: u64 = 10;
/// How long a line counts as the bottleneck after it was last seen full.
const FULL_FOR_MS: u64 = 30_000;

const PING_EVERY_MS: u64 = 1000;
/// The least of this many round trips counts, since the rest have waited behind other work.
const ROUND_TRIPS_KEPT: usize = 16;

/// One connection's sending side. Positions in its stream of bulky frames are counted in bytes.
pub(super) struct Line {
    waiting: VecDeque<Bulk>,
    queued: u64,
    sent: u64,
    /// The position of the latest ping.
    pinged: u64,
    delivered: u64,
    /// The positions whose delivery someone waits to hear of.
    wanted: VecDeque<u64>,
    pings: VecDeque<Ping>,
    pings_sent: u64,
    next_ping_ms: u64,
    /// The bytes that may be undelivered.
    allowance: u64,
    /// When delivery was last heard of, or sending began on an empty line.
    moved_ms: u64,
    rate: f64,
    full_ms: Option<u64>,
    round_trips_ms: VecDeque<u64>,
}

/// What a line has been seen to carry.
#[derive(Clone, Copy)]
pub(crate) struct Throughput {
    pub(crate) bytes_a_second: f64,
    /// Whether the line was lately the bottleneck. If not, it may carry much more.
    pub(crate) is_full: bool,
}

/// Something that waits for room on the line.
enum Bulk {
    Frame(Kind),
    Message { block: u64, bytes: Bytes, start: usize },
}

/// A ping that has yet to be answered.
struct Ping {
    number: u64,
    sent_ms: u64,
    position: u64,
    /// The bytes that were undelivered when it left. `ahead_ms` says since when.
    ahead: u64,
    ahead_ms: u64,
}

impl Default for Line {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            queued: 0,
            sent: 0,
            pinged: 0,
            delivered: 0,
            wanted: VecDeque::new(),
            pings: VecDeque::new(),
            pings_sent: 0,
            next_ping_ms: 0,
            allowance: FIRST_ALLOWANCE,
            moved_ms: 0,
            rate: FIRST_RATE,
            full_ms: None,
            round_trips_ms: VecDeque::new(),
        }
    }
}

impl Line {
    pub(super) fn push_frame(&mut self, kind: Kind) {
        self.queued += FRAME_BYTES;
        self.waiting.push_back(Bulk::Frame(kind));
    }

    pub(super) fn push_message(&mut self, block: u64, bytes: Bytes) {
        self.queued += bytes.len() as u64 + FRAME_BYTES;
        self.waiting.push_back(Bulk::Message { block, bytes, start: 0 });
    }

    /// Asks to hear as soon as the peer has all that was pushed so far, and gives that position.
    pub(super) fn ask_for_receipt(&mut self) -> u64 {
        self.wanted.push_back(self.queued);
        self.queued
    }

    pub(super) fn has_delivered(&self, position: u64) -> bool {
        self.delivered >= position
    }

    /// Gives the frames that there is room for now, with pings among them.
    pub(super) fn release(&mut self, now: u64) -> Vec<Kind> {
        let mut frames = Vec::new();
        if now >= self.next_ping_ms {
            frames.push(self.ping(now));
        }
        while !self.is_blocked() {
            if self.sent == self.delivered {
                self.moved_ms = now;
            }
            let Some(frame) = self.next_frame() else { break };
            frames.push(frame);
            if self.sent - self.pinged >= self.allowance / 4 {
                frames.push(self.ping(now));
            }
        }
        let is_wanted = self.wanted.front().is_some_and(|&position| position <= self.sent);
        if is_wanted || (self.is_blocked() && self.pinged < self.sent) {
            frames.push(self.ping(now));
        }
        frames
    }

    /// Takes the answer to a ping, and says whether more has been delivered.
    pub(super) fn answered(&mut self, number: u64, now: u64) -> bool {
        let Some(position) = self.pings.iter().position(|ping| ping.number == number) else {
            return false;
        };
        let Some(ping) = self.pings.drain(..=position).next_back() else { return false };
        let took = now.saturating_sub(ping.sent_ms);
        // Only a ping with little ahead of it shows the line's own delay.
        if ping.ahead < MIN_ALLOWANCE / 8 || self.round_trip_ms().is_none_or(|least| took < least) {
            self.round_trips_ms.push_front(took);
            self.round_trips_ms.truncate(ROUND_TRIPS_KEPT);
        }
        if ping.position == self.delivered {
            return false;
        }
        self.delivered = ping.position;
        self.moved_ms = now;
        self.learn(&ping, took, now);
        true
    }

    /// Says when the oldest unanswered ping left.
    pub(super) fn unanswered_since(&self) -> Option<u64> {
        self.pings.front().map(|ping| ping.sent_ms)
    }

    /// Gives the least recent round-trip time, or `None` until the first ping has come back.
    pub(super) fn round_trip_seconds(&self) -> Option<f64> {
        // A clock of whole milliseconds can read up to one too many.
        self.round_trip_ms().map(|ms| ms.saturating_sub(1) as f64 / 1000.0)
    }

    pub(super) fn throughput(&self, now: u64) -> Throughput {
        let is_full = self.full_ms.is_some_and(|then| now < then + FULL_FOR_MS);
        Throughput { bytes_a_second: self.rate, is_full }
    }

    /// Steers the allowance to what the line delivers in its round trip and a short queue.
    fn learn(&mut self, ping: &Ping, took: u64, now: u64) {
        let round_trip = self.round_trip_ms().unwrap_or(took);
        let elapsed = now.saturating_sub(ping.ahead_ms).max(LEAST_SAMPLE_MS);
        let sample = 1000.0 * ping.ahead as f64 / elapsed as f64;
        // A delay with little ahead is the peer's or the other direction's, and says nothing of
        // this one.
        let was_loaded = ping.ahead >= self.allowance / 2;
        if was_loaded && took >= round_trip + QUEUE_MS / 2 {
            self.rate = sample;
            self.full_ms = Some(now);
        }
        self.rate = self.rate.max(sample);

        let target = (round_trip + round_trip / 2 + QUEUE_MS).min(MAX_TARGET_MS);
        let fitting = ping.ahead * target / took.max(1);
        if took <= target {
            self.allowance = self.allowance.max(fitting.min(2 * ping.ahead)).min(MAX_ALLOWANCE);
        } else if was_loaded {
            self.allowance = fitting.clamp(self.allowance / 2, self.allowance).max(MIN_ALLOWANCE);
        }
    }

    fn next_frame(&mut self) -> Option<Kind> {
        let (block, bytes, start) = match self.waiting.pop_front()? {
            Bulk::Frame(kind) => {
                self.sent += FRAME_BYTES;
                return Some(kind);
            }
            Bulk::Message { block, bytes, start } => (block, bytes, start),
        };
        let most = (self.allowance / 4).clamp(MIN_ALLOWANCE, MAX_CHUNK) as usize;
        let end = bytes.len().min(start + most);
        let last = end == bytes.len();
        self.sent += (end - start) as u64 + if last { FRAME_BYTES } else { 0 };
        let data = bytes.slice(start..end);
        let message_bytes = if start == 0 && !last { bytes.len() as u64 } else { 0 };
        if !last {
            self.waiting.push_front(Bulk::Message { block, bytes, start: end });
        }
        Some(Kind::Chunk(proto::Chunk { block, data, last, message_bytes }))
    }

    fn ping(&mut self, now: u64) -> Kind {
        let number = self.pings_sent;
        let position = self.sent;
        self.pings_sent = number + 1;
        self.next_ping_ms = now + PING_EVERY_MS;
        self.pinged = position;
        self.wanted.retain(|&wanted| wanted > position);
        let ahead = position - self.delivered;
        let ahead_ms = self.moved_ms;
        self.pings.push_back(Ping { number, sent_ms: now, position, ahead, ahead_ms });
        Kind::Ping(proto::Ping { time_ms: number, ..Default::default() })
    }

    fn is_blocked(&self) -> bool {
        self.sent - self.delivered >= self.allowance
    }

    fn round_trip_ms(&self) -> Option<u64> {
        self.round_trips_ms.iter().copied().min()
    }
}
