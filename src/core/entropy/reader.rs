//! The thread that reads a device, tests its bytes, and opens it again after a fault.

use std::convert::Infallible;
use std::fs::File;
use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use super::EntropyError;
use super::health::{HealthTests, PIECE_BYTES};
use super::supply::{STALL, Supply};
use crate::bits::WipedBytes;

const RETRY: Duration = Duration::from_millis(500);
/// If no bytes are drawn for this long, the device is read all the same, so that a fault shows.
const IDLE: Duration = Duration::from_secs(1);
/// This many pieces are more than a pipe usually buffers, so reading them reaches the generator
/// behind it.
const BUFFERED_PIECES: usize = 16;
/// Bad output this soon after a recovery means that the start-up test was too short.
const RELAPSE: Duration = Duration::from_secs(600);
/// Relapses alone lengthen the start-up test to at most this many pieces.
const MAX_STARTUP_PIECES: u64 = 1 << 8;
const LEAST_READ: usize = 64;

/// The state of the thread that reads a device.
pub(super) struct Reader {
    path: PathBuf,
    supply: Arc<Supply>,
    health: HealthTests,
    /// The device, if it is a pipe. A pipe stays open until it has been opened again, or its writer
    /// would be killed.
    pipe: Option<File>,
    /// The number of bytes to ask for in one read. It adapts, so that a driver that blocks returns
    /// soon even if it is slow.
    read_bytes: usize,
    /// The length of the start-up test: the number of pieces in a row that must pass before one is
    /// used.
    startup_pieces: u64,
    /// The time at which the device last passed a start-up test that followed bad output.
    recovered: Option<Instant>,
    gave_bad_output: bool,
}

impl Reader {
    pub(super) fn new(path: &Path, supply: Arc<Supply>) -> Result<Self, EntropyError> {
        Ok(Self {
            path: path.into(),
            supply,
            health: HealthTests::new()?,
            pipe: None,
            read_bytes: LEAST_READ,
            startup_pieces: 1,
            recovered: None,
            gave_bad_output: false,
        })
    }

    /// Reads the device until the supply is closed, and opens it again after each fault.
    pub(super) fn run(mut self) {
        while !self.supply.is_closed() {
            let Err(fault) = self.open().and_then(|file| self.serve(&file));
            if let EntropyError::Unhealthy(flaw) = &fault {
                if self.recovered.take().is_some_and(|time| time.elapsed() < RELAPSE) {
                    self.startup_pieces =
                        self.startup_pieces.max(MAX_STARTUP_PIECES.min(4 * self.startup_pieces));
                } else if !self.gave_bad_output {
                    self.startup_pieces = 1;
                }
                self.startup_pieces = self.startup_pieces.max(flaw.pieces_to_see_again());
                self.gave_bad_output = true;
            }
            self.supply.fail(fault);
            if !self.supply.is_closed() {
                std::thread::sleep(RETRY);
            }
        }
    }

    fn open(&mut self) -> Result<File, EntropyError> {
        let (file, is_pipe) = self.supply.watch(|| open(&self.path))??;
        self.pipe = is_pipe.then(|| file.try_clone()).transpose()?;
        Ok(file)
    }

    fn serve(&mut self, mut file: &File) -> Result<Infallible, EntropyError> {
        self.health.restart();
        if self.gave_bad_output {
            // What a pipe still holds is from before any repair. A real fault shows again below.
            if self.pipe.is_some() {
                let _ = file.read(&mut WipedBytes::zeros(BUFFERED_PIECES * PIECE_BYTES));
            }
            (1..self.startup_pieces).try_for_each(|_| self.next_piece(file).map(drop))?;
        }
        let mut owed = 0;
        loop {
            let piece = self.next_piece(file)?;
            self.supply.deliver(piece);
            if std::mem::take(&mut self.gave_bad_output) {
                self.recovered = Some(Instant::now());
            }
            if owed > 0 {
                owed -= 1;
            } else if self.supply.rest(IDLE) {
                owed = BUFFERED_PIECES;
            }
        }
    }

    fn next_piece(&mut self, mut file: &File) -> Result<WipedBytes, EntropyError> {
        let mut piece = WipedBytes::zeros(PIECE_BYTES);
        let mut filled = 0;
        let mut silence = Duration::ZERO;
        while filled < PIECE_BYTES {
            if silence > STALL || self.supply.is_closed() {
                return Err(EntropyError::Stalled);
            }
            let room = self.read_bytes.min(PIECE_BYTES - filled);
            let asked = Instant::now();
            match self.supply.watch(|| file.read(&mut piece[filled..][..room]))? {
                Ok(count @ 1..) => {
                    filled += count;
                    silence = Duration::ZERO;
                    let is_quick = asked.elapsed() < STALL / 30;
                    self.read_bytes =
                        if is_quick { PIECE_BYTES.min(2 * self.read_bytes) } else { LEAST_READ };
                }
                Err(error) if !matches!(error.kind(), WouldBlock | Interrupted) => {
                    return Err(error.into());
                }
                // The sleeps are added up instead of reading the clock, so that a pause of this
                // process is not held against the device.
                _ => {
                    let pause = (silence / 4).clamp(Duration::from_micros(200), STALL / 100);
                    std::thread::sleep(pause);
                    silence += pause;
                }
            }
        }
        self.health.check(&piece).map_err(EntropyError::Unhealthy)?;
        Ok(piece)
    }
}

/// Opens the device without blocking. Returns the file, and whether it is a pipe.
fn open(path: &Path) -> Result<(File, bool), EntropyError> {
    let flags = OFlags::NONBLOCK | OFlags::NOCTTY;
    let file = File::options().read(true).custom_flags(flags.bits() as i32).open(path)?;
    let kind = file.metadata()?.file_type();
    if !kind.is_char_device() && !kind.is_fifo() {
        return Err(EntropyError::NotADevice);
    }
    Ok((file, kind.is_fifo()))
}
