//! What a device's data goes through before its link takes it, by whichever way it came.

use std::sync::Arc;

use crate::entropy::Entropy;
use crate::events::{Basis, Raw};
use crate::input::tags::Tags;
use crate::protocol::{Role, Settings};
use crate::timing::{Channels, Detectors, Pattern, Pulsed, Receiver};

/// This side's own settings for its device.
#[derive(Debug, Clone)]
pub(crate) struct Preparation {
    pub(in crate::node) role: Role,
    pub(in crate::node) settings: Settings,
    pub(in crate::node) invert_bob: bool,
    pub(in crate::node) invert_basis: Option<Basis>,
    pub(in crate::node) channels: Option<Channels>,
    pub(in crate::node) detectors: Detectors,
    /// Of a pulsed source. Bob also has its clock, and the pulses of a batch.
    pub(in crate::node) pattern: Option<Pattern>,
    pub(in crate::node) pulsed: Option<(Pulsed, u64)>,
}

impl Preparation {
    /// Sifted bits or events.
    pub(in crate::node) fn batch(&self, mut batch: Raw) -> Result<Raw, String> {
        if let (Role::Alice, Some(pattern)) = (self.role, self.pattern) {
            batch = Raw::Events(pattern.leave_out(&batch)?);
        }
        batch.invert(self.invert_bob, self.invert_basis).map_err(|error| error.to_string())?;
        Ok(batch)
    }

    /// Time tags, by the link's channels unless others are given. It may wait for the entropy source.
    pub(in crate::node) fn tags(
        &self,
        tags: Tags,
        channels: Option<Channels>,
        entropy: &Arc<dyn Entropy>,
    ) -> Result<Raw, String> {
        let channels = channels.or_else(|| self.channels.clone());
        let channels = channels
            .ok_or("time tags need a channel map, such as channels = \"1=Z0,2=Z1,3=X0,4=X1\"")?;
        let receiver = Receiver {
            channels,
            detectors: self.detectors,
            is_passive: self.settings.devices.passive.is_some(),
        };
        let made = match (&self.pulsed, self.pattern) {
            (Some((source, pulses)), _) => receiver.detections(tags, source, *pulses, &**entropy),
            (None, Some(_)) => {
                return Err("with sync_pulses, Alice lists her events, and has no time tags".into());
            }
            (None, None) => {
                self.settings.check_entangled()?;
                receiver.timed_events(tags, &**entropy)
            }
        };
        let (events, details) = made.map_err(|error| error.to_string())?;
        details.iter().for_each(|detail| tracing::info!("{detail}"));
        self.batch(Raw::Events(events))
    }
}
