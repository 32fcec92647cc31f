//! Slowing down when connections are lost during blocks, since anyone on the line can reset them.
//!
//! A reset costs the blocks in flight, and a pad for each block whose authentication tag had been
//! sent. The pauses here keep the default authentication key above half through a day of resets.
//! Below half, they grow without bound.

use super::context::Context;

/// Each loss of a pad makes the pause longer by this, up to `MAX_PAD_PAUSE_MS`.
const PAD_STEP_MS: u64 = 2000;
const MAX_PAD_PAUSE_MS: u64 = 300_000;
/// While the authentication key falls from half to nothing, the pause doubles this many times.
const SCARCE_DOUBLINGS: u64 = 16;

/// A loss that costs no pad doubles the pause, from this up to `MAX_BLOCK_PAUSE_MS`.
const BLOCK_STEP_MS: u64 = 500;
const MAX_BLOCK_PAUSE_MS: u64 = 8000;

/// A reset wastes the pad of every unanswered tag. Alice therefore risks at most one in this many
/// of her pads at once, but always allows two tags. With no more than that missing, the
/// authentication key counts as full.
const SHARE_AT_RISK: u64 = 32;

/// How cautious a source of key has become after losing blocks.
#[derive(Default)]
pub(super) struct Backoff {
    /// How often the connection was lost since a block last gave key.
    losses: u32,
    /// How many losses have cost a pad since the authentication key was last full.
    pad_losses: u64,
    /// The most blocks that may be in flight after a loss. It grows by one with each finished
    /// block.
    window: Option<usize>,
    resume_ms: u64,
}

/// How much authentication key one side has, and the level to which blocks refill it, in pads.
#[derive(Clone, Copy)]
pub(super) struct AuthKeyStock {
    left: u64,
    level: u64,
}

impl AuthKeyStock {
    pub(super) fn of(cx: &Context) -> Self {
        Self { left: cx.store.pads_left(cx.policy.role), level: cx.store.auth_level().into() }
    }

    /// Gives the stock as it will be once this many more pads are stored.
    pub(super) fn with(self, pads: u32) -> Self {
        Self { left: self.left + u64::from(pads), ..self }
    }
}

impl Backoff {
    /// Notes that a connection has ended with this many `blocks` in flight. The first loss causes
    /// no pause.
    pub(super) fn lose(&mut self, blocks: usize, cost_a_pad: bool, stock: AuthKeyStock, now: u64) {
        let doubled = BLOCK_STEP_MS << self.losses.min(8) >> 1;
        let mut pause = if self.losses == 0 { 0 } else { doubled.min(MAX_BLOCK_PAUSE_MS) };
        if cost_a_pad {
            let half = (stock.level / 2).max(1);
            let doublings = SCARCE_DOUBLINGS * half.saturating_sub(stock.left) / half;
            pause = pause.max((PAD_STEP_MS * self.pad_losses).min(MAX_PAD_PAUSE_MS) << doublings);
            self.pad_losses += 1;
        }
        self.losses = self.losses.saturating_add(1);
        self.window = Some((blocks / 4).max(1));
        self.resume_ms = now + pause;
    }

    /// Notes that a block gave key. If blocks bring no `refills`, waiting for them would keep the
    /// pauses long for ever.
    pub(super) fn succeed(&mut self, stock: AuthKeyStock, refills: bool) {
        self.losses = 0;
        self.window = self.window.map(|window| window.saturating_add(1));
        if !refills || stock.left + stock.level / SHARE_AT_RISK >= stock.level {
            self.pad_losses = 0;
        }
    }

    /// Says for how long no block is to begin.
    pub(super) fn pause_ms(&self, now: u64) -> u64 {
        self.resume_ms.saturating_sub(now)
    }

    /// Says how often in a row the connection was lost during blocks.
    pub(super) fn losses(&self) -> u32 {
        self.losses
    }

    pub(super) fn most_blocks(&self) -> usize {
        self.window.unwrap_or(usize::MAX)
    }

    /// Says how many authentication tags may be unanswered at once.
    pub(super) fn most_tags(&self, stock: AuthKeyStock) -> usize {
        if self.pad_losses > 0 { 1 } else { (stock.level / SHARE_AT_RISK).max(2) as usize }
    }
}
