//! `qdistill plan`: the key rate to expect of a link, and the settings that give it.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::output::{pick, table_of_fields, write_plot};
use super::ranges::within;
use super::settings::{Selection, SettingFlags};
use super::{Failure, Output};
use qdistill_core::protocol::settings::{Setting, Topic};
use qdistill_lab::plan::{Against, Request, limits, plan};

/// The fields that the table shows, in order. The settings follow it.
const SHOWN: &[&str] = &[
    "source",
    "loss_db",
    "key_basis_share",
    "intensities",
    "probabilities",
    "estimate",
    "x_share",
    "pulses",
    "block_bits",
    "key_bits",
    "test_bits",
    "test_share",
    "error_rate",
    "leak_bits",
    "refund_bits",
    "secret_bits",
    "bits_per_pulse",
    "bits_per_second",
    "seconds_per_block",
    "published_bound",
    "published_bits_per_pulse",
    "asymptotic_bits_per_pulse",
    "warning",
];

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
    #[arg(long, value_name = "KM", default_value_t = Request::default().distance, value_parser = within(limits::DISTANCE))]
    distance: f64,
    /// The fibre's loss
    #[arg(long, value_name = "DB_PER_KM", default_value_t = Request::default().attenuation, value_parser = within(limits::ATTENUATION))]
    attenuation: f64,
    /// Loss besides the fibre's, as in connectors and Bob's optics
    #[arg(long, value_name = "DB", default_value_t = Request::default().loss, value_parser = within(limits::LOSS))]
    loss: f64,
    /// The chance that a detector sees a photon
    #[arg(long, value_name = "P", default_value_t = Request::default().detector_efficiency, value_parser = within(limits::DETECTOR_EFFICIENCY))]
    detector_efficiency: f64,
    /// The chance of a dark count, for each detector and pulse
    #[arg(long, value_name = "P", default_value_t = Request::default().dark_count, value_parser = within(limits::NOISE))]
    dark_count: f64,
    /// The chance that a photon reaches the wrong detector
    #[arg(long, value_name = "P", default_value_t = Request::default().misalignment, value_parser = within(limits::NOISE))]
    misalignment: f64,
    /// Pulses a second, for a rate in bits a second
    #[arg(long, value_name = "HZ", value_parser = within(limits::PULSES))]
    pulse_rate: Option<f64>,
    /// Bob's detections in a block or, with --sifted, the sifted bits
    #[arg(long, value_name = "N", default_value_t = Request::default().block_bits, value_parser = within(limits::BLOCK_BITS))]
    block_bits: f64,
    /// The block's size in pulses instead
    #[arg(long, value_name = "N", value_parser = within(limits::PULSES), conflicts_with = "block_bits")]
    pulses: Option<f64>,
    /// The devices sift, with unbiased bases
    #[arg(long, conflicts_with = "key_basis_share")]
    sifted: bool,
    /// Draw the key rate as an SVG: both estimates, beside the published bound and the asymptote
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// What the plot varies
    #[arg(long, value_name = "WHAT", default_value = "distance", requires = "plot", value_parser = axis())]
    against: Against,
    /// How often each side picks the key basis
    #[arg(long, value_name = "P", value_parser = within(limits::KEY_BASIS_SHARE), help_heading = FIXED)]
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
    let mut options = args.settings.options();
    options.declared.source = Some(args.source.clone());
    options.declared.intensities = Some(args.intensities.clone());
    options.declared.probabilities = Some(args.probabilities.clone());
    let plan = plan(&args.request(), &options).map_err(Failure::usage)?;
    if let Some(path) = &args.plot {
        write_plot(path, &plan.plot(args.against).map_err(Failure::usage)?)?;
    }
    output.print_result(&plan, |document| {
        let settings = plan.settings.as_ref().map(|settings| format!("\n{settings}"));
        table_of_fields(&pick(document, SHOWN)) + &settings.unwrap_or_default()
    })
}

impl Selection for Args {
    /// The source and the dark counts describe the link here, and have flags of their own.
    fn takes(setting: &Setting) -> bool {
        (setting.topic == Topic::Estimation && setting.name != "dark_count")
            || ["reconciler", "eps_sec", "eps_cor"].contains(&setting.name)
    }
}

impl Args {
    fn request(&self) -> Request {
        let mut request = Request::default();
        request.distance = self.distance;
        request.attenuation = self.attenuation;
        request.loss = self.loss;
        request.detector_efficiency = self.detector_efficiency;
        request.dark_count = self.dark_count;
        request.misalignment = self.misalignment;
        request.pulse_rate = self.pulse_rate;
        request.block_bits = self.block_bits;
        request.pulses = self.pulses;
        request.key_basis_share = self.key_basis_share;
        request.sifted = self.sifted;
        request.intensity_count = self.intensity_count;
        request
    }
}

fn axis() -> impl TypedValueParser<Value = Against> {
    PossibleValuesParser::new(["distance", "block-size"]).try_map(|name| name.parse::<Against>())
}
