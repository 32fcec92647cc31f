//! A folder of qcrypto epoch files, read in the order of their epochs.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{Cause, Format, InputError, Meter, Parsed, qcrypto};

/// A warning names at most this many epochs.
const MAX_NAMED: usize = 8;

pub(super) struct Folder {
    path: PathBuf,
    /// Each epoch's file and its size.
    epochs: BTreeMap<u32, (PathBuf, u64)>,
    warnings: Vec<String>,
}

/// Leaves out the epochs that only one side has, and reports them.
pub(super) fn keep_common(alice: &mut Folder, bob: &mut Folder) -> Result<(), InputError> {
    alice.keep_those_of(bob);
    bob.keep_those_of(alice);
    if alice.epochs.is_empty() {
        return Err(Cause::NoCommonEpoch(bob.path.clone()).at(&alice.path));
    }
    Ok(())
}

impl Folder {
    pub(super) fn list(path: &Path) -> Result<Self, InputError> {
        let unreadable = |error| Cause::Io(error).at(path);
        let (mut epochs, mut others) = (BTreeMap::new(), 0);
        for entry in fs::read_dir(path).map_err(unreadable)? {
            let file = entry.map_err(unreadable)?.path();
            let Some(epoch) = epoch_of(&file) else {
                others += 1;
                continue;
            };
            let metadata = fs::metadata(&file).map_err(|error| Cause::Io(error).at(&file))?;
            if !metadata.is_file() {
                others += 1;
            } else if epochs.insert(epoch, (file, metadata.len())).is_some() {
                return Err(Cause::EpochTwice(epoch).at(path));
            }
        }
        if epochs.is_empty() {
            return Err(Cause::Folder.at(path));
        }
        let warning = (others > 0).then(|| format!("entries skipped as not epoch files: {others}"));
        Ok(Self { path: path.to_owned(), epochs, warnings: warning.into_iter().collect() })
    }

    pub(super) fn size(&self) -> u64 {
        self.epochs.values().fold(0, |sum, (_, size)| sum.saturating_add(*size))
    }

    pub(super) fn read(self, meter: &mut Meter) -> Result<Parsed, InputError> {
        // Besides its bits, a file has a header and less than one word of padding.
        let overhead = (self.epochs.len() * (qcrypto::HEADER_BYTES + 4)) as u64;
        let least = self.size().saturating_sub(overhead).saturating_mul(8);
        let mut out = Parsed::for_file(Format::Qcrypto, Some(self.size()))
            .and_then(|mut out| out.check_room(least).map(|()| out))
            .map_err(|cause| cause.at(&self.path))?;
        out.warnings = self.warnings;
        for (epoch, (path, _)) in self.epochs {
            let file = File::open(&path).map_err(|error| Cause::Io(error).at(&path))?;
            let stated = qcrypto::parse(meter.watch(file), &mut out).map_err(|f| f.at(&path))?;
            if stated != epoch {
                return Err(Cause::EpochName(stated).at(&path));
            }
        }
        Ok(out)
    }

    fn keep_those_of(&mut self, other: &Self) {
        let is_alone = |epoch: &&u32| !other.epochs.contains_key(epoch);
        let alone: Vec<_> = self.epochs.keys().filter(is_alone).collect();
        if !alone.is_empty() {
            let mut names: Vec<_> =
                alone.iter().take(MAX_NAMED).map(|e| format!("{e:08x}")).collect();
            names.extend((alone.len() > MAX_NAMED).then(|| format!("{} in all", alone.len())));
            let (other, names) = (other.path.display(), names.join(", "));
            self.warnings.push(format!("epochs that {other} lacks were left out: {names}"));
        }
        self.epochs.retain(|epoch, _| other.epochs.contains_key(epoch));
    }
}

/// The epoch that a file is named for, in 8 hex digits.
pub(crate) fn epoch_of(file: &Path) -> Option<u32> {
    let name = file.file_name()?.to_str()?;
    let is_epoch = name.len() == 8 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(name, 16).ok().filter(|_| is_epoch)
}
