//! What a caller chooses about a block.

use super::Error;
use qdistill_core::events::{Basis, Raw};
use qdistill_core::hash::Family;
use qdistill_core::length::whole::{Passive, Share};
use qdistill_core::protocol::{Estimate, Settings, Source};
use qdistill_core::reconcile::Reconciler;
use qdistill_core::timing::{self, Pattern, Pulsed};

/// The source, the devices' flaws and the protocol's choices. Each is the flag of `qdistill distill`
/// that has its name, with the same default. A wrong value is reported by the call that uses them.
///
/// The default source is single photons or entangled pairs. **A laser needs [`Options::decoy`].**
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    #[doc(hidden)]
    pub settings: Settings,
    #[doc(hidden)]
    pub invert_bob: bool,
    #[doc(hidden)]
    pub invert_basis: Option<Basis>,
    #[doc(hidden)]
    pub test_bits: Option<usize>,
    /// The pulses a second, and those of the public pattern.
    #[doc(hidden)]
    pub pulsed: Option<(f64, u64)>,
    #[doc(hidden)]
    pub fault: Option<String>,
}

impl Options {
    /// The defaults: [`Estimate::Sample`], LDPC, and ideal devices.
    pub fn new() -> Self {
        Self::default()
    }

    /// How the phase errors are bounded.
    pub fn estimate(mut self, estimate: Estimate) -> Self {
        self.settings.estimate = estimate;
        self
    }

    /// How errors are corrected.
    pub fn reconciler(mut self, reconciler: Reconciler) -> Self {
        self.settings.reconciler = reconciler;
        self
    }

    /// The hash of privacy amplification.
    pub fn family(mut self, family: Family) -> Self {
        self.settings.family = family;
        self
    }

    /// Secrecy: the key's distance from an ideal one. The default is 1e-10.
    pub fn eps_sec(mut self, eps: f64) -> Self {
        self.settings.eps_sec = eps;
        self
    }

    /// Correctness: the chance that the two keys differ. The default is 1e-15.
    pub fn eps_cor(mut self, eps: f64) -> Self {
        self.settings.eps_cor = eps;
        self
    }

    /// A block whose secrecy is not established gives no key, where it would otherwise give a labelled one.
    pub fn strict(mut self) -> Self {
        self.settings.strict = true;
        self
    }

    /// The source is single photons or entangled pairs. That is the default, which a report then lists as assumed.
    pub fn qubit(mut self) -> Self {
        self.settings.source = Source::Qubit;
        self.settings.names_source = true;
        self
    }

    /// The source is a laser, with two or three mean photon numbers from high to low, and how often each is sent.
    pub fn decoy(self, intensities: &[f64], probabilities: &[f64]) -> Self {
        self.with(Source::new("decoy", intensities, probabilities), |settings, source| {
            settings.source = source
        })
    }

    /// Under [`Estimate::Sample`], the basis of the events that makes the key. The other is the test.
    pub fn key_basis(mut self, basis: Basis) -> Self {
        self.settings.key_basis = basis;
        self
    }

    /// Under [`Estimate::Sample`], how many sifted bits to test. The default is best for 3% errors.
    pub fn test_bits(self, bits: usize) -> Self {
        Self { test_bits: Some(bits), ..self }
    }

    /// Flips Bob's bits, as anticorrelated pairs need.
    pub fn invert_bob(self) -> Self {
        Self { invert_bob: true, ..self }
    }

    /// Flips Bob's bits in one basis alone.
    pub fn invert_basis(self, basis: Basis) -> Self {
        Self { invert_basis: Some(basis), ..self }
    }

    /// Drops the pairs of bits whose parities differ first, which gains from about 9.5% errors. It picks Cascade.
    pub fn b_step(mut self) -> Self {
        self.settings.b_step = true;
        self.reconciler(Reconciler::Cascade)
    }

