//! `qdistill plan`: the key rate to expect of a link, and the settings that give it.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::Value;

use super::output::{Findings, listed};
use super::{Failure, Output, settings};
use crate::cli::settings::{Selection, SettingFlags};
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::Declared;
use qdistill_core::protocol::settings::{Setting, Topic};
use qdistill_core::protocol::{Settings, Source};
use qdistill_lab::plan::{Against, Block, Formula, Free, Scenario, Size};
use qdistill_sim::{Bursts, Drift, Flaws, Optics};

/// Beyond this loss, `f64` cannot tell a pulse's chance of detection from 0.
const MAX_LOSS_DB: f64 = 120.0;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(super) struct Args {
    /// qubit for single photons or entangled pairs, decoy for a laser
    #[arg(long, default_value = "qubit")]
    source: String,
    /// How many intensities a decoy source has; the third is vacuum [default: 3]
    #[arg(long, value_name = "2|3", value_parser = clap::value_parser!(u8).range(2..=3), conflicts_with_all = ["intensities", "probabilities"])]
    intensity_count: Option<u8>,
    /// The fibre's length
    #[arg(long, value_name = "KM", default_value_t = 10.0, value_parser = within(0.0..=1e4))]
    distance: f64,
    /// The fibre's loss
    #[arg(long, value_name = "DB_PER_KM", default_value_t = 0.2, value_parser = within(0.0..=100.0))]
    attenuation: f64,
    /// Loss besides the fibre's, as in connectors and Bob's optics
    #[arg(long, value_name = "DB", default_value_t = 0.0, value_parser = within(0.0..=MAX_LOSS_DB))]
    loss: f64,
    /// The chance that a detector sees a photon
    #[arg(long, value_name = "P", default_value_t = 0.5, value_parser = within(0.001..=1.0))]
    detector_efficiency: f64,
    /// The chance of a dark count, for each detector and pulse
    #[arg(long, value_name = "P", default_value_t = 1e-6, value_parser = within(0.0..=0.5))]
    dark_count: f64,
    /// The chance that a photon reaches the wrong detector
    #[arg(long, value_name = "P", default_value_t = 0.01, value_parser = within(0.0..=0.5))]
    misalignment: f64,
    /// Pulses a second, for a rate in bits a second
    #[arg(long, value_name = "HZ", value_parser = within(1.0..=1e15))]
    pulse_rate: Option<f64>,
    /// Bob's detections in a block or, with --sifted, the sifted bits
    #[arg(long, value_name = "N", default_value_t = 1e6, value_parser = within(1.0..=MAX_BLOCK_BITS as f64))]
    block_bits: f64,
    /// The block's size in pulses instead
    #[arg(long, value_name = "N", value_parser = within(1.0..=1e15), conflicts_with = "block_bits")]
    pulses: Option<f64>,
    /// The devices sift, with unbiased bases
    #[arg(long, conflicts_with = "key_basis_share")]
    sifted: bool,
    /// Draw the key rate as an SVG: both estimates, beside the published bound and the asymptote
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// What the plot varies
    #[arg(long, value_name = "WHAT", default_value = "distance", requires = "plot")]
    against: AgainstFlag,
    /// How often each side picks the key basis
    #[arg(long, value_name = "P", value_parser = within(0.001..=0.999), help_heading = FIXED)]
    key_basis_share: Option<f64>,
    /// A decoy source's mean photon numbers, from high to low
    #[arg(long, value_name = "U,..", value_delimiter = ',', help_heading = FIXED)]
    intensities: Vec<f64>,
    /// How often each intensity is sent
    #[arg(long, value_name = "P,..", value_delimiter = ',', help_heading = FIXED)]
    probabilities: Vec<f64>,
    #[command(flatten)]
    settings: SettingFlags<Args>,
}

const FIXED: &str = "Chosen for the most key, unless given";

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let scenario = args.scenario()?;
    let block = scenario.best(scenario.formula());
    if block.bits > MAX_BLOCK_BITS as u64 {
        let most = block.pulses * MAX_BLOCK_BITS as f64 / block.bits as f64;
        return Err(Failure::Usage(format!(
            "a block holds at most 2^30 bits, so on this link --pulses must be from 1 to about {most:.1e}"
        )));
    }
    if let Some(path) = &args.plot {
        std::fs::write(path, scenario.plot(args.against.into(), &block))
            .map_err(|error| Failure::cannot_write(path, error))?;
    }
    let mut findings = figures(&scenario, &block, args.pulse_rate);
    let settings = (block.secret_bits() > 0).then(|| settings(&scenario, &block));
    if output.is_json() {
        findings.push(("settings", settings.clone().into()));
    }
    output.print_findings(&findings)?;
    output.narrate(&settings.map_or(String::new(), |settings| format!("\n{settings}")))
}

