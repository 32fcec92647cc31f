//! One `[[link]]` table.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;

use super::{Preparation, check_address, in_range, value};
use crate::NodeError;
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::events::BatchKind;
use qdistill_core::protocol::settings::{SettingType, Value};
use qdistill_core::protocol::{Declared, Estimate, Role, Settings, SettingsError};
use qdistill_core::reconcile::Reconciler;
use qdistill_core::timing::{Channels, Detectors, Pulsed};
use qdistill_formats::Reading;
use qdistill_formats::tags::TagReading;
use qdistill_link::{
    CommonPolicy, DistilledPolicy, HopPolicy, Policy, SourcePolicy, check_application_id,
};

/// Declares [`LinkConfig`], with a key for each of the protocol's settings beside the daemon's own keys.
macro_rules! link_config {
    ($($section:ident {$(
        $(#[$help:meta])+ $name:ident: $type:ty $(= $default:expr)?, $placeholder:literal, $topic:ident
        $(, wire $wire:expr, shown $shown:expr)?;
    )*})*) => {
        #[derive(Debug, Clone, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct LinkConfig {
            pub name: String,
            pub role: Role,
            /// Where Alice listens, and Bob dials.
            pub peer: String,
            /// The common name of the peer's certificate.
            pub peer_name: String,
            pub peer_ca: PathBuf,
            pub peer_crl: Option<PathBuf>,
            /// The first is the default.
            pub peer_applications: Vec<String>,
            pub auth_key: PathBuf,
            $($($name: Option<<$type as SettingType>::Written>,)*)*
            #[serde(default)]
            invert_bob: bool,
            invert_basis: Option<String>,
            /// For time tags.
            channels: Option<String>,
            #[serde(default)]
            delays_ns: Vec<f64>,
            dead_time_ns: Option<f64>,
            time_step_ps: Option<f64>,
            pulse_rate: Option<f64>,
            batch_pulses: Option<u64>,
            /// A folder into which the device drops files, and how to read them.
            pub watch: Option<PathBuf>,
            watch_format: Option<String>,
            watch_columns: Option<String>,
            watch_basis_labels: Option<String>,
            watch_time_unit: Option<String>,
            #[serde(default = "value::<1_000_000>")]
            block_bits: u64,
            #[serde(default = "value::<{ 1 << 31 }>")]
            max_queued_bits: u64,
            max_queued_bytes: Option<u64>,
            #[serde(default)]
            queue_in_memory: bool,
            #[serde(default = "value::<{ 1 << 30 }>")]
            max_flight_bytes: u64,
            #[serde(default = "value::<{ 1 << 33 }>")]
            pub max_stored_bits: u64,
            #[serde(default = "value::<1_000_000>")]
            max_uncollected_keys: u64,
            #[serde(default = "value::<86_400>")]
            pub(crate) expiry_seconds: u64,
            #[serde(default = "value::<60>")]
            peer_timeout_seconds: u64,
            /// For a relayed link: each route's relays, from Alice's end.
            pub(super) routes: Option<Vec<Vec<String>>>,
            pub(super) fill_bits: Option<u64>,
            pub(super) parcel_bytes: Option<u64>,
            pub(super) reserve_bits: Option<u64>,
        }

        impl LinkConfig {
            /// The protocol's settings that the table gives, by their keys.
            fn given_settings(&self) -> Vec<(&'static str, Value)> {
                let all = [$($((stringify!($name), self.$name.clone().map(Value::from)),)*)*];
                all.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
            }
        }
    };
}

qdistill_core::with_settings!(link_config);

/// What a watched folder's files hold.
#[derive(Clone)]
pub enum Watched {
    Batches(Reading),
    Tags(TagReading),
}

