//! The channel map, which says which detector is on which channel of the time tagger.

use std::fmt;
use std::str::FromStr;

use super::SetupError;

/// The names of the detectors, in the order of their bits in a `Mask`.
pub const DETECTORS: [&str; 4] = ["Z0", "Z1", "X0", "X1"];

/// The set of detectors that clicked together, with one bit for each. It may instead be [`SYNC`] or
/// [`BRIGHT`], or carry the flag [`CROSS`].
pub(crate) type Mask = u8;

/// The mask of a tick of the source's own clock, from a sync channel.
pub(super) const SYNC: Mask = 1 << 4;

/// The flag that marks a cross click. Its arm is given as that arm's first detector.
pub(super) const CROSS: Mask = 1 << 5;

/// A mask that stands for no click of its own. It says that three detectors or more clicked
/// together, as under a beacon.
pub(super) const BRIGHT: Mask = 1 << 6 | 0b1111;

/// The most channels that a map may call unused.
const MAX_UNUSED: usize = 256;
/// The most characters of a wrong entry that an error quotes.
const QUOTED_CHARS: usize = 40;

/// A number that no channel has.
const NONE: i32 = i32::MIN;

/// A channel map: what is connected to each channel of the time tagger.
#[derive(Debug, Clone)]
pub struct Channels {
    /// The channel of each of the four detectors, and then the sync channel.
    used: [i32; 5],
    /// The channels on which the operator declares that this side has no detector.
    unused: Vec<i16>,
}

/// Returns whether a detector of basis X clicked.
#[inline]
pub(super) fn is_in_x(mask: Mask) -> bool {
    mask & 0b1100 != 0
}

impl FromStr for Channels {
    type Err = SetupError;

    /// Reads a map such as `1=Z0,2=Z1,3=X0,4=X1`.
    fn from_str(map: &str) -> Result<Self, SetupError> {
        let mut channels = [NONE; 5];
        let mut unused = Vec::new();
        for entry in map.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let read = entry.split_once('=').and_then(|(channel, name)| {
                let mut names = DETECTORS.iter().chain(&["sync", "unused"]);
                let position = names.position(|known| known.eq_ignore_ascii_case(name.trim()));
                Some((channel.trim().parse::<i16>().ok()?, position?))
            });
            let entry: String = entry.chars().take(QUOTED_CHARS).collect();
            let (channel, position) =
                read.ok_or_else(|| SetupError::MalformedChannel(entry.clone()))?;
            let is_named = channels.contains(&channel.into()) || unused.contains(&channel);
            if is_named || channels.get(position).is_some_and(|&taken| taken != NONE) {
                return Err(SetupError::RepeatedChannel(entry));
            }
            match channels.get_mut(position) {
                Some(taken) => *taken = channel.into(),
                None if unused.len() < MAX_UNUSED => unused.push(channel),
                None => return Err(SetupError::TooManyUnused(MAX_UNUSED)),
            }
        }
        // A receiver that switches its basis has only the first two detectors.
        let needed = if channels[2..4] == [NONE; 2] { 2 } else { 4 };
        match channels[..needed].iter().position(|&channel| channel == NONE) {
            Some(position) => Err(SetupError::MissingDetector(DETECTORS[position])),
            None => Ok(Self { used: channels, unused }),
        }
    }
}

impl Channels {
    /// Returns the mask of whatever is on `channel`, or 0 if the map has nothing there. It takes
    /// the same time for every channel, since the channel is secret.
    #[inline]
    pub(super) fn mask(&self, channel: i16) -> Mask {
        (0..5).fold(0, |mask, position| {
            mask | u8::from(self.used[position] == i32::from(channel)) << position
        })
    }

    /// Returns the number of the detector on `channel`, if one is there.
    #[inline]
    pub fn detector(&self, channel: i16) -> Option<usize> {
        Some(self.mask(channel).trailing_zeros() as usize)
            .filter(|&number| number < DETECTORS.len())
    }

    /// Returns whether it has detectors for both bases, and not just two behind a switch.
    pub fn has_both_bases(&self) -> bool {
        self.used[2] != NONE
    }

    /// Refuses a map of two detectors, where no list of their bases is at hand.
    pub fn check_both_bases(&self) -> Result<(), SetupError> {
        if self.has_both_bases() { Ok(()) } else { Err(SetupError::TwoDetectors) }
    }

    /// Returns the map in which each detector has the channel of the one that `from` names.
    pub fn rearranged(&self, from: [usize; 4]) -> Self {
        let mut used = self.used;
        used[..4].copy_from_slice(&from.map(|detector| self.used[detector]));
        Self { used, unused: self.unused.clone() }
    }

    /// Returns whether the two maps put detectors on the same channel.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.used[..4].iter().any(|channel| other.used[..4].contains(channel))
    }

    /// Lists the channels of the detectors and of the sync signal.
    pub fn numbers(&self) -> impl Iterator<Item = i16> {
        self.used.into_iter().filter_map(|channel| i16::try_from(channel).ok())
    }

    /// Marks the `other` side's channels as unused by this side. This is for a file that holds both
    /// sides.
    pub fn beside(mut self, other: &Self) -> Self {
        self.unused.extend(other.numbers().chain(other.unused.iter().copied()));
        self
    }

    #[inline]
    pub(super) fn is_unused(&self, channel: i16) -> bool {
        self.unused.iter().fold(false, |found, &unused| found | (unused == channel))
    }

    pub(super) fn has_sync(&self) -> bool {
        self.used[4] != NONE
    }
}

impl fmt::Display for Channels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mapped = self
            .used
            .iter()
            .zip(DETECTORS.iter().chain(&["sync"]))
            .filter(|(channel, _)| **channel != NONE);
        f.pad(
            &mapped
                .map(|(channel, name)| format!("{channel}={name}"))
                .chain(self.unused.iter().map(|channel| format!("{channel}=unused")))
                .collect::<Vec<_>>()
                .join(","),
        )
    }
}
