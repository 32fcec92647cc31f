//! Why a device's batch was not taken.

use tonic::Status;

use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_link::Refusal;

/// How a call of `Ingest.Submit` fails. The first two count as refusals in the link's metrics.
pub(super) enum SubmitError {
    Malformed(MalformedBatch),
    Refused(Refusal),
    /// The call broke off, was too slow, or lost its authorisation.
    Call(Status),
}

/// What is wrong with the batch that a device sent.
#[derive(Debug, thiserror::Error)]
pub(super) enum MalformedBatch {
    #[error("the batch has {0} bits, but must have 1 to {MAX_BLOCK_BITS}")]
    Length(u64),
    #[error("a header may have at most {most} findings")]
    TooManyFindings { most: usize },
    #[error("the header's source is no possible one")]
    Source,
    #[error("a batch holds events or tags, not both")]
    EventsAndTags,
    #[error("only the first message may have a header")]
    SecondHeader,
    #[error("a batch of {bits} bits takes {} bytes, but more came", bits.div_ceil(8))]
    TooManyBytes { bits: usize },
    #[error("a batch of {bits} bits takes {} bytes, but only {came} came", bits.div_ceil(8))]
    TooFewBytes { bits: usize, came: usize },
    #[error(
        "a batch of {bits} bits takes {} bytes, but the last is not padded with zeros",
        bits.div_ceil(8)
    )]
    Padding { bits: usize },
    #[error("the header announces {tags} tags, but over {most} bytes came")]
    TooManyTagBytes { tags: usize, most: usize },
    #[error("the header announces {tags} tags, but {came} bytes came")]
    TooFewTagBytes { tags: usize, came: usize },
    /// The data cannot be decoded, or does not fit the link's settings.
    #[error("{0}")]
    Contents(Box<dyn std::error::Error + Send + Sync>),
}

impl MalformedBatch {
    pub(super) fn contents(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Contents(error.into())
    }
}

impl From<MalformedBatch> for SubmitError {
    fn from(fault: MalformedBatch) -> Self {
        Self::Malformed(fault)
    }
}

impl From<Refusal> for SubmitError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Status> for SubmitError {
    fn from(status: Status) -> Self {
        Self::Call(status)
    }
}
