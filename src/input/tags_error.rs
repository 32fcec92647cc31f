//! Why a file of time tags was refused.

#[derive(Debug, thiserror::Error)]
pub(crate) enum TagsError {
    #[error(
        "is no known file of time tags; a table needs the columns time and channel, and --tag-format \
         names a format that has no header"
    )]
    Unknown,
    #[error("could be the time tags of {0} or of {1}; say which with --tag-format")]
    Ambiguous(&'static str, &'static str),
    #[error(
        "does not say the unit of its times; give --time-unit, such as ps, or 80.955e-12 for a quTAU"
    )]
    NoUnit,
    #[error("has a unit of time of its own, which is not that of --time-unit; leave the flag out")]
    OtherUnit,
    #[error(
        "is a Swabian .ttbin file, whose layout is not published; read it with TimeTagger.FileReader, \
         and save its times and channels with numpy.savez(time=..., channel=...)"
    )]
    Ttbin,
    #[error(
        "is in T3 mode, whose times count from a sync pulse; record in T2 mode, or export absolute times"
    )]
    T3,
    #[error("is not a PTU file in T2 mode: {0}")]
    Ptu(&'static str),
    #[error("has a record that is not one of {0}; it is damaged, or in another format")]
    Record(&'static str),
    #[error(
        "the time is not a number, or has been rounded to a few digits; write whole ticks with all their \
         digits, and no thousands separator"
    )]
    Time,
    #[error("has a time beyond 26 days; check --time-unit, or subtract the time of the start")]
    Late,
    #[error("the channel is not a whole number from -32768 to 32767")]
    Channel,
    #[error(
        "has a time more than 1 ms before an earlier one; sort the tags by time, and keep each run in a file of its own"
    )]
    Unsorted,
    #[error("has over four million tags within 1 ms; check --time-unit")]
    Crowded,
    #[error("counts its times from a reference signal; give that signal's --reference-period-ns")]
    NoReference,
    #[error("is a folder, but not one with a file for each channel, named like timestamps_C1.bin")]
    Folder,
    #[error("has no tag on a channel of the map; `qdistill inspect` lists its channels")]
    Unmapped,
}
