//! `--tags`: files of time tags, of entangled pairs or of a pulsed source.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde_json::json;

use super::{Failure, Output};
use crate::cli::output::{Findings, create_folder};
use qdistill_core::protocol::Source;
use qdistill_core::timing::Pattern;
use qdistill_core::timing::Tag;
use qdistill_sim::Simulation;
use qdistill_sim::tags::{self, Entangled, Tagger};

const CHANNELS: &str = "1=Z0,2=Z1,3=X0,4=X1";

#[derive(clap::Args)]
#[group(id = "tagging", multiple = true, requires = "tags")]
pub(super) struct Args {
    /// How long entangled pairs are recorded
    #[arg(long, value_name = "S", default_value_t = 10.0, value_parser = up_to(1e5))]
    seconds: f64,
    /// The pairs a second that both sides detect
    #[arg(long, value_name = "HZ", default_value_t = 1e4, value_parser = up_to(1e8))]
    pair_rate: f64,
    /// On each side, the detections a second that have no partner
    #[arg(long, value_name = "HZ", default_value_t = 6e4, value_parser = up_to(1e8))]
    single_rate: f64,
    /// With --events: the source's pulses a second
    #[arg(long, value_name = "HZ", default_value_t = 1e8, value_parser = up_to(1e10))]
    pulse_rate: f64,
    /// With --events: how many of the first pulses are the public pattern
    #[arg(long, value_name = "N", default_value_t = 65_536)]
    sync_pulses: u64,
    /// With --events: Bob's channel 5 gets every N-th pulse of Alice's clock
    #[arg(long, value_name = "N", default_value_t = 0)]
    sync_divider: u64,
    /// The standard deviation of each tag's time
    #[arg(long, value_name = "NS", default_value_t = 0.3, value_parser = up_to(1e3))]
    jitter_ns: f64,
    /// How long a detector sees nothing after it has clicked
    #[arg(long, value_name = "NS", default_value_t = 50.0, value_parser = up_to(1e6))]
    dead_time_ns: f64,
    /// How far Bob's clock is ahead
    #[arg(long, value_name = "NS", default_value_t = 1_234_567.0, value_parser = up_to(1e15), allow_hyphen_values = true)]
    offset_ns: f64,
    /// How much faster it runs
    #[arg(long, value_name = "PPM", default_value_t = 10.0, value_parser = up_to(1e3), allow_hyphen_values = true)]
    drift_ppm: f64,
    /// How fast that changes, in ns/s²
    #[arg(long, value_name = "NS", default_value_t = 0.0, value_parser = up_to(1e4), allow_hyphen_values = true)]
    ramp: f64,
    /// How late Alice's detectors Z0, Z1, X0 and X1 report
    #[arg(long, value_name = "NS,..", value_delimiter = ',', value_parser = up_to(1e4), allow_hyphen_values = true)]
    alice_delays_ns: Vec<f64>,
    /// The same for Bob
    #[arg(long, value_name = "NS,..", value_delimiter = ',', value_parser = up_to(1e4), allow_hyphen_values = true)]
    bob_delays_ns: Vec<f64>,
    /// Write qcrypto's binary form, as alice.ts and bob.ts, in place of tables
    #[arg(long)]
    qcrypto: bool,
}

/// A file of tags that is being written.
struct Writer {
    file: BufWriter<File>,
    is_binary: bool,
}

