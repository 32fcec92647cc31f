//! A line with a bandwidth, a delay and buffers without end, and time passing on it.

use std::collections::VecDeque;

use prost::Message;

use super::*;

/// What gRPC, HTTP/2 and TLS add to a frame.
const FRAMING_BYTES: usize = 36;

/// Each with its time of arrival. `None` ends the connection.
type Frames = VecDeque<(u64, Option<proto::Frame>)>;

pub struct Wire {
    pub bits_a_second: f64,
    pub delay_ms: u64,
    /// Towards each side: the frames, and when the line is next free.
    under_way: [(Frames, f64); 2],
}

impl Wire {
    pub fn new(bits_a_second: f64, delay_ms: u64) -> Self {
        Self { bits_a_second, delay_ms, under_way: Default::default() }
    }

    pub fn send(&mut self, to: Role, frame: Option<proto::Frame>, now: u64) {
        let (frames, free_ms) = &mut self.under_way[to.index()];
        let bytes = FRAMING_BYTES + frame.as_ref().map_or(0, Message::encoded_len);
        *free_ms = free_ms.max(now as f64) + 8000.0 * bytes as f64 / self.bits_a_second;
        frames.push_back((free_ms.ceil() as u64 + self.delay_ms, frame));
    }

    pub fn clear(&mut self, to: Role) {
        self.under_way[to.index()] = Default::default();
    }

    pub fn carries_a_tag(&self) -> bool {
        let mut frames = self.under_way.iter().flat_map(|(frames, _)| frames);
        frames.any(|(_, frame)| {
            matches!(frame, Some(proto::Frame { kind: Some(Kind::Seal(_) | Kind::Cede(_)), .. }))
        })
    }

    fn next_arrival(&self) -> Option<u64> {
        self.under_way.iter().filter_map(|(frames, _)| Some(frames.front()?.0)).min()
    }

    fn arrived(&mut self, at: Role, now: u64) -> impl Iterator<Item = Option<proto::Frame>> {
        let frames = &mut self.under_way[at.index()].0;
        let count = frames.iter().take_while(|(due, _)| *due <= now).count();
        frames.drain(..count).map(|(_, frame)| frame)
    }
}

impl Pair {
    /// Lets frames arrive and jobs run for `ms`, and then ticks.
    pub fn run_for(&mut self, ms: u64) {
        let end = self.now.steady_ms + ms;
        loop {
            self.settle();
            let Some(wire) = &mut self.wire else { break };
            let Some(next) = wire.next_arrival().filter(|&next| next <= end) else { break };
            let step = next.saturating_sub(self.now.steady_ms);
            self.now =
                Now { wall_ms: self.now.wall_ms + step, steady_ms: self.now.steady_ms + step };
            for role in Role::BOTH {
                self.sides[role.index()].inbox.extend(wire.arrived(role, self.now.steady_ms));
            }
        }
        self.pass_time(end - self.now.steady_ms);
    }
}
