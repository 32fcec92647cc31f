//! The setup file, which `docs/reference/setup.md` describes.
//!
//! A reader opens a [`SetupFile`], lets it give way to what its own user gave, takes the entries that it
//! knows, and finishes. That reports every fault at once, or names the keys that were not used.

mod entry;
mod file;
mod keys;
mod restating;

pub use entry::{Entry, text_of};
pub use file::{Given, SetupFile, SetupFileError};
pub use keys::known_keys;
