//! A long recording of time tags, cut by time into blocks. Memory follows one block, and not the run.
//!
//! Each block is a run of the protocol by itself, on clicks and pulses that no other block has.

use std::path::Path;

use serde::Serialize;

use super::blocks::{Block, Blocks};
use super::job::Job;
use super::refusal::Refusal;
use super::staging::StagedKeys;
use super::{Destination, Error, Input, Options, TagWatch, Watcher, pair};
use qdistill_core::cores;
use qdistill_core::proto::Account;
use qdistill_core::protocol::{Reason, Report};
use qdistill_core::secrecy::Secrecy;
use qdistill_core::timing::SECOND;

/// The most blocks of one run. Their reports are held until its end.
const MAX_BLOCKS: usize = 100_000;

const VOIDED_LATE: &str =
    "The recording as a whole has a finding that voids secrecy, and strict is set.";

/// What a long run gave. It serialises as the JSON of `qdistill distill --block-seconds`.
#[derive(Debug, Serialize)]
pub struct RunReport {
    /// It is `ok` if any block gave key, and otherwise `aborted`.
    pub status: &'static str,
    /// The length of the key, which is that of the blocks' keys, one after another.
    pub secret_bits: u64,
    /// The worst label of any block that gave key.
    pub secrecy: &'static str,
    /// The sum over all blocks, whether or not they gave key.
    pub eps_total: f64,
    /// The account of each side's files.
    pub inputs: [Account; 2],
    pub blocks: Vec<BlockOfRun>,
}

/// One block's report, and its place in the run.
#[derive(Debug, Serialize)]
pub struct BlockOfRun {
    /// When it begins, counted from the first time tag.
    pub start_s: f64,
    #[serde(flatten)]
    pub report: Report,
}

/// Distils time tags in blocks of so many `seconds`, and writes the keys into `folder`. If the input has a
/// fault anywhere, no key is written.
pub fn distill_in_blocks(
    mut inputs: [Input; 2],
    options: &Options,
    seconds: f64,
    folder: &Path,
    watcher: &mut dyn Watcher,
) -> Result<RunReport, Error> {
    options.check()?;
    if !(1e-3..=1e6).contains(&seconds) {
        return Err(Refusal::BlockSeconds(seconds).into());
    }
    let destination = Destination { folder: Some(folder.into()), transcript: None };
    destination.check()?;
    let idle = pair::prepare(&mut inputs, options)?;
    let watch = TagWatch::new(watcher);
    let [alice, bob] = inputs;
    let mut alice = Some(alice);
    let mut source =
        Blocks::open(&mut alice, &bob, options, (seconds * SECOND as f64) as i64, &watch)?;
    destination.create_folder()?;
    let mut keys = StagedKeys::create(Destination::key_paths_in(folder))?;

    let mut blocks = Vec::new();
    while let Some(Block { start_s, read }) = source.next()? {
        let mut report = match read {
            Ok((sides, clocks)) => {
                let finished = Job::new(sides, Some(clocks), options)?.run()?;
                finished.keys.iter().try_for_each(|both| keys.append(both))?;
                finished.report
            }
            Err(Error::NoKey(report)) => *report,
            Err(error) => return Err(error),
        };
        report.block = blocks.len() as u64 + 1;
        blocks.push(BlockOfRun { start_s, report });
        if blocks.len() > MAX_BLOCKS {
            return Err(Refusal::TooManyBlocks(MAX_BLOCKS).into());
        }
    }

    let (inputs, findings) = source.finish()?;
    let is_strict = options.settings()?.strict;
    for BlockOfRun { report, .. } in &mut blocks {
        report.note(idle.iter().chain(&findings).cloned());
        if is_strict && report.is_ok() && report.secrecy() == Secrecy::NotEstablished {
            *report = std::mem::take(report).aborted(Reason::NotEstablished.because(VOIDED_LATE));
        }
    }
    let reports = || blocks.iter().map(|block| &block.report);
    let secrecy = reports().filter(|report| report.is_ok()).map(Report::secrecy).max();
    // A caller that has given up must not find files afterwards.
    cores::checkpoint();
    if secrecy.is_some() {
        keys.publish()?;
    }
    Ok(RunReport {
        status: if secrecy.is_some() { "ok" } else { "aborted" },
        secret_bits: reports().map(|report| report.secret_bits).sum(),
        secrecy: secrecy.unwrap_or(Secrecy::NotEstablished).name(),
        eps_total: reports().map(|report| report.eps_total).sum(),
        inputs,
        blocks,
    })
}
