//! Slowing down when connections are lost under blocks, since anyone on the line can reset them.
//!
//! A reset costs the blocks in flight, and a pad for each whose tag had left. The pauses here keep
//! the default pool above half through a day of resets, and grow without bound below that.

use super::context::Context;

/// The pause grows by this with each loss of a pad, up to the next.
const PAD_STEP_MS: u64 = 2000;
const MAX_PAD_PAUSE_MS: u64 = 300_000;
/// From half of the pool to none of it, the pause doubles this often.
const SCARCE_DOUBLINGS: u64 = 16;

/// The pause doubles from this with each loss of blocks alone, up to the next.
const BLOCK_STEP_MS: u64 = 500;
const MAX_BLOCK_PAUSE_MS: u64 = 8000;

/// One reset may take this share of the pool, and with no more than that missing it counts as full.
const SHARE_AT_RISK: u64 = 32;

#[derive(Default)]
pub(super) struct Backoff {
    /// Since a block was last finished.
    losses: u32,
    /// Those that cost a pad, since the pool was last full.
    pad_losses: u64,
    /// It reopens by one with each finished block.
    window: Option<usize>,
    resume_ms: u64,
}

/// One side's pads.
#[derive(Clone, Copy)]
pub(super) struct AuthKeyStock {
    left: u64,
    level: u64,
}

impl AuthKeyStock {
    pub(super) fn of(cx: &Context) -> Self {
        Self { left: cx.store.pads_left(cx.policy.role), level: cx.store.auth_level().into() }
    }

    /// Once so many more have been stored.
    pub(super) fn with(self, pads: u32) -> Self {
        Self { left: self.left + u64::from(pads), ..self }
    }
}

impl Backoff {
    /// A connection has ended under `blocks`. The first time costs no pause.
    pub(super) fn lose(&mut self, blocks: usize, cost_a_pad: bool, pool: AuthKeyStock, now: u64) {
        let doubled = BLOCK_STEP_MS << self.losses.min(8) >> 1;
        let mut pause = if self.losses == 0 { 0 } else { doubled.min(MAX_BLOCK_PAUSE_MS) };
        if cost_a_pad {
            let half = (pool.level / 2).max(1);
            let doublings = SCARCE_DOUBLINGS * half.saturating_sub(pool.left) / half;
            pause = pause.max((PAD_STEP_MS * self.pad_losses).min(MAX_PAD_PAUSE_MS) << doublings);
            self.pad_losses += 1;
        }
        self.losses = self.losses.saturating_add(1);
        self.window = Some((blocks / 4).max(1));
        self.resume_ms = now + pause;
    }

    /// A block was finished. One that cannot refill the pool must not keep the pauses long.
    pub(super) fn succeed(&mut self, pool: AuthKeyStock, refills: bool) {
        self.losses = 0;
        self.window = self.window.map(|window| window.saturating_add(1));
        if !refills || pool.left + pool.level / SHARE_AT_RISK >= pool.level {
            self.pad_losses = 0;
        }
    }

    /// How long no block is to begin.
    pub(super) fn pause_ms(&self, now: u64) -> u64 {
        self.resume_ms.saturating_sub(now)
    }

    /// How often in a row the connection was lost under blocks.
    pub(super) fn losses(&self) -> u32 {
        self.losses
    }

    pub(super) fn most_blocks(&self) -> usize {
        self.window.unwrap_or(usize::MAX)
    }

    /// How many tags may be unanswered.
    pub(super) fn most_tags(&self, pool: AuthKeyStock) -> usize {
        if self.pad_losses > 0 { 1 } else { (pool.level / SHARE_AT_RISK).max(2) as usize }
    }
}