pub(super) fn write(
    all: &super::Args,
    folder: &Path,
    seed: u64,
    output: Output,
) -> Result<(), Failure> {
    let args = &all.tagging;
    let taggers = args.taggers()?;
    let [alice, bob] = ["alice", "bob"]
        .map(|name| folder.join(name).with_extension(if args.qcrypto { "ts" } else { "csv" }));
    let alice = if all.events { alice.with_extension("csv") } else { alice };
    let cannot_write = |error| Failure::cannot_write(folder, error);
    let mut findings: Findings = vec![("alice", json!(alice)), ("bob", json!(bob))];
    let mut options = format!("--bob-channels {CHANNELS}");
    if all.events {
        let (optics, eve) = all.link(None)?;
        let pattern = Pattern::new(args.sync_pulses).map_err(Failure::usage)?;
        qdistill_core::timing::Pulsed::new(args.pulse_rate, pattern, None)
            .map_err(Failure::usage)?;
        let pulses = all.pulses(&optics)?;
        let is_laser = optics.source != Source::Qubit;
        create_folder(folder)?;
        let mut alices = BufWriter::new(File::create(&alice).map_err(cannot_write)?);
        let mut bobs = Writer::new(&bob, args.qcrypto).map_err(cannot_write)?;
        let mut simulation = Simulation::new(optics.clone(), eve, seed);
        writeln!(alices, "index,bit,basis{}", if is_laser { ",intensity" } else { "" })
            .map_err(cannot_write)?;
        let source = (args.pulse_rate, pattern, args.sync_divider);
        let written =
            tags::pulsed(&mut simulation, source, taggers[1], pulses, seed, |pulses, tags| {
                for pulse in pulses {
                    write!(
                        alices,
                        "{},{},{}",
                        pulse.index,
                        u8::from(pulse.bit),
                        pulse.basis.name()
                    )?;
                    if is_laser {
                        writeln!(alices, ",{}", pulse.intensity)
                    } else {
                        writeln!(alices)
                    }?;
                }
                bobs.write(&tags)
            });
        written
            .and_then(|()| alices.flush())
            .and_then(|()| bobs.file.flush())
            .map_err(cannot_write)?;
        let sync = if args.sync_divider > 0 { ",5=sync" } else { "" };
        options += &format!(
            "{sync} --pulse-rate {:e} --sync-pulses {} {}",
            args.pulse_rate,
            args.sync_pulses,
            super::files::distill_options(&optics)
        );
        findings.push(("detections", simulation.truth().detections.into()));
    } else {
        if all.eve.is_some() || all.eve_share.is_some() || all.bits.is_some() {
            return Err(Failure::usage(
                "entangled pairs take --seconds and --qber, and no --bits or --eve",
            ));
        }
        create_folder(folder)?;
        let mut writers = [
            Writer::new(&alice, args.qcrypto).map_err(cannot_write)?,
            Writer::new(&bob, args.qcrypto).map_err(cannot_write)?,
        ];
        let source = Entangled {
            pairs: args.pair_rate.abs(),
            singles: args.single_rate.abs(),
            error_rate: all.qber.unwrap_or(0.02),
        };
        let pairs = source.run(taggers, args.seconds, seed, |sides| {
            writers.iter_mut().zip(sides).try_for_each(|(writer, tags)| writer.write(&tags))
        });
        findings.push(("pairs", pairs.map_err(cannot_write)?.into()));
        writers.iter_mut().try_for_each(|writer| writer.file.flush()).map_err(cannot_write)?;
        options = format!("--alice-channels {CHANNELS} {options} --estimate whole");
    }
    findings.extend([
        ("seed", seed.into()),
        ("distill_with", format!("{options} --dead-time-ns {}", args.dead_time_ns).into()),
    ]);
    output.print_findings(&findings)
}

impl Args {
    /// The clock that is behind starts at 0.
    fn taggers(&self) -> Result<[Tagger; 2], Failure> {
        let tagger = |delays: &[f64], offset: f64| {
            let delays = <[f64; 4]>::try_from(if delays.is_empty() { &[0.0; 4] } else { delays });
            let delays = delays.map_err(|_| {
                Failure::usage("the delays are four numbers, for Z0, Z1, X0 and X1")
            })?;
            let [jitter, dead_time, offset] =
                [self.jitter_ns, self.dead_time_ns, offset.max(0.0)].map(|ns| ns * 1e-9);
            Ok::<_, Failure>(Tagger {
                jitter,
                dead_time,
                delays: delays.map(|ns| ns * 1e-9),
                offset,
                ..Tagger::default()
            })
        };
        let bobs = Tagger {
            drift: self.drift_ppm * 1e-6,
            ramp: self.ramp * 1e-9,
            ..tagger(&self.bob_delays_ns, self.offset_ns)?
        };
        Ok([tagger(&self.alice_delays_ns, -self.offset_ns)?, bobs])
    }
}

impl Writer {
    fn new(path: &Path, is_binary: bool) -> io::Result<Self> {
        let mut file = BufWriter::with_capacity(1 << 16, File::create(path)?);
        file.write_all(if is_binary { b"" } else { b"time_ps,channel\n" })?;
        Ok(Self { file, is_binary })
    }

    fn write(&mut self, tags: &[Tag]) -> io::Result<()> {
        tags.iter().try_for_each(|&Tag { time, channel }| match self.is_binary {
            true if channel > 4 => Err(io::Error::other("qcrypto's form has only four channels")),
            true => self.file.write_all(
                &(((i128::from(time) * 32 / 125) as u64) << 10 | 1 << (channel - 1)).to_le_bytes(),
            ),
            false => writeln!(self.file, "{time},{channel}"),
        })
    }
}

fn up_to(most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|value: &f64| value.abs() <= most)
            .ok_or_else(|| format!("it must be a number of at most {most:e}"))
    }
}