impl LinkConfig {
    pub(super) fn policy(&self, node: &str, hop: HopPolicy) -> Result<Policy, NodeError> {
        let common = CommonPolicy {
            name: self.name.clone(),
            role: self.role,
            node: node.into(),
            peer: self.peer_name.clone(),
            max_stored_bits: self.max_stored_bits,
            max_uncollected_keys: self.max_uncollected_keys,
            expiry_ms: self.expiry_seconds * 1000,
            peer_timeout_ms: self.peer_timeout_seconds * 1000,
            hop,
        };
        if let Some(relayed) = self.relayed_policy() {
            return Ok(Policy { common, source: SourcePolicy::Relayed(relayed) });
        }
        let distilled = DistilledPolicy {
            settings: self.settings().map_err(NodeError::Config)?,
            reconciler: self.reconciler().map_err(NodeError::Config)?,
            insists_on_sample: self.estimate.as_deref() == Some(Estimate::Sample.name()),
            advantage_distillation: self.b_step,
            guard_ps: self.preparation().map_err(NodeError::Config)?.guard_ps(),
            cores: qdistill_core::cores::count(),
            block_bits: self.block_bits as usize,
            max_queued_bits: self.max_queued_bits,
            max_queued_bytes: self.max_queued_bytes(),
            queue_in_memory: self.queue_in_memory,
            max_flight_bytes: self.max_flight_bytes,
        };
        Ok(Policy { common, source: SourcePolicy::Distilled(distilled.into()) })
    }

    pub(super) fn is_strict(&self) -> bool {
        self.strict == Some(true)
    }

    pub fn is_relayed(&self) -> bool {
        self.routes.is_some()
    }

    /// Unless it is set, it grows with a `max_queued_bits` that was raised.
    fn max_queued_bytes(&self) -> u64 {
        self.max_queued_bytes.unwrap_or((self.max_queued_bits / 2).max(1 << 30))
    }

    /// `None` is `auto`.
    fn reconciler(&self) -> Result<Option<Reconciler>, String> {
        let fixed = self.reconciler.as_deref().filter(|name| *name != "auto");
        fixed.map(str::parse).transpose().map_err(|error| format!("{error}, auto"))
    }

    /// Points Bob at another address.
    pub fn redirect(&mut self, address: &str) -> Result<(), NodeError> {
        check_address("--peer", address).map_err(|error| NodeError::Config(error.to_string()))?;
        self.peer = address.into();
        Ok(())
    }

    /// How the files in the watched folder are read. With a channel map they hold time tags.
    pub fn watched(&self) -> Result<Watched, String> {
        let format = &self.watch_format;
        let columns = &self.watch_columns;
        if self.channels.is_some() {
            let format = parsed("watch_format", format)?;
            let columns = parsed("watch_columns", columns)?;
            let unit = parsed("watch_time_unit", &self.watch_time_unit)?;
            return Ok(Watched::Tags(TagReading {
                format,
                unit,
                columns,
                mapped: self.mapped_channels()?,
                ..TagReading::default()
            }));
        }
        Ok(Watched::Batches(Reading {
            format: parsed("watch_format", format)?,
            columns: columns
                .as_deref()
                .map(str::parse)
                .transpose()
                .map_err(|error: qdistill_formats::ColumnMapError| error.to_string())?,
            basis_labels: parsed("watch_basis_labels", &self.watch_basis_labels)?,
            side: self.settings()?.side(self.role),
        }))
    }

    /// The channels that its map names, which a reader of time tags must know.
    pub fn mapped_channels(&self) -> Result<Vec<i16>, String> {
        let channels: Option<Channels> = parsed("channels", &self.channels)?;
        Ok(channels.iter().flat_map(Channels::numbers).collect())
    }

    fn has_channels(&self) -> bool {
        self.channels.is_some()
    }

    /// A sentence if its own settings already show that no rule will cover its time tags.
    pub(super) fn warning_of_no_rule(&self) -> Option<String> {
        let settings =
            self.settings().ok().filter(|_| self.has_channels() && !self.is_relayed())?;
        let missing = [
            ("estimate = \"whole\"", settings.is_whole()),
            ("passive_splitter", self.passive_splitter.is_some()),
            ("dead_time_ns", self.dead_time_ns.is_some_and(|time| time > 0.0)),
        ];
        let (setting, _) = missing.into_iter().find(|(_, is_set)| !is_set)?;
        let outcome = if settings.strict {
            "with strict they give no key"
        } else {
            "their key is not-established"
        };
        Some(format!(
            "link {:?}: no rule covers time tags without {setting}, so {outcome}",
            self.name
        ))
    }

