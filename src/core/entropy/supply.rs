//! Where the thread that reads a device meets those that use its bytes. Nobody holds the lock for
//! longer than it takes to copy a piece.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use zeroize::Zeroize;

use super::EntropyError;
use super::health::PIECE_BYTES;
use crate::bits::WipedBytes;

/// A device that is asked for bytes, and gives none for this long, has stalled.
pub(super) const STALL: Duration = Duration::from_secs(3);
/// A caller gives up on a device that trickles, if no whole piece comes in this time.
const PATIENCE: Duration = Duration::from_secs(30);
/// Enough for a few blocks of the usual size, so that they seldom wait for a slow device.
const POOL_BYTES: usize = 1 << 20;
/// A draw this short may use the reserve's upper half, or it would queue behind a long seed.
const SHORT_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Supply {
    state: Mutex<State>,
    changed: Condvar,
    drawn: Condvar,
}

#[derive(Default)]
struct State {
    /// For nonces. It is filled first.
    reserve: Stock,
    pool: Stock,
    pieces: u64,
    fault: Option<EntropyError>,
    /// Some drivers block whatever they are asked, and the reader cannot report that itself.
    reading_since: Option<Instant>,
    is_closed: bool,
}

/// Tested bytes, each of which is given out once.
#[derive(Default)]
struct Stock {
    pieces: VecDeque<WipedBytes>,
    /// Of the first piece.
    used: usize,
}

/// The users' side.
impl Supply {
    pub(super) fn fault(&self) -> Option<EntropyError> {
        self.lock().check().err()
    }

    pub(super) fn await_first_piece(&self) -> Result<(), EntropyError> {
        self.wait_until(|state| state.pieces > 0).map(drop)
    }

    /// Adds the device's bytes to `bytes`, modulo 2.
    pub(super) fn add_to(&self, mut bytes: &mut [u8]) -> Result<(), EntropyError> {
        let is_short = bytes.len() <= SHORT_BYTES;
        let may_borrow = |state: &State| is_short && state.reserve.len() > PIECE_BYTES / 2;
        while !bytes.is_empty() {
            let mut state = self.wait_until(|state| state.pool.len() > 0 || may_borrow(state))?;
            let stock = if state.pool.len() > 0 { &mut state.pool } else { &mut state.reserve };
            bytes = stock.add_to(bytes);
            self.drawn.notify_one();
        }
        self.lock().check()
    }

    /// Whether there were bytes to add.
    pub(super) fn add_to_nonce(&self, mut nonce: &mut [u8]) -> Result<bool, EntropyError> {
        let mut state = self.lock();
        state.check()?;
        self.drawn.notify_one();
        if state.reserve.len() < nonce.len() {
            return Ok(false);
        }
        while !nonce.is_empty() {
            nonce = state.reserve.add_to(nonce);
        }
        Ok(true)
    }

    pub(super) fn close(&self) {
        self.lock().is_closed = true;
        self.drawn.notify_one();
    }

    fn wait_until(
        &self,
        is_ready: impl Fn(&State) -> bool,
    ) -> Result<MutexGuard<'_, State>, EntropyError> {
        let mut state = self.lock();
        let mut progress = (state.pieces, Instant::now());
        loop {
            state.check()?;
            if is_ready(&state) {
                return Ok(state);
            } else if state.pieces != progress.0 {
                progress = (state.pieces, Instant::now());
            } else if progress.1.elapsed() > PATIENCE {
                return Err(EntropyError::TooSlow);
            }
            let woken = self.changed.wait_timeout(state, STALL / 10);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The reader's side.
impl Supply {
    /// Ends any fault. A piece for which there is no room was read only to test the device.
    pub(super) fn deliver(&self, piece: WipedBytes) {
        let mut state = self.lock();
        state.fault = None;
        state.pieces += 1;
        if let Some(stock) = state.short_stock() {
            stock.pieces.push_back(piece);
        }
        self.changed.notify_all();
    }

    /// A device fails before a test can tell, so the bytes in stock go too.
    pub(super) fn fail(&self, fault: EntropyError) {
        let mut state = self.lock();
        (state.reserve, state.pool) = Default::default();
        state.fault = Some(fault);
        self.changed.notify_all();
    }

    /// Runs one call to the device, and counts it as a stall if the users may have seen it as one.
    pub(super) fn watch<T>(&self, call: impl FnOnce() -> T) -> Result<T, EntropyError> {
        self.lock().reading_since = Some(Instant::now());
        let result = call();
        let mut state = self.lock();
        let has_hung = state.has_hung();
        state.reading_since = None;
        if has_hung {
            state.fault = Some(EntropyError::Stalled);
            return Err(EntropyError::Stalled);
        }
        Ok(result)
    }

    /// Waits while the stocks are full, and says whether they stayed so for all of `time`.
    pub(super) fn rest(&self, time: Duration) -> bool {
        let is_idle = |state: &mut State| !state.is_closed && state.short_stock().is_none();
        let woken = self.drawn.wait_timeout_while(self.lock(), time, is_idle);
        woken.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.lock().is_closed
    }
}

impl State {
    fn check(&self) -> Result<(), EntropyError> {
        let hung = self.has_hung().then_some(EntropyError::Stalled);
        hung.or_else(|| self.fault.clone()).map_or(Ok(()), Err)
    }

    fn has_hung(&self) -> bool {
        self.reading_since.is_some_and(|since| since.elapsed() > STALL)
    }

    fn short_stock(&mut self) -> Option<&mut Stock> {
        let stocks = [(&mut self.reserve, PIECE_BYTES), (&mut self.pool, POOL_BYTES)];
        stocks.into_iter().find(|(stock, wanted)| stock.len() < *wanted).map(|(stock, _)| stock)
    }
}

impl Stock {
    fn len(&self) -> usize {
        self.pieces.len() * PIECE_BYTES - self.used
    }

    /// Adds from the first piece alone, and gives back the bytes that it did not reach.
    fn add_to<'a>(&mut self, bytes: &'a mut [u8]) -> &'a mut [u8] {
        let Some(piece) = self.pieces.front_mut() else { return bytes };
        let (now, later) = bytes.split_at_mut(bytes.len().min(PIECE_BYTES - self.used));
        let own = &mut piece[self.used..][..now.len()];
        now.iter_mut().zip(&*own).for_each(|(byte, own)| *byte ^= own);
        own.zeroize();
        self.used += now.len();
        if self.used == PIECE_BYTES {
            self.pieces.pop_front();
            self.used = 0;
        }
        later
    }
}
