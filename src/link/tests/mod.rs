mod batches;
mod crash;
mod custody;
mod forgery;
mod pair;
mod restore;
mod workload;

use pair::Pair;

use super::*;
use crate::protocol::Role::{Alice, Bob};
