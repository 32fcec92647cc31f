//! What is known of a batch beside its bits. It stays with the batch until its block begins.

use crate::proto;
use crate::secrecy::{Code, Finding};

/// A block keeps so many findings of each code. Its batches may be thousands.
const MAX_OF_A_CODE: usize = 4;
/// A block names so many of the columns or channels that were left out for one reason.
const MAX_NAMES: usize = 8;
/// So much is kept of a message that a device sent.
const MAX_MESSAGE_CHARS: usize = 600;

/// One side's, of one batch or of all the batches of a block.
#[derive(Debug, Clone, Default)]
pub struct Provenance {
    /// What reading and preparing it gave cause to warn of.
    pub findings: Vec<Finding>,
    /// What became of all that a daemon itself has read of it.
    pub tallies: Vec<proto::Tally>,
    /// Present if it was made from time tags under the rule for detector memory.
    pub clicks: Option<proto::Clicks>,
    pub nonces: Nonces,
    /// How many of the batches do not directly follow the last one used.
    pub skips: u64,
}

/// What shows that nothing of a side's clicks was known before the other side held its own.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Nonces {
    #[default]
    Missing,
    /// Both sides' data are in one process, so nothing was ever sent.
    Needless,
    /// Alice's and then Bob's nonce of each batch, as this side saw them.
    Exchanged(Vec<u8>),
}

/// Drawn by a side once it holds a batch.
pub type BatchNonce = [u8; 16];

impl Provenance {
    /// That of a block, from its batches' in order.
    pub fn join(batches: impl IntoIterator<Item = Self>) -> Self {
        batches.into_iter().reduce(Self::followed_by).unwrap_or_default()
    }

    /// Adds findings, but for repeats and those beyond the limit of their code.
    pub fn note(&mut self, findings: impl IntoIterator<Item = Finding>) {
        for finding in findings {
            let alike = self.findings.iter().filter(|known| known.code == finding.code);
            if alike.count() < MAX_OF_A_CODE && !self.findings.contains(&finding) {
                self.findings.push(finding);
            }
        }
    }

    /// Adds what a device, or the store, says. A finding that is not known here keeps its effect on the verdict.
    pub fn note_received(&mut self, findings: impl IntoIterator<Item = proto::Finding>) {
        self.note(findings.into_iter().map(|finding| {
            let code = match Code::named(&finding.code) {
                Code::Unknown if !finding.voids_secrecy => Code::InputNote,
                // It follows from the settings, and would reach only this side's label.
                Code::ShortSeed => Code::Unknown,
                known if finding.voids_secrecy && !known.voids_secrecy() => Code::Unknown,
                known => known,
            };
            // The message reaches logs.
            let printable = |c: char| if c.is_control() { ' ' } else { c };
            code.because(
                finding.message.chars().take(MAX_MESSAGE_CHARS).map(printable).collect::<String>(),
            )
        }));
    }

    fn followed_by(mut self, next: Self) -> Self {
        self.note(next.findings);
        next.tallies.into_iter().for_each(|tally| add_tally(&mut self.tallies, tally));
        self.skips += next.skips;
        self.clicks = self.clicks.zip(next.clicks).map(|(before, next)| proto::Clicks {
            guard_ps: before.guard_ps.max(next.guard_ps),
            clicks: before.clicks + next.clicks,
            isolated: before.isolated + next.isolated,
            cross_clicks: before.cross_clicks + next.cross_clicks,
            stretches: before.stretches + next.stretches,
            entries: before.entries + next.entries,
            dither_ps: before.dither_ps.max(next.dither_ps),
        });
        match (&mut self.nonces, next.nonces) {
            (Nonces::Exchanged(before), Nonces::Exchanged(next)) => before.extend(next),
            (Nonces::Needless, Nonces::Needless) => {}
            _ => self.nonces = Nonces::Missing,
        }
        self
    }
}

fn add_tally(tallies: &mut Vec<proto::Tally>, next: proto::Tally) {
    let Some(sum) = tallies.iter_mut().find(|sum| sum.unit == next.unit) else {
        return tallies.push(next);
    };
    sum.read += next.read;
    sum.used += next.used;
    for mut part in next.left_out {
        match sum.left_out.iter_mut().find(|known| known.reason == part.reason) {
            Some(known) => {
                known.count += part.count;
                part.names.retain(|name| !known.names.contains(name));
                let room = MAX_NAMES.saturating_sub(known.names.len());
                known.names.extend(part.names.into_iter().take(room));
            }
            None => sum.left_out.push(part),
        }
    }
}

impl From<Finding> for proto::Finding {
    fn from(Finding { code, message }: Finding) -> Self {
        Self { code: code.name().into(), voids_secrecy: code.voids_secrecy(), message }
    }
}
