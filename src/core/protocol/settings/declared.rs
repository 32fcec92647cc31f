//! The settings as a user gives them, and how they become [`Settings`].

use super::kind::Kind;
use super::value::{SettingType, Value};
use super::{DEFAULT_EPS_COR, Estimate, Settings, SettingsError, Source};
use crate::events::Basis;
use crate::hash::Family;
use crate::length::DEFAULT_EPS_SEC;
use crate::length::whole::{Devices, Passive};
use crate::reconcile::Reconciler;
use crate::timing::{self, Pattern};

/// The description of one setting, from which a front end builds its flag or keyword.
#[derive(Debug)]
pub struct Setting {
    /// Its configuration key and Python keyword. Its flag has hyphens for the underscores.
    pub name: &'static str,
    /// The form of its value.
    pub kind: Kind,
    /// What it is about, by which a command picks the settings that it takes.
    pub topic: Topic,
    /// What stands for its value in a command's help. It is empty for a flag that takes no value.
    pub placeholder: &'static str,
    help: &'static str,
    default: fn() -> Option<String>,
}

/// What a setting is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    /// The light source.
    Source,
    /// A choice within the protocol.
    Protocol,
    /// Parameter estimation, and what the operator vouches for about the devices.
    Estimation,
    /// Receivers that give time tags.
    TimeTags,
}

/// The type of a setting once its default has been applied.
macro_rules! complete_type {
    ($type:ty) => { Option<$type> };
    ($type:ty, $default:expr) => { $type };
}

macro_rules! declare {
    ($($section:ident {$(
        $(#[doc = $help:literal])+
        $name:ident: $type:ty $(= $default:expr)?, $placeholder:literal, $topic:ident
        $(, wire $wire:expr, shown $shown:expr)?;
    )*})*) => {
        /// The settings that a user has given. One that is `None` has its default.
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct Declared {
            $($($(#[doc = $help])+ pub $name: Option<$type>,)*)*
        }

        /// The same settings, with the defaults applied.
        struct Complete {
            $($($name: complete_type!($type $(, $default)?),)*)*
        }

        impl Setting {
            /// Every setting, in the order of the table.
            pub const ALL: &[Self] = &[$($(Self {
                name: stringify!($name),
                kind: <$type>::KIND,
                topic: Topic::$topic,
                placeholder: $placeholder,
                help: concat!($($help),+),
                default: || None $(.or(<$type>::show(&$default)))?,
            },)*)*];
        }

        impl Declared {
            /// Gives the setting called `name` a value.
            pub fn set(&mut self, name: &str, value: Value) -> Result<(), SettingsError> {
                match name {
                    $($(stringify!($name) => {
                        self.$name = Some(<$type>::read(stringify!($name), value)?);
                    })*)*
                    _ => return Err(SettingsError::UnknownSetting(name.into())),
                }
                Ok(())
            }

            fn complete(self) -> Complete {
                Complete { $($($name: self.$name $(.unwrap_or($default))?,)*)* }
            }
        }
    };
}

crate::with_settings!(declare);

impl Setting {
    /// What it means, in one line that ends with its default if it has one.
    pub fn help(&self) -> String {
        let help = self.help.trim_start();
        match (self.default)() {
            Some(default) => format!("{help} [default: {default}]"),
            None => help.into(),
        }
    }
}

impl Declared {
    /// Applies the defaults, and puts together the values that belong together.
    ///
    /// Whether a rule covers the result is a further question, which [`Settings::checked`] answers.
    pub fn resolve(&self) -> Result<Settings, SettingsError> {
        let mut given = self.clone();
        if given.b_step == Some(true) {
            given.reconciler.get_or_insert(Settings::B_STEP_RECONCILER);
        }
        // The pattern has no `..`, so that no setting can be left without an effect.
        let Complete {
            source,
            intensities,
            probabilities,
            key_basis,
            family,
            short_seed,
            reconciler,
            eps_sec,
            eps_cor,
            estimate,
            b_step,
            sync_pulses,
            x_share,
            intensity_tolerance,
            vacuum_tolerance,
            bit_bias,
            detector_mismatch,
            passive_splitter,
            dark_count,
            entangled,
            afterpulse,
            late_afterpulse,
            strict,
            timing_spread_ns,
            window_ns,
        } = given.complete();
        Ok(Settings {
            source: Source::new(&source, &intensities, &probabilities)?,
            estimate,
            devices: Devices {
                share: x_share,
                intensity_tolerance,
                vacuum_tolerance,
                bit_bias,
                detector_mismatch,
                passive: Passive::new(passive_splitter, dark_count)?,
                entangled,
                afterpulse,
                late_afterpulse,
            },
            b_step,
            key_basis,
            family,
            short_seed,
            reconciler,
            eps_sec,
            eps_cor,
            sync_pattern: sync_pulses.map(Pattern::new).transpose()?,
            strict,
            timing_spread: timing::spread_of(timing_spread_ns)?,
            window: timing::window_of(window_ns)?,
            names_source: self.source.is_some(),
            has_fallen_back: false,
            is_at_one_site: false,
            has_flipped_bob: false,
        })
    }
}
