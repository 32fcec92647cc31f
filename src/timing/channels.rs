//! Which detector is on which of the tagger's channels.

use std::str::FromStr;

/// In the order of their bits in a [`Mask`].
pub(crate) const DETECTORS: [&str; 4] = ["Z0", "Z1", "X0", "X1"];

/// The detectors that clicked together, or [`SYNC`].
pub(crate) type Mask = u8;

/// A pulse of the source's own clock.
pub(super) const SYNC: Mask = 1 << 4;

const MAX_CHANNELS: usize = 32;

#[derive(Debug, Clone)]
pub(crate) struct Channels(Vec<(i16, Mask)>);

impl FromStr for Channels {
    type Err = String;

    /// Reads a map such as `1=Z0,2=Z1,3=X0,4=X1`.
    fn from_str(map: &str) -> Result<Self, String> {
        let mut channels: Vec<(i16, Mask)> = Vec::new();
        for entry in
            map.split(',').map(str::trim).filter(|entry| !entry.is_empty()).take(MAX_CHANNELS)
        {
            let read = entry.split_once('=').and_then(|(channel, name)| {
                let place = DETECTORS
                    .iter()
                    .chain(&["sync"])
                    .position(|known| known.eq_ignore_ascii_case(name.trim()));
                Some((channel.trim().parse().ok()?, 1 << place?))
            });
            let (channel, mask) = read.ok_or_else(|| {
                format!("{entry:?} is not CHANNEL=DETECTOR, as in 1=Z0,2=Z1,3=X0,4=X1, or 5=sync")
            })?;
            if channels.iter().any(|known| known.0 == channel || known.1 == mask) {
                return Err(format!(
                    "the channel map names the channel or the detector of {entry:?} twice"
                ));
            }
            channels.push((channel, mask));
        }
        match (0..4).find(|place| channels.iter().all(|known| known.1 != 1 << place)) {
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
        self.0.iter().fold(0, |found, &(known, mask)| {
            found | mask & 0u8.wrapping_sub((known == channel).into())
        })
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|&(channel, mask)| mask != SYNC && other.mask(channel) & !SYNC != 0)
    }

    pub(super) fn has_sync(&self) -> bool {
        self.0.iter().any(|known| known.1 == SYNC)
    }
}
