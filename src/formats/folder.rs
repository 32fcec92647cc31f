//! A folder of qcrypto epoch files, read in the order of their epochs.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::account::{Reason, Tally, Unit, quoted};
use super::{Cause, Format, InputError, Meter, Parsed, qcrypto};

/// The epochs that a folder holds, before they are read.
pub(super) struct Folder {
    path: PathBuf,
    /// Each epoch's file and its size.
    epochs: BTreeMap<u32, (PathBuf, u64)>,
    files: Tally,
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
        let mut epochs = BTreeMap::new();
        let mut files = Tally::new(Unit::Files);
        for entry in fs::read_dir(path).map_err(unreadable)? {
            let file = entry.map_err(unreadable)?.path();
            files.read += 1;
            let Some(epoch) = epoch_of(&file) else {
                files.leave_out_named(Reason::OtherFile, || quoted_name(&file));
                continue;
            };
            let metadata = fs::metadata(&file).map_err(|error| Cause::Io(error).at(&file))?;
            if !metadata.is_file() {
                files.leave_out_named(Reason::OtherFile, || quoted_name(&file));
            } else if epochs.insert(epoch, (file, metadata.len())).is_some() {
                return Err(Cause::EpochTwice(epoch).at(path));
            }
        }
        if epochs.is_empty() {
            return Err(Cause::Folder.at(path));
        }
        Ok(Self { path: path.to_owned(), epochs, files })
    }

    pub(super) fn size(&self) -> u64 {
        self.epochs.values().fold(0, |sum, (_, size)| sum.saturating_add(*size))
    }

    pub(super) fn read(mut self, meter: &mut Meter) -> Result<Parsed, InputError> {
        // Besides its bits, a file has a header and less than one word of padding.
        let overhead = (self.epochs.len() * (qcrypto::HEADER_BYTES + 4)) as u64;
        let least = self.size().saturating_sub(overhead).saturating_mul(8);
        let mut out = Parsed::for_file(Format::Qcrypto, Some(self.size()))
            .and_then(|mut out| out.check_room(least).map(|()| out))
            .map_err(|cause| cause.at(&self.path))?;
        for (epoch, (path, _)) in self.epochs {
            let file = File::open(&path).map_err(|error| Cause::Io(error).at(&path))?;
            let stated = qcrypto::parse(meter.watch(file), &mut out).map_err(|f| f.at(&path))?;
            if stated != epoch {
                return Err(Cause::EpochName(stated).at(&path));
            }
        }
        self.files.used = out.parts.len() as u64;
        out.ledger.enter(self.files);
        Ok(out)
    }

    fn keep_those_of(&mut self, other: &Self) {
        for epoch in self.epochs.keys().filter(|epoch| !other.epochs.contains_key(epoch)) {
            self.files.leave_out_named(Reason::Unpaired, || format!("{epoch:08x}"));
        }
        self.epochs.retain(|epoch, _| other.epochs.contains_key(epoch));
    }
}

/// A file's name within its folder, for an account.
pub(super) fn quoted_name(file: &Path) -> String {
    quoted(&file.file_name().unwrap_or_default().to_string_lossy())
}

/// The epoch that a file is named for, in 8 hex digits.
pub fn epoch_of(file: &Path) -> Option<u32> {
    let name = file.file_name()?.to_str()?;
    let is_epoch = name.len() == 8 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(name, 16).ok().filter(|_| is_epoch)
}
