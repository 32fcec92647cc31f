//! Reading Alice's list of pulses piece by piece, so that it may be of any length.

use std::path::PathBuf;
use std::sync::mpsc::{Receiver, sync_channel};
use std::{panic, thread};

use super::refusal::Refusal;
use super::{Error, Input, Prepared, Watcher};
use qdistill_core::events::{Events, Raw, Side, Sieve};
use qdistill_core::wording::Audience;
use qdistill_formats::{self as formats, FileData, InputError, Reading};

/// Alice's list, as far as it has been read.
pub enum Listing {
    /// It is short, or cannot be read twice, and so is held whole.
    Whole(Prepared),
    Long(Pieces),
}

/// The pieces of a long list, which another thread reads. It stops when this is dropped.
pub struct Pieces {
    path: PathBuf,
    most_whole: usize,
    next: Option<Events>,
    receiver: Receiver<Events>,
    reader: thread::JoinHandle<Result<FileData, InputError>>,
}

impl Listing {
    /// Begins to read `input`. A list of up to `most_whole` pulses is read whole.
    pub fn open(
        input: Input,
        side: Side,
        most_whole: usize,
        watcher: &mut dyn Watcher,
    ) -> Result<Self, Error> {
        let Some(origin) = input.origin().filter(|origin| origin.lasts()).cloned() else {
            return input.read(side, watcher).map(Self::Whole);
        };
        let path = origin.path.clone();
        let (sender, receiver) = sync_channel(0);
        let sieve = Some(Sieve::tapped(most_whole, move |piece| sender.send(piece).is_ok()));
        let reading = Reading { side, sieve, ..input.reading };
        let audience = Audience::current();
        let reader = thread::Builder::new().name("reader".into()).spawn(move || {
            audience.address();
            formats::read(origin, &reading, &mut |_, _| ())
        });
        let reader =
            reader.map_err(|error| Error::System(format!("cannot start a thread: {error}")))?;
        match receiver.recv() {
            Ok(first) => {
                Ok(Self::Long(Pieces { path, most_whole, next: Some(first), receiver, reader }))
            }
            Err(_) => {
                let read = outcome(reader)?;
                watcher.has_read(&path, &read);
                Ok(Self::Whole(read.into()))
            }
        }
    }
}

impl Pieces {
    /// Reads the rest of the list. Returns what its reading has shown, with none of its pulses.
    pub fn finish(mut self) -> Result<Prepared, Error> {
        self.by_ref().for_each(drop);
        let read = outcome(self.reader)?;
        match &read.raw {
            Raw::Events(events) if events.is_sieved() => Ok(read.into()),
            // The reader has begun again, to sort the rows.
            _ => Err(Refusal::UnsortedList(self.path, self.most_whole).into()),
        }
    }
}

impl Iterator for Pieces {
    type Item = Events;

    fn next(&mut self) -> Option<Events> {
        self.next.take().or_else(|| self.receiver.recv().ok())
    }
}

fn outcome(reader: thread::JoinHandle<Result<FileData, InputError>>) -> Result<FileData, Error> {
    reader.join().unwrap_or_else(|payload| panic::resume_unwind(payload)).map_err(Error::input)
}
