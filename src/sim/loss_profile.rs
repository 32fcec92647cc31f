//! A loss that changes with time.

use std::collections::BTreeMap;

use libm::{log10, pow};

/// Losses within this many dB of each other count as one level.
const LEVEL_DB: f64 = 0.5;
/// A rise of the loss by this many dB is taken to hide the light.
const FADE_DB: f64 = 20.0;

/// Rows of a time in seconds and a loss in dB. There are at least two, and their times rise from 0.
/// Between two rows the loss in dB changes linearly.
#[derive(Debug, Clone, PartialEq)]
pub struct LossProfile(pub Vec<[f64; 2]>);

/// A loss, and the share of the time for which a link has it.
#[derive(Debug, Clone, Copy)]
pub struct LossLevel {
    pub loss_db: f64,
    pub share: f64,
}

impl LossLevel {
    /// The one level of a link whose loss does not change.
    pub const STEADY: Self = Self { loss_db: 0.0, share: 1.0 };
}

impl LossProfile {
    /// Returns the time of the last row.
    pub fn seconds(&self) -> f64 {
        self.0[self.0.len() - 1][0]
    }

    pub fn least_db(&self) -> f64 {
        self.0.iter().map(|row| row[1]).fold(f64::MAX, f64::min)
    }

    /// Counts the fades, in which the loss rises by [`FADE_DB`] and then falls by as much.
    pub fn fades(&self) -> u64 {
        let mut fades = 0;
        let mut is_faded = false;
        // This is the least loss since the last fade or, within a fade, the greatest.
        let mut extreme = f64::MAX;
        for &[_, loss_db] in &self.0 {
            extreme = if is_faded { extreme.max(loss_db) } else { extreme.min(loss_db) };
            if (loss_db - extreme).abs() >= FADE_DB {
                fades += u64::from(is_faded);
                is_faded = !is_faded;
                extreme = loss_db;
            }
        }
        fades
    }

    /// Returns how the time is shared among the losses. Each level has the mean transmittance of
    /// the moments that it stands for.
    pub fn levels(&self) -> Vec<LossLevel> {
        let mut bins: BTreeMap<u32, [f64; 2]> = BTreeMap::new();
        for (&[start, from_db], &[end, to_db]) in self.0.iter().zip(&self.0[1..]) {
            let pieces = ((to_db - from_db).abs() / LEVEL_DB).ceil().max(1.0);
            let share = (end - start) / self.seconds() / pieces;
            for piece in 0..pieces as u32 {
                let loss_db = from_db + (to_db - from_db) * (f64::from(piece) + 0.5) / pieces;
                let [shares, light] = bins.entry((loss_db / LEVEL_DB) as u32).or_default();
                *shares += share;
                *light += share * transmittance(loss_db);
            }
        }
        let level =
            |[share, light]: [f64; 2]| LossLevel { loss_db: -10.0 * log10(light / share), share };
        bins.into_values().filter(|&[_, light]| light > 0.0).map(level).collect()
    }

    /// Returns the chance that a photon passes at this time.
    pub(super) fn transmittance_at(&self, time: f64) -> f64 {
        let next = self.0.partition_point(|row| row[0] <= time).clamp(1, self.0.len() - 1);
        let [start, from_db] = self.0[next - 1];
        let [end, to_db] = self.0[next];
        let along = ((time - start) / (end - start)).clamp(0.0, 1.0);
        transmittance(from_db + (to_db - from_db) * along)
    }
}

/// Returns the chance that a photon passes a loss of so many dB.
pub fn transmittance(loss_db: f64) -> f64 {
    pow(10.0, -loss_db / 10.0)
}
