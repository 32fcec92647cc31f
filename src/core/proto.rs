//! The messages that are generated from `proto/`.

use std::fmt;

pub use generated::*;

#[allow(clippy::all, missing_docs)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/qdistill.v1.rs"));
}

/// Builds a message from some of its fields, and gives the others their defaults.
///
/// The messages that the library makes public are `non_exhaustive`, so that they can gain fields.
/// That forbids a struct expression in the other crates of the workspace, and this stands in for
/// one.
#[macro_export]
macro_rules! message {
    ($($kind:ident)::+ { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        let mut built = $($kind)::+::default();
        $(built.$field = $crate::message!(@value $field $($value)?);)*
        built
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("key_id", &self.key_id).finish_non_exhaustive()
    }
}

impl fmt::Debug for SubmitRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubmitRequest").field("header", &self.header).finish_non_exhaustive()
    }
}
