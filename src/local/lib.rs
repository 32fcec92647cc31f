//! Key distillation without a daemon: both sides of a block in one process ([`distill`]), or one side
//! over a transport of the caller's own ([`party`]).

pub mod amplify;
pub mod convert;
pub mod distill;
#[warn(missing_docs)]
pub mod party;
