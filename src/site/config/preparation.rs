//! What a device's data goes through before its link takes it, by whichever way it came.

use std::sync::Arc;

use qdistill_core::entropy::{Entropy, EntropyError};
use qdistill_core::events::{Basis, BatchNonce, EventsError, Provenance, Raw};
use qdistill_core::protocol::{Role, Settings, SettingsError};
use qdistill_core::secrecy::Code;
use qdistill_core::timing::{Channels, Detectors, Pattern, Pulsed, SetupError, TimingError};
use qdistill_formats::tags::Tags;

/// This side's own settings for its device.
#[derive(Debug, Clone)]
pub struct Preparation {
    pub(crate) role: Role,
    pub(crate) settings: Settings,
    pub(crate) invert_bob: bool,
    pub(crate) invert_basis: Option<Basis>,
    pub(crate) channels: Option<Channels>,
    pub(crate) detectors: Detectors,
    /// The public pattern of a pulsed source.
    pub(crate) pattern: Option<Pattern>,
    /// Bob, with a pulsed source: its clock, and the number of pulses in a batch.
    pub(crate) pulsed: Option<(Pulsed, u64)>,
}

/// A batch that is ready for its link.
pub struct Ready {
    pub raw: Raw,
    pub provenance: Provenance,
    /// Drawn only on a link with a passive receiver.
    pub nonce: Option<BatchNonce>,
}

/// Why a device's data does not fit its link's settings.
#[derive(Debug, thiserror::Error)]
pub enum PreparationError {
    #[error("time tags need a channel map, such as channels = \"1=Z0,2=Z1,3=X0,4=X1\"")]
    NoChannels,
    #[error("with sync_pulses or sync_every, Alice lists her events, and has no time tags")]
    TagsOfPulsedAlice,
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    Pattern(#[from] SetupError),
    #[error(transparent)]
    Timing(#[from] TimingError),
    #[error(transparent)]
    Events(#[from] EventsError),
    #[error(transparent)]
    Entropy(#[from] EntropyError),
}

impl Preparation {
    /// Prepares sifted bits or events, with what their reading has `found`. For events it may wait for the entropy source.
    pub fn batch(
        &self,
        mut raw: Raw,
        found: Provenance,
        entropy: &Arc<dyn Entropy>,
    ) -> Result<Ready, PreparationError> {
        self.settings.check_without_tags(raw.shape().kind())?;
        if let (Role::Alice, Some(pattern)) = (self.role, self.pattern) {
            raw = Raw::Events(pattern.leave_out(raw)?);
        }
        let mut provenance = Provenance { tallies: found.tallies, ..Provenance::default() };
        provenance.note(found.findings);
        // A batch that does not fit is refused by its link.
        let laser = raw.check(self.settings.side(self.role)).ok().flatten();
        provenance.note(laser.map(|text| Code::UndeclaredLaser.because(text)));
        self.finish(raw, provenance, entropy)
    }

    /// Makes events from time tags, by the link's channels unless others are given. It may wait for the entropy source.
    pub fn tags(
        &self,
        tags: Tags,
        channels: Option<Channels>,
        entropy: &Arc<dyn Entropy>,
    ) -> Result<Ready, PreparationError> {
        let channels = channels.or_else(|| self.channels.clone());
        let channels = channels.ok_or(PreparationError::NoChannels)?;
        channels.check_both_bases()?;
        let receiver = self.settings.receiver(self.role, channels, self.detectors);
        let is_laser = self.settings.source.is_laser();
        let made = match (&self.pulsed, self.is_pulsed()) {
            (Some((source, pulses)), _) => {
                receiver.detections(tags.into_recording(), source, *pulses, is_laser, &**entropy)
            }
            (None, true) => {
                return Err(PreparationError::TagsOfPulsedAlice);
            }
            (None, false) => {
                self.settings.check_entangled()?;
                receiver.timed_events(tags.into_recording(), &**entropy)
            }
        };
        let made = made?;
        let provenance = Provenance { tallies: made.account.tallies, ..made.provenance };
        self.finish(Raw::Events(made.events), provenance, entropy)
    }

    /// The guard time that this side's detectors need, in picoseconds. It is 0 if they have no memory.
    pub(crate) fn guard_ps(&self) -> u64 {
        let has_detectors = self.role == Role::Bob || !self.is_pulsed();
        let guard = self.detectors.guard(self.settings.timing_spread);
        guard.filter(|_| has_detectors).map_or(0, i64::cast_unsigned)
    }

    fn is_pulsed(&self) -> bool {
        self.pattern.is_some() || self.settings.sync_every.is_some()
    }

    fn finish(
        &self,
        mut raw: Raw,
        provenance: Provenance,
        entropy: &Arc<dyn Entropy>,
    ) -> Result<Ready, PreparationError> {
        raw.invert(self.invert_bob, self.invert_basis)?;
        let needs_nonce = self.settings.devices.passive.is_some() && raw.shape().span.is_some();
        let nonce = needs_nonce.then(|| entropy.array()).transpose()?;
        Ok(Ready { raw, provenance, nonce })
    }
}
