//! A setup file, as options and as the description of two inputs.

use std::error::Error as AnyError;
use std::path::Path;

use super::{Error, Input, Options};
use qdistill_core::protocol::settings::{Kind, Setting, Value};
use qdistill_core::timing;
use qdistill_formats::Reading;
use qdistill_formats::tags::TagReading;
use qdistill_setup::{Entry, Given, SetupFile};

/// A setup file, as `qdistill distill --setup` reads it. To override a key, call the method of that
/// name on the options or on an input.
///
/// ```no_run
/// # mod qdistill { pub use qdistill_local::distill::*; }
/// use qdistill::{Input, Setup};
///
/// let setup = Setup::read("setup.toml")?;
/// let [alice, bob] = setup.describe(Input::file("alice.csv"), Input::file("bob.ptu"));
/// let distilled = qdistill::distill(alice, bob, &setup.options().strict())?;
/// # Ok::<(), qdistill::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Setup {
    options: Options,
    /// The entries that say how the inputs are read. Their values have been checked.
    of_inputs: Vec<Entry>,
    unused: Vec<String>,
}

impl Setup {
    /// Reads a setup file. The error names every key that is unknown or has a malformed value, with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let mut file = SetupFile::read(path.as_ref(), &[]).map_err(Error::input)?;
        file.set_aside_idle_dark_counts(&Given::new());
        let mut options = Options::new();
        let mut of_inputs = Vec::new();
        let mut trial = ["alice", "bob"].map(Input::file);
        file.offer(|entry| {
            if describe(&mut trial, entry)? {
                of_inputs.push(entry.clone());
                return Ok(true);
            }
            choose(&mut options, entry)
        });
        file.finish("distill").map_err(Error::input)?;
        Ok(Self { options, of_inputs, unused: file.unused_keys() })
    }

    /// The source, the devices' flaws and the protocol's choices.
    pub fn options(&self) -> Options {
        self.options.clone()
    }

    /// Tells Alice's input and Bob's how they are read, and of their detectors.
    pub fn describe(&self, alice: Input, bob: Input) -> [Input; 2] {
        let mut inputs = [alice, bob];
        for entry in &self.of_inputs {
            describe(&mut inputs, entry)
                .expect("the same entry was accepted when the file was read");
        }
        inputs
    }

    /// The keys that went into neither the options nor the inputs, such as those for `plan`.
    pub fn unused(&self) -> &[String] {
        &self.unused
    }
}

/// Takes an entry into the options, and says whether it is one of theirs.
fn choose(options: &mut Options, entry: &Entry) -> Result<bool, Box<dyn AnyError>> {
    match &entry.key[..] {
        "invert_bob" => options.invert_bob = entry.value(Kind::Boolean)? == Value::Boolean(true),
        "invert_basis" => options.invert_basis = Some(entry.text.parse()?),
        "test_bits" => options.test_bits = Some(entry.text.parse()?),
        key => {
            let Some(setting) = Setting::named(key) else { return Ok(false) };
            options.declared.set(key, entry.value(setting.kind)?)?;
        }
    }
    Ok(true)
}

/// Takes an entry into the inputs, and says whether it is one of theirs.
fn describe(inputs: &mut [Input; 2], entry: &Entry) -> Result<bool, Box<dyn AnyError>> {
    let text = &entry.text[..];
    let (sides, key) = match entry.key.split_once('_') {
        Some(("alice", key)) => (&mut inputs[..1], key),
        Some(("bob", key)) => (&mut inputs[1..], key),
        _ => (&mut inputs[..], &entry.key[..]),
    };
    for input in sides {
        let Reading { format, columns, basis_labels, .. } = &mut input.reading;
        let TagReading { format: tag_format, columns: tag_columns, unit, reference_period, .. } =
            &mut input.tag_reading;
        match key {
            "format" => *format = Some(text.parse()?),
            "columns" => *columns = Some(text.parse()?),
            "basis_labels" => *basis_labels = Some(text.parse()?),
            "tag_format" => *tag_format = Some(text.parse()?),
            "tag_columns" => *tag_columns = Some(text.parse()?),
            "time_unit" => *unit = Some(text.parse()?),
            "reference_period_ns" => {
                let period =
                    timing::picoseconds("reference_period_ns", text.parse()?, 0.001..=1e12);
                *reference_period = Some(period?);
            }
            "channels" => input.channels = Some(text.parse()?),
            "delays_ns" => {
                let delays = text.split(',').map(|delay| delay.trim().parse());
                input.delays_ns = delays.collect::<Result<_, _>>()?;
            }
            "dead_time_ns" => input.dead_time_ns = Some(text.parse()?),
            "time_step_ps" => input.time_step_ps = Some(text.parse()?),
            _ => return Ok(false),
        }
    }
    Ok(true)
}