impl Selection for Args {
    /// The source and the dark counts describe the link here, and have flags of their own.
    fn takes(setting: &Setting) -> bool {
        (setting.topic == Topic::Estimation && setting.name != "dark_count")
            || ["reconciler", "eps_sec", "eps_cor"].contains(&setting.name)
    }
}

impl Args {
    fn scenario(&self) -> Result<Scenario, Failure> {
        let source = self.source()?;
        let declared = &self.settings.declared;
        let dark_count = declared.passive_splitter.map(|_| self.dark_count);
        let others =
            Declared { dark_count, ..declared.clone() }.resolve().map_err(Failure::usage)?;
        let settings = Settings { source, ..others };
        let devices = settings.devices;
        // A splitter picks for both sides of an entangled link, and a declared share leaves no choice.
        let has_two_splitters =
            dark_count.is_some() && devices.receivers(settings.source != Source::Qubit) == 2;
        let implied = devices.share.filter(|_| !self.sifted).map(|share| match devices.passive {
            None => 1.0 - share.chance_of_each(),
            Some(_) => 1.0 - share.ends().iter().sum::<f64>() / 2.0,
        });
        let key_basis_share = self.key_basis_share.or(has_two_splitters.then_some(0.5)).or(implied);
        let scenario = Scenario {
            optics: Optics {
                source: settings.source.clone(),
                key_basis: settings.key_basis,
                key_basis_share: key_basis_share.unwrap_or(0.5),
                loss_db: self.loss,
                detector_efficiency: self.detector_efficiency,
                dark_count: self.dark_count,
                misalignment: self.misalignment,
                drift: Drift::default(),
                bursts: Bursts::default(),
                flaws: Flaws { x_arm: dark_count.map(|_| 0.5), ..Flaws::default() },
            },
            distance_km: self.distance,
            db_per_km: self.attenuation,
            size: self.pulses.map_or(Size::Bits(self.block_bits.round()), Size::Pulses),
            is_sifted: self.sifted,
            free: Free {
                key_basis_share: key_basis_share.is_none(),
                intensities: self.intensities.is_empty(),
                probabilities: self.probabilities.is_empty(),
            },
            settings,
        };
        scenario.check().map_err(Failure::Usage)?;
        let loss = scenario.loss_db();
        if loss > MAX_LOSS_DB {
            return Err(Failure::Usage(format!(
                "the whole loss is {loss} dB, but must be from 0 to {MAX_LOSS_DB}"
            )));
        }
        if self.plot.is_some() && self.against == AgainstFlag::Distance && self.attenuation < 0.001
        {
            return Err(Failure::usage(
                "a plot against distance needs an --attenuation from 0.001 to 100",
            ));
        }
        Ok(scenario)
    }

    /// The source, with stand-ins for what the search is to choose.
    fn source(&self) -> Result<Source, Failure> {
        let mut means = &self.intensities[..];
        let mut chances = &self.probabilities[..];
        if self.source == "decoy" {
            if self.sifted {
                return Err(Failure::usage(
                    "--sifted is for a qubit source: decoy states need events",
                ));
            }
            let two = self.intensity_count == Some(2) || means.len().max(chances.len()) == 2;
            if means.is_empty() {
                means = if two { &[0.5, 0.1] } else { &[0.5, 0.1, 0.0] };
            }
            if chances.is_empty() {
                chances = if two { &[0.5, 0.5] } else { &[0.5, 0.25, 0.25] };
            }
        } else if self.intensity_count.is_some() {
            return Err(Failure::usage("--intensity-count needs --source decoy"));
        }
        Source::new(&self.source, means, chances).map_err(Failure::usage)
    }
}

