//! The files that an analysis is written to. Neither may overwrite anything but an earlier page.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use super::{Analysis, Error, Request};
use qdistill_core::wording::SettingName;

const PAGE_START: &[u8] = b"<!DOCTYPE html>";

#[derive(Debug, thiserror::Error)]
enum Taken {
    #[error("{} would overwrite {}, which is not a page", SettingName("html"), .0.display())]
    NotAPage(PathBuf),
    #[error(
        "{} already exists, and may hold your own changes: choose another {}",
        .0.display(),
        SettingName("write_setup")
    )]
    Setup(PathBuf),
}

/// Refuses paths that cannot be used, before anything is read.
pub(super) fn check(request: &Request) -> Result<(), Error> {
    if let Some(path) = request.write_setup.as_ref().filter(|path| path.symlink_metadata().is_ok())
    {
        return Err(Error::input(Taken::Setup(path.clone())));
    }
    let Some(path) = request.html.as_ref().filter(|path| path.is_file()) else { return Ok(()) };
    let mut start = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(PAGE_START.len() as u64).read_to_end(&mut start));
    read.map_err(cannot_write(path))?;
    if PAGE_START.starts_with(&start) {
        Ok(())
    } else {
        Err(Error::input(Taken::NotAPage(path.clone())))
    }
}

pub(super) fn write(analysis: &Analysis, request: &Request) -> Result<(), Error> {
    if let Some(path) = &request.html {
        fs::write(path, analysis.html()).map_err(cannot_write(path))?;
    }
    if let Some(path) = &request.write_setup {
        let written =
            File::create_new(path).and_then(|mut file| file.write_all(analysis.setup.as_bytes()));
        written.map_err(cannot_write(path))?;
    }
    Ok(())
}

fn cannot_write(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |cause| Error::CannotWrite { path: path.into(), cause }
}
