//! The parts of a block's [`Report`](crate::Report).

pub use qdistill_core::proto::{
    Account, Clocks, DecoyCounts, EpsTerm, Finding, Imperfection, LeftOut, Tally, WholeCounts,
};
