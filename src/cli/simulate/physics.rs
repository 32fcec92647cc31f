//! The options that describe the simulated link.

use super::{Failure, count, fraction};
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::events::Basis;
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::{Settings, Source};
use qdistill_sim::{Attack, Bursts, Drift, Eve, Flaws, Optics};

#[derive(clap::Args)]
#[group(id = "physics", multiple = true, requires = "events")]
pub(super) struct Args {
    /// How many pulses Alice sends, in all or in each batch
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = count)]
    pulses: u64,
    /// qubit or decoy [default: qubit]
    #[arg(long, conflicts_with = "feed")]
    source: Option<String>,
    /// A decoy source's mean photon numbers [default: 0.5,0.1,0]
    #[arg(long, value_name = "U,..", value_delimiter = ',', conflicts_with = "feed")]
    intensities: Vec<f64>,
    /// How often each intensity is sent [default: 0.7,0.2,0.1]
    #[arg(long, value_name = "P,..", value_delimiter = ',', conflicts_with = "feed")]
    probabilities: Vec<f64>,
    /// The basis that is to make the key [default: Z]
    #[arg(long, value_name = "B", conflicts_with = "feed")]
    key_basis: Option<Basis>,
    /// How often each side picks the key basis, unless fed daemons have an x_share [default: 0.7]
    #[arg(long, value_name = "P", value_parser = fraction)]
    key_basis_share: Option<f64>,
    /// The fibre's length
    #[arg(long, value_name = "KM", default_value_t = 10.0, value_parser = size)]
    distance: f64,
    /// The fibre's loss
    #[arg(long, value_name = "DB_PER_KM", default_value_t = 0.2, value_parser = size)]
    attenuation: f64,
    /// The chance that a detector sees a photon
    #[arg(long, value_name = "P", default_value_t = 0.5, value_parser = fraction)]
    detector_efficiency: f64,
    /// The chance of a dark count, for each detector and pulse
    #[arg(long, value_name = "P", default_value_t = 1e-6, value_parser = fraction)]
    dark_count: f64,
    /// The chance that a photon reaches the wrong detector
    #[arg(long, value_name = "P", default_value_t = 0.01, value_parser = fraction, conflicts_with = "qber")]
    misalignment: f64,
    /// How far the misalignment swells, and falls back again
    #[arg(long, value_name = "P", default_value_t = 0.0, value_parser = fraction)]
    drift: f64,
    /// The pulses from one peak of the drift to the next
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    drift_period: u64,
    /// The chance that a burst of errors starts at a pulse
    #[arg(long, value_name = "P", default_value_t = 0.0, value_parser = fraction)]
    burst_chance: f64,
    /// How many pulses a burst lasts
    #[arg(long, value_name = "N", default_value_t = 1000)]
    burst_pulses: u64,
    /// The misalignment during a burst
    #[arg(long, value_name = "P", default_value_t = 0.5, value_parser = fraction)]
    burst_error: f64,
    /// The share of itself by which each pulse's intensity is off, at most
    #[arg(long, value_name = "T", default_value_t = 0.0, value_parser = fraction, alias = "intensity-tolerance")]
    intensity_error: f64,
    /// How far the chance of a 0 is above 1/2
    #[arg(long, value_name = "BETA", default_value_t = 0.0, value_parser = fraction)]
    bit_bias: f64,
    /// The share by which the detectors for 1 fall short of those for 0
    #[arg(long, value_name = "M", default_value_t = 0.0, value_parser = fraction)]
    detector_mismatch: f64,
    /// Bob's receiver is passive, and its splitter sends this share of the photons to basis X
    #[arg(long, value_name = "A", value_parser = fraction)]
    passive_splitter: Option<f64>,
}

impl super::Args {
    /// The source and key basis are those of the daemons that are fed, if any.
    pub(super) fn link(&self, fed: Option<Settings>) -> Result<(Optics, Option<Eve>), Failure> {
        let args = &self.physics;
        let (source, key_basis, share) = match fed {
            Some(settings) => (settings.source, settings.key_basis, settings.devices.share),
            None => (args.source()?, args.key_basis.unwrap_or_default(), None),
        };
        let declared = share
            .map(Share::chance_of_each)
            .map(|x| if key_basis == Basis::X { x } else { 1.0 - x });
        let attack = self.eve.unwrap_or(Attack::InterceptResend);
        if attack == Attack::Splitting && source == Source::Qubit {
            return Err(Failure::usage(
                "a qubit source has no photons to split: pns needs a decoy source",
            ));
        }
        let fault = match attack {
            _ if args.bit_bias > 0.5 => Some("--bit-bias must be from 0 to 0.5"),
            _ if args.intensity_error > 0.0 && source == Source::Qubit => {
                Some("--intensity-error needs a decoy source")
            }
            Attack::TimeShift if args.detector_mismatch == 0.0 => {
                Some("time-shift needs a --detector-mismatch")
            }
            Attack::Intensities if args.intensity_error == 0.0 => {
                Some("the attack intensities needs an --intensity-error")
            }
            Attack::LuckyStop | Attack::Jam => {
                Some("this attack is for bits that the devices sift, so it takes no --events")
            }
            _ => None,
        };
        fault.filter(|_| self.events).map_or(Ok(()), |fault| Err(Failure::usage(fault)))?;
        let optics = Optics {
            source,
            key_basis,
            key_basis_share: args.key_basis_share.or(declared).unwrap_or(0.7),
            loss_db: args.distance * args.attenuation,
            detector_efficiency: args.detector_efficiency,
            dark_count: args.dark_count,
            misalignment: self.qber.unwrap_or(args.misalignment),
            drift: Drift { peak: args.drift, period: args.drift_period },
            bursts: Bursts {
                chance: args.burst_chance,
                pulses: args.burst_pulses,
                error: args.burst_error,
            },
            flaws: Flaws {
                intensity_error: args.intensity_error,
                bit_bias: args.bit_bias,
                detector_mismatch: args.detector_mismatch,
                x_arm: args.passive_splitter,
            },
        };
        let share = self.eve_share();
        Ok((optics, (share > 0.0).then_some(Eve { attack, share })))
    }

    /// `--pulses`, or as many as `--bits` take on a link without Eve.
    pub(super) fn pulses(&self, optics: &Optics) -> Result<u64, Failure> {
        let Some(bits) = self.bits else { return Ok(self.physics.pulses) };
        let pulses = (bits as f64 / optics.expected_sifted_share()).ceil();
        if pulses > MAX_BLOCK_BITS as f64 {
            return Err(Failure::Usage(format!(
                "--bits {bits} takes more than 2^30 pulses on this link"
            )));
        }
        Ok(pulses as u64)
    }
}

impl Args {
    fn source(&self) -> Result<Source, Failure> {
        let name = self.source.as_deref().unwrap_or("qubit");
        let or_usual = |given: &[f64], usual: [f64; 3]| match (given, name) {
            ([], "decoy") => usual.to_vec(),
            _ => given.to_vec(),
        };
        let means = or_usual(&self.intensities, [0.5, 0.1, 0.0]);
        let probabilities = or_usual(&self.probabilities, [0.7, 0.2, 0.1]);
        Source::new(name, &means, &probabilities).map_err(Failure::usage)
    }
}

fn size(text: &str) -> Result<f64, &'static str> {
    let value = text.parse().ok().filter(|value| (0.0..=1e6).contains(value));
    value.ok_or("it must be a number from 0 to 1000000")
}
