//! The parts of a block's [`Report`](crate::Report).

pub use crate::proto::{Clocks, DecoyCounts, Imperfection, WholeCounts};
