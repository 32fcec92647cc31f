//! The parts of a block's [`Report`](crate::Report).

pub use crate::proto::{
    Account, Clocks, DecoyCounts, Finding, Imperfection, LeftOut, Tally, WholeCounts,
};
