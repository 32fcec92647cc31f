//! Writing a simulation to files as it runs, so that a recording may be larger than memory.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

use super::experiment::{Apparatus, Experiment, PulsedLink};
use super::{Counts, Error, Request, Summary};
use qdistill_core::timing::TimeTag;
use qdistill_sim::tags::{PairSource, PulsedSource, Tagger};
use qdistill_sim::{Pulse, write_tables};

/// How events and time tags are written. Sifted bits are always packed, in `alice.bin` and `bob.bin`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// Tables, in `alice.csv` and `bob.csv`.
    #[default]
    Tables,
    /// Packed events, in `.events` files, or time tags in qcrypto's form, in `.ts` files. Alice's
    /// events of a pulsed source are a table all the same.
    Binary,
}

/// The files of a simulation. It serialises as the JSON of `qdistill simulate`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Written {
    /// Alice's file.
    pub alice: PathBuf,
    /// Bob's file.
    pub bob: PathBuf,
    /// The table of what Eve measured, which is written beside tables of events.
    pub eve: Option<PathBuf>,
    /// What happened on the link.
    pub summary: Summary,
}

/// Simulates a link into `folder`, which is made if it is missing. Earlier files are overwritten.
pub fn write(request: &Request, folder: &Path, encoding: Encoding) -> Result<Written, Error> {
    let Experiment { seed, apparatus, declaration, notes } = Experiment::new(request)?;
    qdistill_os::create_private_dir(folder)
        .map_err(|cause| Error::CannotCreate(folder.into(), cause))?;
    let [alices_extension, bobs_extension] = match (&apparatus, encoding) {
        (Apparatus::SiftedBits(_), _) => ["bin", "bin"],
        (_, Encoding::Tables) => ["csv", "csv"],
        (Apparatus::Events(_), Encoding::Binary) => ["events", "events"],
        (Apparatus::PulsedTags { .. }, Encoding::Binary) => ["csv", "ts"],
        (Apparatus::EntangledTags { .. }, Encoding::Binary) => ["ts", "ts"],
    };
    let alice = folder.join("alice").with_extension(alices_extension);
    let bob = folder.join("bob").with_extension(bobs_extension);
    let files = Files { paths: [&alice, &bob], encoding, seed };
    let mut eve = None;
    let counts = match apparatus {
        Apparatus::SiftedBits(sifting) => {
            let sides = sifting.transmit(seed).ok_or(Error::JamNeedsBatches)?;
            for (path, bits) in files.paths.into_iter().zip(&sides) {
                fs::write(path, bits.to_packed()).map_err(Error::cannot_write(path))?;
            }
            Counts::of_sifted_bits(&sides)
        }
        Apparatus::Events(link) if encoding == Encoding::Binary => files.packed_events(&link)?,
        Apparatus::Events(link) => {
            let mut simulation = link.start(seed);
            let pulses = (0..link.pulses).map(|_| simulation.pulse());
            write_tables(folder, pulses, link.is_laser(), link.eve.is_some())
                .map_err(Error::cannot_write(folder))?;
            eve = link.eve.map(|_| folder.join("eve.csv"));
            link.counts(simulation.truth())
        }
        Apparatus::PulsedTags { link, source, tagger } => {
            files.pulsed_tags(&link, source, tagger).map_err(Error::cannot_write(folder))?
        }
        Apparatus::EntangledTags { source, taggers, seconds } => {
            files.entangled_tags(source, taggers, seconds).map_err(Error::cannot_write(folder))?
        }
    };
    Ok(Written {
        alice,
        bob,
        eve,
        summary: Summary { seed, counts, distill_with: declaration, notes },
    })
}

