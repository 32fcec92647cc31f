//! What can be wrong with packed events.

/// The way in which packed events break their format. It is the cause in
/// [`EventsError::Malformed`], whose message it completes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum PackingError {
    #[error("a varint is too long")]
    LongVarint,
    #[error("a varint is cut short")]
    CutVarint,
    #[error("an index must be below 2^63 - 1")]
    IndexTooHigh,
    #[error("a run must have 1 to 2^30 events")]
    RunLength,
    #[error("a run is not padded with zeros")]
    RunPadding,
    #[error("a run is cut short")]
    CutRun,
    #[error("a frame's kind must be below 12")]
    FrameKind,
    #[error("a frame's length must be 1 to 2^36")]
    FrameLength,
    #[error("a plane is not padded with zeros")]
    PlanePadding,
    #[error("a frame is cut short")]
    CutFrame,
    #[error("the number of rows does not fit them")]
    RowCount,
    #[error("the file does not begin with their signature")]
    FileSignature,
    #[error("the header has an unknown flag")]
    FileFlag,
}
