//! The replies of a stream that its reader may not have read, and whether there is room for more.
//!
//! A client's library buffers a whole window of replies, which is 4 MiB in grpcio. Most libraries
//! give credit only once half of that is read, so the daemon cannot just wait earlier. Instead it
//! pads each reply, so that few of them fill the window.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::net::listener::Credit;

/// Replies are padded so that this many fill a window, unless they would exceed
/// [`MAX_PADDED_BYTES`].
const REPLIES_IN_WINDOW: u64 = 256;
/// This is above the 8 KiB for which gRPC's C core gives credit at once.
const MIN_PADDED_BYTES: u64 = 9 << 10;
const MAX_PADDED_BYTES: u64 = 64 << 10;
/// The most unread replies for a reader that gives credit after each reply.
const MAX_UNREAD_REPLIES: usize = 32;
/// The C core gives credit for the next message's header while it waits for one.
const SLACK_BYTES: u64 = 8;
/// The version of the C core in gRPC 1.52. Much older ones give credit as other libraries do.
const PROMPT_CORE: u32 = 30;

/// Follows how much of one stream its client has read.
pub(super) struct Unread {
    /// Whether the client names gRPC's C core, on which grpcio and the C++ library are built.
    is_on_core: bool,
    credit: Credit,
    /// Credit that was given beyond what had been sent, and so only widened the window.
    widening: u64,
    sent: u64,
    /// The replies that may be unread, oldest first.
    replies: VecDeque<Reply>,
}

/// A reply that has been sent.
struct Reply {
    /// The offset in the stream at which the reply ends.
    end: u64,
    stale_at: Instant,
}

impl Unread {
    pub(super) fn new(user_agent: &str) -> Self {
        let version = user_agent.split_once("grpc-c/").and_then(|(_, rest)| rest.split('.').next());
        let version = version.and_then(|major| major.parse::<u32>().ok());
        Self {
            is_on_core: version.is_some_and(|major| major >= PROMPT_CORE),
            credit: Credit::default(),
            widening: 0,
            sent: 0,
            replies: VecDeque::new(),
        }
    }

    pub(super) fn note_credit(&mut self, credit: Credit) {
        self.credit = credit;
        self.widening = self.widening.max(credit.returned.saturating_sub(self.sent));
        let read = self.read();
        self.replies.retain(|reply| reply.end > read + SLACK_BYTES);
    }

    pub(super) fn note_reply(&mut self, bytes: u64, stale_at: Instant) {
        self.sent += bytes;
        self.replies.push_back(Reply { end: self.sent, stale_at });
    }

    /// The size to which the next reply is padded.
    pub(super) fn padded_bytes(&self) -> u64 {
        if self.is_prompt() {
            return MIN_PADDED_BYTES;
        }
        self.window().div_ceil(REPLIES_IN_WINDOW).clamp(MIN_PADDED_BYTES, MAX_PADDED_BYTES)
    }

    pub(super) fn has_room(&self) -> bool {
        let is_at_limit = self.is_prompt() && self.replies.len() >= MAX_UNREAD_REPLIES;
        // Some clients open no window until they have been told of a message.
        self.replies.is_empty() || (!is_at_limit && self.sent - self.read() < self.window())
    }

    /// When the oldest reply that is known to be unread grows stale. A library that gives credit
    /// late may have read all, unless it lets its window fill up.
    pub(super) fn stale_at(&self) -> Option<Instant> {
        let is_known = self.is_on_core || !self.has_room();
        self.replies.front().filter(|_| is_known).map(|reply| reply.stale_at)
    }

    /// Whether the client gives credit after each reply. Its user agent does not settle that, since
    /// a proxy may stand in between, so it must also have been observed.
    fn is_prompt(&self) -> bool {
        self.is_on_core && self.credit.least_step.is_some_and(|step| step < self.window() / 8)
    }

    fn window(&self) -> u64 {
        self.credit.window.saturating_add(self.widening)
    }

    fn read(&self) -> u64 {
        self.credit.returned - self.widening
    }
}
