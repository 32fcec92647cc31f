//! A request that has been checked, in the simulator's terms.

use super::declaration::Declaration;
use super::{Counts, EntangledPairs, Error, Link, PulseClock, Recording, Request, Taggers};
use qdistill_core::bits::{Bits, MAX_BLOCK_BITS};
use qdistill_core::entropy::{Entropy, System};
use qdistill_core::protocol::Source;
use qdistill_core::timing::{Pattern, Pulsed};
use qdistill_sim::tags::{Entangled, PulsedSource, Tagger};
use qdistill_sim::{
    Attack, Bursts, Drift, Eve, Flaws, Optics, OptionalStopping, SiftedChannel, Simulation, Truth,
};

const DEFAULT_KEY_BASIS_SHARE: f64 = 0.7;

/// Everything that is needed to make the data of one request.
pub(super) struct Experiment {
    pub(super) seed: u64,
    pub(super) apparatus: Apparatus,
    /// The settings of `distill` that describe the devices. Sifted bits need none.
    pub(super) declaration: Option<Declaration>,
}

pub(super) enum Apparatus {
    SiftedBits(Sifting),
    Events(PulsedLink),
    PulsedTags { link: PulsedLink, source: PulsedSource, tagger: Tagger },
    EntangledTags { source: Entangled, taggers: [Tagger; 2], seconds: f64 },
}

/// Devices that sift by themselves.
pub(super) struct Sifting {
    channel: SiftedChannel,
    bits: usize,
    attack: Attack,
}

/// A link that is simulated pulse by pulse.
pub(super) struct PulsedLink {
    pub(super) optics: Optics,
    pub(super) eve: Option<Eve>,
    pub(super) pulses: u64,
}

impl Experiment {
    pub(super) fn new(request: &Request) -> Result<Self, Error> {
        request.check_ranges()?;
        let (apparatus, declaration) = match &request.recording {
            Recording::SiftedBits { .. } if request.attack() == Attack::Jam => {
                return Err(Error::JamNeedsBatches);
            }
            &Recording::SiftedBits { bits, qber } => {
                (Apparatus::SiftedBits(Sifting::new(request, bits, qber)?), None)
            }
            Recording::Events(link) => {
                let link = PulsedLink::new(request, link, link.source()?)?;
                let declaration = Declaration::of_events(&link.optics);
                (Apparatus::Events(link), Some(declaration))
            }
            Recording::PulsedTags(link, clock, taggers) => {
                let [_, tagger] = taggers.simulated()?;
                let link = PulsedLink::new(request, link, link.source()?)?;
                let source = clock.simulated()?;
                let declaration = Declaration::of_pulsed_tags(&link.optics, clock, taggers);
                (Apparatus::PulsedTags { link, source, tagger }, Some(declaration))
            }
            Recording::EntangledTags(pairs, taggers) => {
                let declaration = Declaration::of_entangled_tags(taggers);
                let taggers = taggers.simulated()?;
                if request.eve.is_some() || request.eve_share.is_some() {
                    return Err(Error::NotForEntangledPairs);
                }
                let source = pairs.simulated();
                let seconds = pairs.seconds;
                (Apparatus::EntangledTags { source, taggers, seconds }, Some(declaration))
            }
        };
        Ok(Self { seed: seed_of(request)?, apparatus, declaration })
    }
}

/// Returns the request's seed, or a random one if it has none.
pub(super) fn seed_of(request: &Request) -> Result<u64, Error> {
    if let Some(seed) = request.seed {
        return Ok(seed);
    }
    let bytes = (&System as &dyn Entropy).array().map_err(|cause| Error::NoSeed(cause.into()))?;
    Ok(u64::from_le_bytes(bytes))
}

impl Sifting {
    pub(super) fn new(request: &Request, bits: u64, qber: f64) -> Result<Self, Error> {
        let attack = request.attack();
        if !matches!(attack, Attack::InterceptResend | Attack::LuckyStop | Attack::Jam) {
            return Err(Error::AttackNeedsEvents);
        }
        let channel = SiftedChannel { error_rate: qber, intercepted: request.attacked_share() };
        Ok(Self { channel, bits: bits as usize, attack })
    }

    /// Returns Alice's and Bob's bits, unless Eve jams them.
    pub(super) fn transmit(&self, seed: u64) -> Option<[Bits; 2]> {
        let watched = || OptionalStopping::new(self.channel, 0.5, self.bits, seed);
        match self.attack {
            Attack::LuckyStop => Some(watched().stop_at_best_moment().bits),
            Attack::Jam => {
                Some(watched()).filter(|run| !run.is_worth_jamming()).map(|run| run.bits)
            }
            _ => Some(self.channel.transmit(self.bits, seed)),
        }
    }
}