    /// The ends of the range of the chance that a sifted bit is of basis X. They may be equal.
    /// This and the flaws below need [`Estimate::Whole`].
    pub fn x_share(self, low: f64, high: f64) -> Self {
        self.with(Share::new(&[low, high]), |settings, share| settings.devices.share = Some(share))
    }

    /// The share of itself by which a pulse's intensity may be off.
    pub fn intensity_tolerance(mut self, share: f64) -> Self {
        self.settings.devices.intensity_tolerance = share;
        self
    }

    /// The mean photon number by which the third intensity may be brighter still.
    pub fn vacuum_tolerance(mut self, photons: f64) -> Self {
        self.settings.devices.vacuum_tolerance = photons;
        self
    }

    /// How far the chance of a prepared 0 may be from 1/2.
    pub fn bit_bias(mut self, bias: f64) -> Self {
        self.settings.devices.bit_bias = bias;
        self
    }

    /// The share by which a detector's efficiency or dark counts may fall short of the best one's.
    pub fn detector_mismatch(mut self, share: f64) -> Self {
        self.settings.devices.detector_mismatch = share;
        self
    }

    /// A beam splitter picks the basis, and gives each arm at least the share `splitter`. A detector
    /// clicks by itself in a pulse with at most the chance `dark_count`.
    pub fn passive_splitter(mut self, splitter: f64, dark_count: f64) -> Self {
        self.settings.devices.passive = Some(Passive { splitter, dark_count });
        self
    }

    /// Whether Alice has a receiver too. By default she has, unless the source is a laser.
    pub fn entangled(mut self, is_entangled: bool) -> Self {
        self.settings.devices.entangled = Some(is_entangled);
        self
    }

    /// For time tags: the whole range of the detectors' latency, once their delays are off. The default is 10 ns.
    pub fn timing_spread_ns(self, nanoseconds: f64) -> Self {
        self.with(timing::spread_of(Some(nanoseconds)), |settings, spread| {
            settings.timing_spread = spread
        })
    }

    /// For time tags: the most chance that a click causes another.
    pub fn afterpulse(mut self, chance: f64) -> Self {
        self.settings.devices.afterpulse = chance;
        self
    }

    /// The part of [`Options::afterpulse`] that comes later than the dead time. By default it is all of it.
    pub fn late_afterpulse(mut self, chance: f64) -> Self {
        self.settings.devices.late_afterpulse = Some(chance);
        self
    }

    /// For time tags: the half-width of the coincidence window or the gate. The default is best for the key.
    pub fn window_ns(self, nanoseconds: f64) -> Self {
        self.with(timing::window_of(Some(nanoseconds)), |settings, window| settings.window = window)
    }

    /// Bob has time tags of a pulsed source, whose events Alice lists. Her first `sync_pulses` are the public pattern.
    pub fn pulsed(self, pulse_rate: f64, sync_pulses: u64) -> Self {
        Self { pulsed: Some((pulse_rate, sync_pulses)), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.fault.as_ref().map_or(Ok(()), |fault| Err(Error::input(fault)))?;
        self.settings.clone().checked().map_err(Error::input)?;
        self.pulsed_source().map(drop)
    }

    pub(crate) fn pulsed_source(&self) -> Result<Option<Pulsed>, Error> {
        let source =
            |(hertz, pulses)| Pulsed::new(hertz, Pattern::new(pulses)?, self.settings.window);
        self.pulsed.map(source).transpose().map_err(Error::Input)
    }

    pub(crate) fn invert(&self, bobs: &mut Raw) -> Result<(), Error> {
        bobs.invert(self.invert_bob, self.invert_basis).map_err(Error::input)
    }

    fn with<T>(
        mut self,
        value: Result<T, impl ToString>,
        set: impl FnOnce(&mut Settings, T),
    ) -> Self {
        match value {
            Ok(value) => set(&mut self.settings, value),
            Err(fault) => self.fault = self.fault.or(Some(fault.to_string())),
        }
        self
    }
}