impl Serialize for Written {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Document<'a> {
            alice: String,
            bob: String,
            /// Only events have this field, which is then null if there is no table.
            #[serde(skip_serializing_if = "Option::is_none")]
            eve: Option<Option<String>>,
            #[serde(flatten)]
            summary: &'a Summary,
        }
        let text = |path: &PathBuf| path.display().to_string();
        let has_events = matches!(self.summary.counts, Counts::Events { .. });
        let document = Document {
            alice: text(&self.alice),
            bob: text(&self.bob),
            eve: has_events.then(|| self.eve.as_ref().map(text)),
            summary: &self.summary,
        };
        document.serialize(serializer)
    }
}

/// Alice's and Bob's files, before they are written.
struct Files<'a> {
    paths: [&'a Path; 2],
    encoding: Encoding,
    seed: u64,
}

impl Files<'_> {
    fn packed_events(&self, link: &PulsedLink) -> Result<Counts, Error> {
        let mut simulation = link.start(self.seed);
        let sides = simulation.batch(link.pulses).map_err(Error::too_large)?;
        for (path, events) in self.paths.into_iter().zip(sides) {
            File::create(path)
                .and_then(|file| qdistill_formats::write_events(&events, file))
                .map_err(Error::cannot_write(path))?;
        }
        Ok(link.counts(simulation.truth()))
    }

    fn pulsed_tags(
        &self,
        link: &PulsedLink,
        source: PulsedSource,
        tagger: Tagger,
    ) -> io::Result<Counts> {
        let is_laser = link.is_laser();
        let mut alices = BufWriter::new(File::create(self.paths[0])?);
        let mut bobs = TagFile::create(self.paths[1], self.encoding)?;
        writeln!(alices, "index,bit,basis{}", if is_laser { ",intensity" } else { "" })?;
        let mut simulation = link.start(self.seed);
        source.run(&mut simulation, tagger, link.pulses, self.seed, |pulses, tags| {
            pulses.iter().try_for_each(|pulse| write_pulse(&mut alices, pulse, is_laser))?;
            bobs.write(&tags)
        })?;
        alices.flush()?;
        bobs.file.flush()?;
        Ok(Counts::PulsedTags { detections: simulation.truth().detections })
    }

    fn entangled_tags(
        &self,
        source: PairSource,
        taggers: [Tagger; 2],
        seconds: f64,
    ) -> io::Result<Counts> {
        let mut alices = TagFile::create(self.paths[0], self.encoding)?;
        let mut bobs = TagFile::create(self.paths[1], self.encoding)?;
        let pairs = source.run(taggers, seconds, self.seed, |[hers, his]| {
            alices.write(&hers)?;
            bobs.write(&his)
        })?;
        alices.file.flush()?;
        bobs.file.flush()?;
        Ok(Counts::EntangledTags { pairs })
    }
}

fn write_pulse(table: &mut impl Write, pulse: &Pulse, is_laser: bool) -> io::Result<()> {
    write!(table, "{},{},{}", pulse.index, u8::from(pulse.bit), pulse.basis.name())?;
    if is_laser { writeln!(table, ",{}", pulse.intensity) } else { writeln!(table) }
}

/// A file of time tags that is being written.
struct TagFile {
    file: BufWriter<File>,
    encoding: Encoding,
}

impl TagFile {
    fn create(path: &Path, encoding: Encoding) -> io::Result<Self> {
        let mut file = BufWriter::with_capacity(1 << 16, File::create(path)?);
        if encoding == Encoding::Tables {
            writeln!(file, "time_ps,channel")?;
        }
        Ok(Self { file, encoding })
    }

    fn write(&mut self, tags: &[TimeTag]) -> io::Result<()> {
        tags.iter().try_for_each(|&TimeTag { time, channel }| match self.encoding {
            Encoding::Tables => writeln!(self.file, "{time},{channel}"),
            Encoding::Binary if channel > 4 => {
                Err(io::Error::other("qcrypto's form has only four channels"))
            }
            Encoding::Binary => {
                // qcrypto counts in 1/256 ns, above a mask of the detectors that clicked.
                let ticks = (i128::from(time) * 32 / 125) as u64;
                self.file.write_all(&(ticks << 10 | 1 << (channel - 1)).to_le_bytes())
            }
        })
    }
}