impl PulsedLink {
    pub(super) fn new(request: &Request, link: &Link, source: Source) -> Result<Self, Error> {
        let attack = request.attack();
        check_attack(attack, link, !source.is_laser())?;
        let optics = Optics {
            source,
            key_basis: link.key_basis,
            key_basis_share: link.key_basis_share.unwrap_or(DEFAULT_KEY_BASIS_SHARE),
            loss_db: link.distance * link.attenuation,
            detector_efficiency: link.detector_efficiency,
            dark_count: link.dark_count,
            misalignment: link.misalignment,
            drift: Drift { peak: link.drift, period: link.drift_period },
            bursts: Bursts {
                chance: link.burst_chance,
                pulses: link.burst_pulses,
                error: link.burst_error,
            },
            flaws: Flaws {
                intensity_error: link.intensity_error,
                bit_bias: link.bit_bias,
                detector_mismatch: link.detector_mismatch,
                x_arm: link.passive_splitter,
            },
        };
        let pulses = match link.bits {
            Some(bits) => pulses_for(bits, &optics)?,
            None => link.pulses,
        };
        let share = request.attacked_share();
        Ok(Self { optics, eve: (share > 0.0).then_some(Eve { attack, share }), pulses })
    }

    pub(super) fn start(&self, seed: u64) -> Simulation {
        Simulation::new(self.optics.clone(), self.eve, seed)
    }

    pub(super) fn is_laser(&self) -> bool {
        self.optics.source.is_laser()
    }

    /// Sets what happened beside what the optics predict.
    pub(super) fn counts(&self, truth: &Truth) -> Counts {
        let rates = self.optics.expected_rates();
        Counts::Events {
            source: self.optics.source.name(),
            truth: Box::new(truth.clone()),
            x_share: super::declaration::x_share(&self.optics),
            expected_gains: rates.iter().map(|rates| rates.gain).collect(),
            expected_error_rates: rates.iter().map(|rates| rates.error_rate).collect(),
        }
    }
}

/// Refuses an attack or a flaw that this link gives no room for.
fn check_attack(attack: Attack, link: &Link, is_qubit: bool) -> Result<(), Error> {
    match attack {
        Attack::PhotonNumberSplitting if is_qubit => Err(Error::NoPhotonsToSplit),
        _ if link.bit_bias > 0.5 => Err(Error::BitBiasTooLarge),
        _ if link.intensity_error > 0.0 && is_qubit => Err(Error::IntensityErrorNeedsLaser),
        Attack::TimeShift if link.detector_mismatch == 0.0 => Err(Error::TimeShiftNeedsMismatch),
        Attack::Intensities if link.intensity_error == 0.0 => Err(Error::AttackNeedsIntensityError),
        Attack::LuckyStop | Attack::Jam => Err(Error::AttackNeedsSiftedBits),
        _ => Ok(()),
    }
}

/// Returns the pulses that give so many sifted bits on average, without Eve.
fn pulses_for(bits: u64, optics: &Optics) -> Result<u64, Error> {
    let pulses = (bits as f64 / optics.expected_sifted_share()).ceil();
    if pulses > MAX_BLOCK_BITS as f64 {
        return Err(Error::TooManyPulses { bits });
    }
    Ok(pulses as u64)
}

impl PulseClock {
    fn simulated(&self) -> Result<PulsedSource, Error> {
        let pattern = Pattern::new(self.sync_pulses).map_err(Error::settings)?;
        // A receiver must be able to recover this clock.
        Pulsed::new(self.pulse_rate, pattern, None).map_err(Error::settings)?;
        Ok(PulsedSource { pulse_rate: self.pulse_rate, pattern, sync_divider: self.sync_divider })
    }
}

impl EntangledPairs {
    fn simulated(&self) -> Entangled {
        Entangled {
            pairs: self.pair_rate.abs(),
            singles: self.single_rate.abs(),
            error_rate: self.qber,
        }
    }
}

impl Taggers {
    /// Returns Alice's tagger and Bob's. The clock that is behind starts at 0.
    fn simulated(&self) -> Result<[Tagger; 2], Error> {
        let alices = self.tagger(&self.alice_delays_ns, -self.offset_ns)?;
        let bobs = self.tagger(&self.bob_delays_ns, self.offset_ns)?;
        Ok([alices, Tagger { drift: self.drift_ppm * 1e-6, ramp: self.ramp * 1e-9, ..bobs }])
    }

    fn tagger(&self, delays_ns: &[f64], offset_ns: f64) -> Result<Tagger, Error> {
        let delays_ns: [f64; 4] = match delays_ns {
            [] => [0.0; 4],
            given => given.try_into().map_err(|_| Error::DelayCount)?,
        };
        Ok(Tagger {
            jitter: self.jitter_ns * 1e-9,
            dead_time: self.dead_time_ns * 1e-9,
            delays: delays_ns.map(|delay| delay * 1e-9),
            offset: offset_ns.max(0.0) * 1e-9,
            ..Tagger::default()
        })
    }
}
