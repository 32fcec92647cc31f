//! Telling the user why P6 leaves no key. Nothing here decides a length.

mod causes;
mod sample;
mod whole;

pub use causes::{INVERTED, slip};
pub(super) use sample::explain;
pub(super) use whole::explain as explain_whole;
