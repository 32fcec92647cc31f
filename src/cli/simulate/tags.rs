//! The flags that describe simulated time tags.

use crate::cli::ranges::{fraction, up_to, within};
use qdistill_lab::simulate::{EntangledPairs, PairOptics, PulseClock, Taggers, limits};

#[derive(clap::Args)]
#[group(id = "tagging", multiple = true, requires = "tags")]
pub(super) struct Args {
    /// How long entangled pairs are recorded
    #[arg(long, value_name = "S", default_value_t = EntangledPairs::default().seconds, value_parser = up_to(limits::SECONDS))]
    seconds: f64,
    /// The pairs a second that both sides detect
    #[arg(long, value_name = "HZ", default_value_t = EntangledPairs::default().pair_rate, value_parser = up_to(limits::DETECTION_RATE))]
    pair_rate: f64,
    /// On each side, the detections a second that have no partner
    #[arg(long, value_name = "HZ", default_value_t = EntangledPairs::default().single_rate, value_parser = up_to(limits::DETECTION_RATE))]
    single_rate: f64,
    /// In place of those two rates: the pairs a second that the source emits, before all loss
    #[arg(long, value_name = "HZ", value_parser = within(limits::BRIGHTNESS), conflicts_with_all = ["pair_rate", "single_rate", "events"])]
    brightness: Option<f64>,
    /// The loss between that source and Alice's detectors [default: 0]
    #[arg(long, value_name = "DB", value_parser = within(limits::FIBRE), requires = "brightness")]
    alice_loss: Option<f64>,
    /// The efficiency of Alice's detectors [default: the same as Bob's]
    #[arg(long, value_name = "P", value_parser = fraction, requires = "brightness")]
    alice_detector_efficiency: Option<f64>,
    /// With --events: how many of the first pulses are the public pattern
    #[arg(long, value_name = "N", default_value_t = PulseClock::default().sync_pulses)]
    sync_pulses: u64,
    /// With --events: Bob's channel 5 gets every N-th pulse of Alice's clock
    #[arg(long, value_name = "N", default_value_t = PulseClock::default().sync_divider)]
    sync_divider: u64,
    /// The standard deviation of each tag's time
    #[arg(long, value_name = "NS", default_value_t = Taggers::default().jitter_ns, value_parser = up_to(limits::JITTER_NS))]
    jitter_ns: f64,
    /// How long a detector sees nothing after it has clicked
    #[arg(long, value_name = "NS", default_value_t = Taggers::default().dead_time_ns, value_parser = up_to(limits::DEAD_TIME_NS))]
    dead_time_ns: f64,
    /// The chance that a click causes another
    #[arg(long, value_name = "A", default_value_t = Taggers::default().afterpulse, value_parser = within(limits::AFTERPULSE))]
    afterpulse: f64,
    /// The part of the afterpulse chance that comes later than the dead time [default: all of it]
    #[arg(long, value_name = "A", value_parser = within(limits::AFTERPULSE))]
    late_afterpulse: Option<f64>,
    /// How far Bob's clock is ahead
    #[arg(long, value_name = "NS", default_value_t = Taggers::default().offset_ns, value_parser = up_to(limits::OFFSET_NS), allow_hyphen_values = true)]
    offset_ns: f64,
    /// How much faster it runs
    #[arg(long, value_name = "PPM", default_value_t = Taggers::default().drift_ppm, value_parser = up_to(limits::DRIFT_PPM), allow_hyphen_values = true)]
    drift_ppm: f64,
    /// How fast that changes, in ns/s²
    #[arg(long, value_name = "NS", default_value_t = Taggers::default().ramp, value_parser = up_to(limits::RAMP), allow_hyphen_values = true)]
    ramp: f64,
    /// How late Alice's detectors Z0, Z1, X0 and X1 report
    #[arg(long, value_name = "NS,..", value_delimiter = ',', value_parser = up_to(limits::DELAY_NS), allow_hyphen_values = true)]
    alice_delays_ns: Vec<f64>,
    /// The same for Bob
    #[arg(long, value_name = "NS,..", value_delimiter = ',', value_parser = up_to(limits::DELAY_NS), allow_hyphen_values = true)]
    bob_delays_ns: Vec<f64>,
    /// Write qcrypto's binary form, as alice.ts and bob.ts, in place of tables
    #[arg(long)]
    pub(super) qcrypto: bool,
}

impl Args {
    pub(super) fn pairs(&self) -> EntangledPairs {
        let mut pairs = EntangledPairs::default();
        pairs.seconds = self.seconds;
        pairs.pair_rate = self.pair_rate;
        pairs.single_rate = self.single_rate;
        pairs.optics = self.brightness.map(PairOptics::new);
        if let Some(optics) = &mut pairs.optics {
            optics.alice_loss = self.alice_loss.unwrap_or(optics.alice_loss);
            optics.alice_detector_efficiency = self.alice_detector_efficiency;
        }
        pairs
    }

    pub(super) fn clock(&self, pulse_rate: Option<f64>) -> PulseClock {
        let mut clock = PulseClock::default();
        clock.pulse_rate = pulse_rate.unwrap_or(clock.pulse_rate);
        clock.sync_pulses = self.sync_pulses;
        clock.sync_divider = self.sync_divider;
        clock
    }

    pub(super) fn taggers(&self) -> Taggers {
        let mut taggers = Taggers::default();
        taggers.jitter_ns = self.jitter_ns;
        taggers.dead_time_ns = self.dead_time_ns;
        taggers.afterpulse = self.afterpulse;
        taggers.late_afterpulse = self.late_afterpulse;
        taggers.offset_ns = self.offset_ns;
        taggers.drift_ppm = self.drift_ppm;
        taggers.ramp = self.ramp;
        taggers.alice_delays_ns = self.alice_delays_ns.clone();
        taggers.bob_delays_ns = self.bob_delays_ns.clone();
        taggers
    }
}
