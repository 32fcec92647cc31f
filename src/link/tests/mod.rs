#![cfg_attr(fuzzing, allow(unused, reason = "only the script is run"))]

mod batches;
#[cfg(test)]
mod chain;
mod condition;
mod crash;
mod custody;
mod devices;
mod field;
mod forgery;
mod greeting;
mod labels;
mod line;
#[cfg(test)]
mod nonces;
mod operator;
mod pace;
mod pair;
mod parts;
mod restore;
pub(crate) mod script;
mod shares;
mod whole;
mod wire;
mod workload;

use std::collections::BTreeMap;

use pair::Pair;

use super::*;
use crate::protocol::Role::{Alice, Bob};
use crate::protocol::{Estimate, Settings};
use crate::reconcile::Reconciler;