fn figures(scenario: &Scenario, block: &Block, pulse_rate: Option<f64>) -> Findings {
    let mut findings: Findings = vec![
        ("source", block.optics.source.name().into()),
        ("loss_db", scenario.loss_db().into()),
        ("key_basis_share", block.optics.key_basis_share.into()),
    ];
    if let Source::Decoy(source) = &block.optics.source {
        findings.extend([
            ("intensities", source.means().into()),
            ("probabilities", source.probabilities().into()),
        ]);
    }
    findings.push(("estimate", scenario.settings.estimate.name().into()));
    if scenario.settings.is_whole() {
        let share = scenario.whole_settings(&block.optics).devices.share.unwrap_or(Share::EVEN);
        let ends = share.ends();
        findings
            .push(("x_share", if share.is_constant() { ends[0].into() } else { ends[..].into() }));
    }
    let sifted_bits = block.key_bits + block.test_bits;
    let asymptote = scenario.asymptote();
    findings.extend([
        ("pulses", Value::from(block.pulses.round() as u64)),
        ("block_bits", block.bits.into()),
        ("key_bits", block.key_bits.into()),
        ("test_bits", block.test_bits.into()),
        ("test_share", (block.test_bits as f64 / sifted_bits.max(1) as f64).into()),
        ("error_rate", block.error_rate.into()),
        ("leak_bits", block.leak_bits.into()),
        ("refund_bits", block.refund_bits.into()),
        ("secret_bits", block.secret_bits().into()),
        ("bits_per_pulse", block.rate().into()),
    ]);
    if let Some(hertz) = pulse_rate {
        findings.extend([
            ("bits_per_second", (block.rate() * hertz).into()),
            ("seconds_per_block", (block.pulses / hertz).into()),
        ]);
    }
    findings.extend([
        ("published_bound", scenario.published_name().into()),
        ("published_bits_per_pulse", scenario.best(Formula::Published).rate().into()),
        ("asymptotic_bits_per_pulse", asymptote.into()),
    ]);
    let warning = if asymptote == 0.0 && block.secret_bits() == 0 {
        Some(
            "No block gives a key: there are too many errors. Lower the loss, the dark counts or the misalignment.",
        )
    } else if block.secret_bits() == 0 {
        Some("This block gives no key. A longer one may: see --plot with --against block-size.")
    } else if !scenario.is_sifted && block.pulses > MAX_BLOCK_BITS as f64 {
        Some(
            "A block holds at most 2^30 of Alice's events, and this one has more pulses. Use a smaller block, or leave out pulses that Bob cannot have detected.",
        )
    } else {
        None
    };
    findings.extend(warning.map(|warning| ("warning", warning.into())));
    findings
}

/// Lines of TOML, with what belongs to the devices as comments.
fn settings(scenario: &Scenario, block: &Block) -> String {
    let optics = &block.optics;
    let settings = &scenario.settings;
    let mut lines = vec![
        "# For [[link]] in qdistill.toml on both nodes, in place of the same keys:".into(),
        format!("source = {:?}", optics.source.name()),
    ];
    let mut flags = format!("--source {}", optics.source.name());
    if let Source::Decoy(source) = &optics.source {
        for (name, list) in
            [("intensities", source.means()), ("probabilities", source.probabilities())]
        {
            lines.push(format!("{name} = {list:?}"));
            flags += &format!(" --{name} {}", listed(list));
        }
    }
    lines.push(format!("estimate = {:?}", settings.estimate.name()));
    if settings.is_whole() {
        let whole = scenario.whole_settings(optics);
        lines.extend(whole.declared().iter().map(|(name, value)| format!("{name} = {value}")));
        lines.extend(whole.b_step.then(|| "b_step = true".into()));
        flags += &settings::flags(&whole);
    }
    lines.extend([
        format!("reconciler = {:?}", settings.reconciler.name()),
        format!("eps_sec = {:e}", settings.eps_sec),
        format!("eps_cor = {:e}", settings.eps_cor),
        format!("block_bits = {}", block.bits),
    ]);
    if scenario.is_sifted {
        flags.extend((!settings.is_whole()).then(|| format!(" --test-bits {}", block.test_bits)));
    } else {
        let basis = optics.key_basis.name();
        let share = optics.key_basis_share;
        let who = if settings.devices.passive.is_some() {
            "Alice chooses"
        } else {
            "Both devices choose"
        };
        lines.push(format!("# {who} basis {basis} with probability {share}."));
    }
    lines.push(format!(
        "# For distill: {flags} --eps-sec {:e} --eps-cor {:e} --reconciler {}\n",
        settings.eps_sec,
        settings.eps_cor,
        settings.reconciler.name()
    ));
    lines.join("\n")
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let value = text.parse().ok().filter(|value| range.contains(value));
        value
            .ok_or_else(|| format!("it must be a number from {} to {}", range.start(), range.end()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum AgainstFlag {
    Distance,
    BlockSize,
}

impl From<AgainstFlag> for Against {
    fn from(flag: AgainstFlag) -> Self {
        match flag {
            AgainstFlag::Distance => Self::Distance,
            AgainstFlag::BlockSize => Self::BlockSize,
        }
    }
}
