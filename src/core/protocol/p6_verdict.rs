//! The end of P6: both sides come to one verdict on the key's secrecy, and to one answer on whether there is a key.
//!
//! Bob's findings go with his verdict of P5, and both sides' with Alice's seed of P7. The tags cover both.

use super::block::Wire;
use super::party::Party;
use super::{Abort, Reason, Report, Role, device_tests};
use crate::proto;
use crate::secrecy::{Code, Secrecy};

/// The codes of the findings so far that void secrecy.
pub(super) fn codes(party: &Party) -> Vec<String> {
    let voiding = party.report.findings.iter().filter(|finding| finding.voids_secrecy);
    let mut codes: Vec<String> = voiding.map(|finding| finding.code.clone()).collect();
    codes.sort_unstable();
    codes.dedup();
    codes
}

/// Takes in the peer's [`codes`].
pub(super) fn hear(party: &mut Party, codes: &[String]) {
    let peer = party.block.role().peer();
    for name in codes {
        let code =
            Some(Code::named(name)).filter(|code| code.voids_secrecy()).unwrap_or(Code::Unknown);
        if !party.report.findings.iter().any(|known| known.code == code.name()) {
            party.report.note([code.because(heard_of(peer, code.name()))]);
        }
    }
}

/// Where both sides' reports are at hand: puts the `peers` own words in place of the `report`'s pointers to them.
pub fn explain_findings(report: &mut Report, peers: &Report, peer: Role) {
    for theirs in &peers.findings {
        let pointer = heard_of(peer, &theirs.code);
        let findings = report.findings.iter_mut().map(|finding| &mut finding.message);
        for text in findings.chain(&mut report.warnings).chain(&mut report.message) {
            *text = text.replace(&pointer, &theirs.message);
        }
    }
}

fn heard_of(peer: Role, code: &str) -> String {
    let peer = peer.title();
    format!(
        "{peer} has the finding \"{code}\", so eps_sec is not established. {peer}'s report says why."
    )
}

/// Alice: ends the block, and tells Bob so, if the findings leave no key.
pub(super) fn decide(party: &mut Party) -> Result<(), Abort> {
    device_tests::judge_with_errors(party);
    device_tests::judge_gains(party);
    let Some(refusal) = party.refusal.take().or_else(|| refusal_if_strict(party)) else {
        return Ok(());
    };
    if party.peer.has_verdict() {
        let findings = codes(party);
        let refusal = refusal.reason.name().into();
        party.block.send(Wire::Amplify(proto::Amplify { findings, refusal, ..Default::default() }));
    }
    Err(refusal)
}

/// Bob: follows Alice's decision, and holds her to `strict`.
pub(super) fn follow(party: &mut Party, amplify: &proto::Amplify) -> Result<(), Abort> {
    // An older Alice does not run this test.
    device_tests::judge_gains(party);
    hear(party, &amplify.findings);
    if amplify.refusal == Reason::SourceHealth.name() {
        return Err(Reason::SourceHealth.because(format!(
            "{} refused the block, since it shows a gross fault of the devices. The findings name it.",
            Role::Alice.title()
        )));
    }
    match refusal_if_strict(party) {
        Some(refusal) => Err(refusal),
        None if amplify.refusal.is_empty() => Ok(()),
        None => Err(Abort::by_peer(&amplify.refusal)),
    }
}

fn refusal_if_strict(party: &Party) -> Option<Abort> {
    let is_strict = party.plan.settings.strict || party.peer.strict == Some(true);
    (is_strict && party.report.secrecy() == Secrecy::NotEstablished).then(|| {
        let first = party.report.findings.iter().find(|finding| finding.voids_secrecy);
        Reason::NotEstablished.because(format!(
            "The key's secrecy is not established, and strict is set. {}",
            first.map_or("", |finding| &finding.message)
        ))
    })
}
