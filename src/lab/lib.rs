//! Tools for the laboratory and for study. They predict, simulate and describe a link, and make no key.

pub mod plan;
pub mod theory;
