#![cfg_attr(fuzzing, allow(unused, reason = "only the script is run"))]

mod batches;
mod crash;
mod custody;
mod forgery;
mod pace;
mod pair;
mod restore;
pub(crate) mod script;
mod workload;

use pair::Pair;

use super::*;
use crate::protocol::Role::{Alice, Bob};
