//! The stock of tested bytes, which the thread that reads a device shares with the threads that use
//! them. Nobody holds its lock for longer than it takes to copy a piece.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use zeroize::Zeroize;

use super::EntropyError;
use super::health::PIECE_BYTES;
use crate::bits::WipedBytes;

/// A device that is asked for bytes, and gives none for this long, has stalled.
pub(super) const STALL: Duration = Duration::from_secs(3);
/// A caller gives up on a slow device if no whole piece comes in this time.
const PATIENCE: Duration = Duration::from_secs(30);
/// The size of the main stock. It is enough for a few blocks of the usual size, so that they seldom
/// wait for a slow device.
const MAIN_STOCK_BYTES: usize = 1 << 20;
/// A request of at most this many bytes may use the upper half of the reserve. Otherwise it would
/// queue behind a long seed.
const SHORT_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Supply {
    state: Mutex<State>,
    changed: Condvar,
    drawn: Condvar,
}

#[derive(Default)]
struct State {
    /// The bytes that are kept back for nonces. This stock is filled first.
    reserve: Stock,
    main_stock: Stock,
    pieces: u64,
    fault: Option<EntropyError>,
    /// The time at which the current call to the device began. Some drivers block even when asked
    /// not to, and the reader cannot report that itself.
    reading_since: Option<Instant>,
    is_closed: bool,
}

/// Tested bytes, each of which is given out once.
#[derive(Default)]
struct Stock {
    pieces: VecDeque<WipedBytes>,
    /// The number of bytes of the first piece that have been given out.
    used: usize,
}

/// These methods are for the threads that use the bytes.
impl Supply {
    pub(super) fn fault(&self) -> Option<EntropyError> {
        self.lock().check().err()
    }

    pub(super) fn await_first_piece(&self) -> Result<(), EntropyError> {
        self.wait_until(|state| state.pieces > 0).map(drop)
    }

    /// XORs the device's bytes into `bytes`, and waits for them if necessary.
    pub(super) fn add_to(&self, mut bytes: &mut [u8]) -> Result<(), EntropyError> {
        let is_short = bytes.len() <= SHORT_BYTES;
        let may_borrow = |state: &State| is_short && state.reserve.len() > PIECE_BYTES / 2;
        while !bytes.is_empty() {
            let mut state =
                self.wait_until(|state| state.main_stock.len() > 0 || may_borrow(state))?;
            let stock =
                if state.main_stock.len() > 0 { &mut state.main_stock } else { &mut state.reserve };
            bytes = stock.add_to(bytes);
            self.drawn.notify_one();
        }
        self.lock().check()
    }

    /// XORs bytes of the reserve into `nonce` without waiting. Returns whether the reserve had
    /// enough.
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

/// These methods are for the thread that reads the device.
impl Supply {
    /// Adds a piece that has passed the tests, which ends any fault. If there is no room for it, it
    /// was read only to test the device, and is dropped.
    pub(super) fn deliver(&self, piece: WipedBytes) {
        let mut state = self.lock();
        state.fault = None;
        state.pieces += 1;
        if let Some(stock) = state.short_stock() {
            stock.pieces.push_back(piece);
        }
        self.changed.notify_all();
    }

    /// Records a fault. A device fails some time before a test can tell, so the bytes in stock are
    /// erased too.
    pub(super) fn fail(&self, fault: EntropyError) {
        let mut state = self.lock();
        (state.reserve, state.main_stock) = Default::default();
        state.fault = Some(fault);
        self.changed.notify_all();
    }

    /// Runs one call to the device. If it took so long that the users may have seen a stall, it
    /// counts as one.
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

    /// Waits while the stocks are full. Returns whether they stayed full for all of `time`.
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
        let stocks = [(&mut self.reserve, PIECE_BYTES), (&mut self.main_stock, MAIN_STOCK_BYTES)];
        stocks.into_iter().find(|(stock, wanted)| stock.len() < *wanted).map(|(stock, _)| stock)
    }
}

impl Stock {
    fn len(&self) -> usize {
        self.pieces.len() * PIECE_BYTES - self.used
    }

    /// XORs bytes of the first piece into `bytes`. Returns the part of `bytes` that the piece did
    /// not reach.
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
