//! Which detector is on which of the tagger's channels.

use std::fmt;
use std::str::FromStr;

/// In the order of their bits in a [`Mask`].
pub(crate) const DETECTORS: [&str; 4] = ["Z0", "Z1", "X0", "X1"];

/// The detectors that clicked together, or [`SYNC`].
pub(crate) type Mask = u8;

/// A pulse of the source's own clock.
pub(super) const SYNC: Mask = 1 << 4;

/// No channel has this number.
const NONE: i32 = i32::MIN;

/// That of each detector, and of the sync.
#[derive(Debug, Clone)]
pub(crate) struct Channels([i32; 5]);

impl FromStr for Channels {
    type Err = String;

    /// Reads a map such as `1=Z0,2=Z1,3=X0,4=X1`.
    fn from_str(map: &str) -> Result<Self, String> {
        let mut channels = [NONE; 5];
        for entry in map.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let read = entry.split_once('=').and_then(|(channel, name)| {
                let place = DETECTORS
                    .iter()
                    .chain(&["sync"])
                    .position(|known| known.eq_ignore_ascii_case(name.trim()));
                Some((i32::from(channel.trim().parse::<i16>().ok()?), place?))
            });
            let (channel, place) = read.ok_or_else(|| {
                format!("{entry:?} is not CHANNEL=DETECTOR, as in 1=Z0,2=Z1,3=X0,4=X1, or 5=sync")
            })?;
            if channels.contains(&channel) || channels[place] != NONE {
                return Err(format!(
                    "the channel map names the channel or the detector of {entry:?} twice"
                ));
            }
            channels[place] = channel;
        }
        match channels[..4].iter().position(|&channel| channel == NONE) {
            Some(place) => Err(format!(
                "the channel map has no channel for {}, and BB84 needs all four detectors",
                DETECTORS[place]
            )),
            None => Ok(Self(channels)),
        }
    }
}

impl Channels {
    /// 0 for a channel that is not in the map. It takes the same time for each.
    #[inline]
    pub(super) fn mask(&self, channel: i16) -> Mask {
        (0..5).fold(0, |mask, place| mask | u8::from(self.0[place] == i32::from(channel)) << place)
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.0[..4].iter().any(|channel| other.0[..4].contains(channel))
    }

    /// The channels that it names.
    pub(crate) fn numbers(&self) -> impl Iterator<Item = i16> {
        self.0.into_iter().filter_map(|channel| i16::try_from(channel).ok())
    }

    pub(super) fn has_sync(&self) -> bool {
        self.0[4] != NONE
    }
}

impl fmt::Display for Channels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mapped = self
            .0
            .iter()
            .zip(DETECTORS.iter().chain(&["sync"]))
            .filter(|(channel, _)| **channel != NONE);
        f.pad(
            &mapped
                .map(|(channel, name)| format!("{channel}={name}"))
                .collect::<Vec<_>>()
                .join(","),
        )
    }
}
