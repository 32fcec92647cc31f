//! The options for time tags, which `coincide`, `distill`, `submit` and `inspect` share.

use super::Failure;
use qdistill_core::timing::{self, Channels};
use qdistill_formats::tags::{TagFormat, TagReading, TimeUnit};
use qdistill_local::distill::Input;

pub(super) const HEADING: &str = "For time tags";

/// The flags that say how a file of time tags is read.
#[derive(clap::Args)]
#[group(id = "tag-files")]
pub(super) struct FileArgs {
    /// The unit of the times, where the file does not say: ps, ns, us, ms, s, or a tick in seconds
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// table, ptu, qcrypto-a1, qcrypto-legacy, qcrypto-a2, qcrypto-a0, qutools, qutools-raw,
    /// qutools-compressed, swabian, idq, picoharp-t2 or hydraharp-t2 [default: detected]
    #[arg(long, value_name = "NAME")]
    tag_format: Option<TagFormat>,
    /// Other headers for a table's columns, or their numbers, as in time=t,channel=3. A column of click
    /// masks is mask=HEADER, and one of a tagger's event types is type=HEADER
    #[arg(long, value_name = "MAP")]
    tag_columns: Option<qdistill_formats::tags::TagColumns>,
    /// For ID Quantique's times that count from a reference signal: that signal's period
    #[arg(long, value_name = "NS")]
    reference_period_ns: Option<f64>,
}

/// The flags that describe both sides' detectors.
#[derive(clap::Args)]
#[group(id = "tag-sides")]
pub(super) struct Args {
    /// Which detector each of Alice's channels has, as in 1=Z0,2=Z1,3=X0,4=X1
    #[arg(long, value_name = "MAP", allow_hyphen_values = true)]
    alice_channels: Option<Channels>,
    /// The same for Bob. A pulsed source's clock may be among them, as 5=sync
    #[arg(long, value_name = "MAP", allow_hyphen_values = true)]
    bob_channels: Option<Channels>,
    /// How late Alice's detectors Z0, Z1, X0 and X1 report, as `coincide` measures it
    #[arg(long, value_name = "NS,..", value_delimiter = ',', allow_hyphen_values = true)]
    alice_delays_ns: Vec<f64>,
    /// The same for Bob
    #[arg(long, value_name = "NS,..", value_delimiter = ',', allow_hyphen_values = true)]
    bob_delays_ns: Vec<f64>,
    /// The memory time: every detector has fully recovered so long after its click
    #[arg(long, value_name = "NS", allow_hyphen_values = true)]
    dead_time_ns: Option<f64>,
    /// The taggers' step. Delays that are not whole steps are taken off with dither [default: found]
    #[arg(long, value_name = "PS", allow_hyphen_values = true)]
    time_step_ps: Option<f64>,
    /// The half-width of the coincidence window or the gate [default: the best for the key]
    #[arg(long, value_name = "W", allow_hyphen_values = true)]
    pub(super) window_ns: Option<f64>,
    #[command(flatten)]
    pub(super) files: FileArgs,
}

impl FileArgs {
    pub(super) fn reading(&self) -> Result<TagReading, Failure> {
        let period = self
            .reference_period_ns
            .map(|period| timing::picoseconds("--reference-period-ns", period, 0.001..=1e12));
        let format = self.tag_format;
        let unit = self.time_unit;
        let columns = self.tag_columns.clone();
        Ok(TagReading {
            format,
            unit,
            columns,
            reference_period: period.transpose().map_err(Failure::usage)?,
            ..TagReading::default()
        })
    }
}

impl Args {
    /// Whether Alice has time tags too.
    pub(super) fn has_pairs(&self) -> bool {
        self.alice_channels.is_some()
    }

    /// Tells Alice's input and Bob's of their detectors.
    pub(super) fn describe(&self, [alice, bob]: &mut [Input; 2]) -> Result<(), Failure> {
        for (input, channels, delays) in [
            (alice, &self.alice_channels, &self.alice_delays_ns),
            (bob, &self.bob_channels, &self.bob_delays_ns),
        ] {
            input.channels = channels.clone();
            input.delays_ns = delays.clone();
            input.tag_reading = self.files.reading()?;
            input.dead_time_ns = self.dead_time_ns;
            input.time_step_ps = self.time_step_ps;
        }
        Ok(())
    }
}