    pub fn preparation(&self) -> Result<Preparation, String> {
        let settings = self.settings()?;
        let pattern = settings.sync_pattern;
        let pulsed = match (self.role, pattern, self.pulse_rate, self.batch_pulses) {
            (Role::Bob, Some(pattern), Some(hertz), Some(pulses)) => Some((Pulsed::new(hertz, pattern, settings.window).map_err(|error| error.to_string())?, pulses)),
            (Role::Alice, Some(_), ..) | (_, None, None, None) => None,
            _ => return Err("a pulsed source's time tags need sync_pulses on both nodes, and on Bob's also pulse_rate and batch_pulses".into()),
        };
        let channels = parsed("channels", &self.channels)?;
        let detectors = Detectors::new(&self.delays_ns, self.dead_time_ns, self.time_step_ps)
            .map_err(|error| error.to_string())?;
        Ok(Preparation {
            role: self.role,
            settings,
            invert_bob: self.invert_bob,
            invert_basis: parsed("invert_basis", &self.invert_basis)?,
            channels,
            detectors,
            pattern,
            pulsed,
        })
    }

    pub fn settings(&self) -> Result<Settings, String> {
        // Here the source has no default, because the wrong one makes an unsafe key without a sign.
        if self.source.is_none() && !self.is_relayed() {
            return Err("missing field `source`: it must be \"qubit\" or \"decoy\"".into());
        }
        self.resolve(self.reconciler()?).map_err(|error| error.to_string())
    }

    /// The `reconciler` is read apart from the other settings, since a daemon also takes `auto`.
    fn resolve(&self, reconciler: Option<Reconciler>) -> Result<Settings, SettingsError> {
        let mut declared = Declared { reconciler, ..Declared::default() };
        for (key, value) in self.given_settings() {
            if key != "reconciler" {
                declared.set(key, value)?;
            }
        }
        let settings = declared.resolve()?.checked()?;
        // A daemon may be given events at any time, and has no default share for them.
        Settings { b_step: false, ..settings.clone() }.check_block(BatchKind::Events, 0)?;
        Ok(settings)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        // The name becomes a folder's.
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if !(1..=64).contains(&self.name.len()) || !self.name.chars().all(plain) {
            return Err("name must be 1 to 64 letters, digits, hyphens or underscores".into());
        }
        check_address("peer", &self.peer)?;
        if self.peer_applications.is_empty() {
            return Err("peer_applications must name at least one application".into());
        }
        (self.peer_applications.iter().try_for_each(|id| check_application_id(id)))
            .map_err(|fault| format!("peer_applications: {fault}"))?;
        if (self.invert_bob || self.invert_basis.is_some()) && self.role == Role::Alice {
            return Err(
                "invert_bob belongs in Bob's configuration, and so does invert_basis".into()
            );
        }
        in_range("block_bits", self.block_bits, 1..=MAX_BLOCK_BITS as u64)?;
        in_range("max_queued_bits", self.max_queued_bits, self.block_bits..=1 << 44)?;
        in_range("max_queued_bytes", self.max_queued_bytes(), 1 << 16..=1 << 44)?;
        in_range("max_flight_bytes", self.max_flight_bytes, 1..=1 << 44)?;
        in_range("max_stored_bits", self.max_stored_bits, 1..=1 << 44)?;
        in_range("max_uncollected_keys", self.max_uncollected_keys, 1..=1 << 40)?;
        in_range("expiry_seconds", self.expiry_seconds, 1..=1 << 32)?;
        in_range("peer_timeout_seconds", self.peer_timeout_seconds, 1..=86_400)?;
        if self.watch.is_none() && (self.watch_format.is_some() || self.watch_columns.is_some()) {
            return Err("watch_format and watch_columns need a folder in watch".into());
        }
        self.preparation()?;
        self.watched().map(drop)
    }
}

fn parsed<T: FromStr<Err: Display>>(
    key: &str,
    value: &Option<String>,
) -> Result<Option<T>, String> {
    value.as_deref().map(str::parse).transpose().map_err(|error| format!("{key}: {error}"))
}
