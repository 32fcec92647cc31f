//! What the two sides' bases, which are public, say against the conditions of `whole`.

use std::f64::consts::LN_2;

use crate::bits::Bits;
use crate::length::divergence;
use crate::protocol::{Abort, Reason, Settings, Source};
use crate::secrecy::{Code, Finding};

/// By Chernoff's bound, a count has this much evidence against its mean with probability 2^-73.
const BEYOND_DOUBT: f64 = 73.0 * LN_2;

/// Flawed receivers move the bases' shares among the detections a little. Only less than this part counts.
const SHORT_OF_FAIR: f64 = 0.8;

const SIFTED: &str = "The bases match far more often than independent ones do, so the events were \
    sifted before.";

/// May give a warning. `differing` is the number of detections whose bases differ. For paired time tags,
/// the table of both sides' bases tells more.
pub(in crate::protocol) fn check(
    settings: &Settings,
    [alices, bobs]: [&Bits; 2],
    differing: usize,
    are_paired_tags: bool,
) -> Result<Option<Finding>, Abort> {
    if !settings.is_whole() {
        return Ok(None);
    }
    let all = alices.len();
    let [a, b] = [alices, bobs].map(|bases| bases.count_ones() as f64 / all as f64);
    let is_short = |count: usize, least: f64| {
        let share = count as f64 / all as f64;
        share < least && all as f64 * divergence(share, least) > BEYOND_DOUBT
    };
    // Where Bob alone has a splitter, a fair choice of his gives Alice's own share.
    let devices = settings.devices;
    let has_one =
        devices.passive.is_some() && devices.receivers(settings.source != Source::Qubit) == 1;
    if let Some(share) = devices.share.filter(|_| has_one) {
        let [low, high] = share.ends();
        let in_x = alices.count_ones();
        if is_short(in_x, SHORT_OF_FAIR * low) || is_short(all - in_x, SHORT_OF_FAIR * (1.0 - high))
        {
            return Err(Reason::SourceHealth.because(format!(
                "Alice picks basis X for a share of {a:.3}, but x_share is {share}. With a passive \
                 receiver it must cover that too, since dark counts ignore the splitter."
            )));
        }
    }
    match !are_paired_tags && is_short(differing, (a * (1.0 - b) + b * (1.0 - a)) / 2.0) {
        false => Ok(None),
        true if settings.is_at_one_site => Ok(Some(Code::SiftedBefore.because(format!(
            "{SIFTED} Unless that was done in private, or only after the last detection, eps_sec is \
             not established."
        )))),
        true => Err(Reason::SourceHealth.because(format!(
            "{SIFTED} Have Bob list every detection. If the devices must sift, they may send sifted \
             bits instead, from a qubit source."
        ))),
    }
}
