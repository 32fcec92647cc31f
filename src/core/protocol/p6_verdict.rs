//! The end of P6: both sides come to one verdict on the key's secrecy, and to one answer on whether there is a key.
//!
//! Bob's findings go with his verdict of P5, and both sides' with Alice's seed of P7. The tags cover both.

use super::channel::Wire;
use super::party::Party;
use super::{Abort, Reason, Report, Role, device_tests};
use crate::proto;
use crate::secrecy::Code;

/// The codes of the findings so far that void secrecy.
pub(super) fn codes(party: &Party) -> Vec<String> {
    let voiding = party.findings.iter().filter(|finding| finding.code.voids_secrecy());
    let mut codes: Vec<String> = voiding.map(|finding| finding.code.name().into()).collect();
    codes.sort_unstable();
    codes.dedup();
    codes
}

/// Takes in the [`codes`] that the peer has sent. A code that this version does not know voids secrecy too.
pub(super) fn hear(party: &mut Party, codes: &[String]) {
    let peer = party.channel.role().peer();
    for name in codes {
        let code =
            Some(Code::named(name)).filter(|code| code.voids_secrecy()).unwrap_or(Code::Unknown);
        if !party.findings.iter().any(|known| known.code == code) {
            party.findings.note([code.because(heard_of(peer, code.name()))]);
            party.heard_findings.push(code);
        }
    }
}

/// Gives the findings that this side has only `heard` of in the words of the peer's own report.
pub(super) fn explain(report: &mut Report, heard: &[Code], peers: &Report) {
    for code in heard {
        let has_code = |finding: &proto::Finding| finding.code == code.name();
        let own = report.findings.iter().position(has_code);
        let theirs = peers.findings.iter().position(has_code);
        if let (Some(own), Some(theirs)) = (own, theirs) {
            // The warnings are the findings' messages, in the same order.
            report.findings[own].message.clone_from(&peers.findings[theirs].message);
            report.warnings[own].clone_from(&peers.findings[theirs].message);
        }
    }
    if report.reason() == Reason::NotEstablished.name() {
        let first = report.findings.iter().find(|finding| finding.voids_secrecy);
        report.message = Some(strict_refusal(first.map_or("", |first| &first.message)).message);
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
    device_tests::test_with_errors(party);
    device_tests::test_gains(party);
    let Some(refusal) = party.refusal.take().or_else(|| refusal_if_strict(party)) else {
        return Ok(());
    };
    if party.peer.exchanges_findings() {
        let findings = codes(party);
        let refusal = refusal.reason.name().into();
        party.channel.send(Wire::Amplify(proto::Amplify {
            findings,
            refusal,
            ..Default::default()
        }));
    }
    Err(refusal)
}

/// Bob: follows Alice's decision, and refuses the key himself if she has ignored `strict`.
pub(super) fn follow(party: &mut Party, amplify: &proto::Amplify) -> Result<(), Abort> {
    // An older Alice does not run this test.
    device_tests::test_gains(party);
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
    let first = party.findings.iter().find(|finding| finding.code.voids_secrecy())?;
    is_strict.then(|| strict_refusal(&first.message))
}

fn strict_refusal(finding: &str) -> Abort {
    Reason::NotEstablished
        .because(format!("The key's secrecy is not established, and strict is set. {finding}"))
}
