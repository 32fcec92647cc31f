//! Reads one file of a watched folder as a batch.

use std::path::Path;
use std::sync::Arc;

use qdistill_core::entropy::Entropy;
use qdistill_core::events::Provenance;
use qdistill_formats as formats;
use qdistill_formats::Format;
use qdistill_formats::tags::Tags;
use qdistill_site::config::{Preparation, PreparationError, Ready, Watched};

/// How one link's files are read.
#[derive(Clone)]
pub(super) struct Reader {
    pub(super) watched: Watched,
    pub(super) preparation: Arc<Preparation>,
    pub(super) entropy: Arc<dyn Entropy>,
}

/// Why a file is no batch for its link.
#[derive(Debug, thiserror::Error)]
pub(super) enum ReadError {
    #[error(transparent)]
    Unreadable(#[from] formats::InputError),
    #[error("only a qcrypto epoch may be named by 8 hex digits; give it an extension")]
    NamedLikeAnEpoch,
    /// The file was read, but its data does not fit the link's settings.
    #[error(transparent)]
    Unfit(PreparationError),
}

impl Reader {
    /// Gives `None` for a qcrypto epoch with no coincidences, which has nothing to pair.
    pub(super) fn read(&self, path: &Path) -> Result<Option<Ready>, ReadError> {
        let reading = match &self.watched {
            Watched::Batches(reading) => reading,
            Watched::Tags(reading) => {
                let tags = Tags::open(path, reading).and_then(Tags::with_unit)?;
                return self
                    .preparation
                    .tags(tags, None, &self.entropy)
                    .map(Some)
                    .map_err(ReadError::Unfit);
            }
        };
        let input = match formats::read(path, reading, &mut |_, _| ()) {
            Err(error) if error.is_empty_epoch() => return Ok(None),
            input => input?,
        };
        if formats::epoch_of(path).is_some() && input.format != Format::Qcrypto {
            return Err(ReadError::NamedLikeAnEpoch);
        }
        let tallies = input.account.tallies;
        let found = Provenance { findings: input.findings, tallies, ..Provenance::default() };
        self.preparation.batch(input.raw, found, &self.entropy).map(Some).map_err(ReadError::Unfit)
    }
}
