//! The counts and terms of parameter estimation after error correction, as the report has them.

use super::Whole;
use crate::length::whole::{ByIntensity, Flaw, pooled};
use crate::proto::BlockReport;
use crate::proto::{Imperfection, WholeCounts};
use crate::protocol::counts::BlockCounts;
use crate::protocol::scheme::uncounted_decoy;

pub(super) fn describe(scheme: &Whole, counts: &BlockCounts, report: &mut BlockReport) {
    let settings = &scheme.settings;
    let counts = scheme.expected_counts(counts);
    let listed = |list: ByIntensity| list[..scheme.intensity_count()].to_vec();
    let imperfection = |flaw: Flaw, cost_bits| Imperfection { name: flaw.name().into(), cost_bits };

    let rule =
        settings.rule().map_or("", |rule| rule.name(scheme.kind.has_events(), settings.b_step));
    let mut whole = WholeCounts {
        rule: rule.into(),
        x_share: scheme.x_share().map_or(Vec::new(), |share| share.ends().into()),
        cross_clicks: settings.devices.passive.map_or(Vec::new(), |_| counts.cross_clicks.into()),
        imperfections: settings.devices.flaws().map(|flaw| imperfection(flaw, 0)).collect(),
        hindsight_bits: counts.hindsight_bits,
        dropped_pairs: counts.dropped_pairs,
        ..WholeCounts::default()
    };
    if counts.has_bases {
        whole.x_bits = listed(counts.bits[1]);
        whole.x_errors = listed(counts.errors[1]);
    }
    if let Some(receivers) = counts.memory {
        let receivers = receivers.map(Option::unwrap_or_default);
        whole.clicks = receivers.map(|receiver| receiver.clicks).into();
        whole.isolated_clicks = receivers.map(|receiver| receiver.isolated).into();
        whole.stretches = receivers.map(|receiver| receiver.stretches).into();
    }
    if let Some(terms) = &scheme.terms {
        report.refund_bits = terms.length.refund_bits;
        whole.trusted_bits = terms.length.trusted_bits;
        whole.phase_errors = terms.length.phase_errors;
        whole.imperfections =
            terms.costs.iter().map(|&(flaw, bits)| imperfection(flaw, bits)).collect();
    }
    report.whole = Some(whole);

    report.decoy = scheme.laser.as_ref().map(|laser| {
        let mut decoy = uncounted_decoy(laser);
        decoy.key_detections = listed(pooled(counts.bits));
        decoy.key_errors = listed(pooled(counts.errors));
        if let Some(length) = scheme.terms.as_ref().map(|terms| terms.length) {
            decoy.singles_key = length.singles as f64;
            decoy.phase_error_rate =
                (length.phase_errors as f64 / length.trusted_bits as f64).min(0.5);
        }
        decoy
    });
}
