//! An endless series of batches, as devices give them to two daemons.

use super::experiment::{PulsedLink, Sifting, seed_of};
use super::{Error, Link, Recording, Request};
use qdistill_core::events::{Basis, Raw};
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::Settings;
use qdistill_sim::{Simulation, Truth};

/// The simulated devices of a link that two daemons serve.
pub struct Batches {
    /// The seed that gives the same batches again.
    pub seed: u64,
    devices: Devices,
}

enum Devices {
    Sifting { sifting: Sifting, batches_made: u64 },
    Pulsed { simulation: Box<Simulation>, pulses: u64 },
}

impl Batches {
    /// The daemons' `settings` decide the source and the key basis, and the basis share unless the
    /// request has one. Only sifted bits and events can be asked for.
    pub fn new(request: &Request, settings: &Settings) -> Result<Self, Error> {
        request.check_ranges()?;
        if request.loss_table().is_some() {
            return Err(Error::Conflict("loss_table", "feed"));
        }
        let seed = seed_of(request)?;
        let devices = match &request.recording {
            &Recording::SiftedBits { bits, qber } => {
                Devices::Sifting { sifting: Sifting::new(request, bits, qber)?, batches_made: 0 }
            }
            Recording::Events(link) => {
                let link = as_configured(link, settings);
                let link = PulsedLink::new(request, &link, settings.source.clone())?;
                let simulation = Box::new(link.start(seed));
                Devices::Pulsed { simulation, pulses: link.pulses }
            }
            Recording::PulsedTags(..) | Recording::EntangledTags(..) => {
                return Err(Error::TagsInBatches);
            }
        };
        Ok(Self { seed, devices })
    }

    /// Returns Alice's and Bob's next batch, unless Eve jams it.
    pub fn next_batch(&mut self) -> Result<Option<[Raw; 2]>, Error> {
        match &mut self.devices {
            Devices::Sifting { sifting, batches_made } => {
                let sides = sifting.transmit(self.seed.wrapping_add(*batches_made));
                *batches_made += 1;
                Ok(sides.map(|sides| sides.map(Raw::from)))
            }
            Devices::Pulsed { simulation, pulses } => {
                let sides = simulation.batch(*pulses).map_err(Error::too_large)?;
                Ok(Some(sides.map(Raw::Events)))
            }
        }
    }

    /// Returns the counts of all the batches so far, if they are events.
    pub fn truth(&self) -> Option<&Truth> {
        match &self.devices {
            Devices::Sifting { .. } => None,
            Devices::Pulsed { simulation, .. } => Some(simulation.truth()),
        }
    }
}

fn as_configured(link: &Link, settings: &Settings) -> Link {
    let key_basis = settings.key_basis;
    let x_chance = settings.devices.share.map(Share::chance_of_each);
    let declared_share = x_chance.map(|x| if key_basis == Basis::X { x } else { 1.0 - x });
    let declared_share = declared_share.filter(|_| link.alice_x_probability.is_none());
    Link { key_basis, key_basis_share: link.key_basis_share.or(declared_share), ..link.clone() }
}
