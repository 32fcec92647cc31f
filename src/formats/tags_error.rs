//! Why a file of time tags was refused.

use std::path::PathBuf;

use qdistill_core::wording::SettingName;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TagsError {
    #[error(
        "is no known file of time tags; a table needs the columns time and channel, and {tag_format} \
         names a format that has no header",
        tag_format = SettingName("tag_format")
    )]
    Unknown,
    #[error(
        "could be the time tags of {0} or of {1}; say which with {tag_format}",
        tag_format = SettingName("tag_format")
    )]
    Ambiguous(&'static str, &'static str),
    #[error(
        "does not say the unit of its times; give {time_unit}, such as ps, or 80.955e-12 for a quTAU",
        time_unit = SettingName("time_unit")
    )]
    NoUnit,
    #[error(
        "has a unit of time of its own, which is not that of {time_unit}; leave the {flag} out",
        time_unit = SettingName("time_unit"),
        flag = SettingName::noun()
    )]
    OtherUnit,
    #[error(
        "is a Swabian .ttbin file, whose layout is not published; read it with TimeTagger.FileReader, \
         and save numpy.savez(file, time=data.getTimestamps(), channel=data.getChannels(), \
         event_type=data.getEventTypes()). Without the event types its overflows would be lost"
    )]
    Ttbin,
    #[error(
        "has the Measurement_Mode {mode} in its header, although its type of record is one of \
         T{records} mode, so its times could be read in two ways"
    )]
    OtherMode { mode: u8, records: u8 },
    #[error(
        "gives each time as a sync pulse's number and the time since; give those pulses' period as \
         {reference_period_ns}, or a pulsed source's {pulse_rate}, from 1 Hz up",
        reference_period_ns = SettingName("reference_period_ns"),
        pulse_rate = SettingName("pulse_rate")
    )]
    NoPeriod,
    #[error(
        "the sync pulse's number is not a whole number, or has been rounded; write all its digits, \
         with no thousands separator"
    )]
    Pulse,
    #[error(
        "is one of PicoQuant's older .ht2 or .pt2 files (or their T3 kin), from before PTU; convert it \
         to PTU, or cut off its header and give {tag_format} hydraharp-t2 or picoharp-t2",
        tag_format = SettingName("tag_format")
    )]
    OlderPicoQuant,
    #[error(
        "seems to hold PicoQuant's bare records, which say neither their mode nor their unit. If they \
         are time tags of T2 mode, give {tag_format} {0}",
        tag_format = SettingName("tag_format")
    )]
    Bare(&'static str),
    #[error(
        "has the header of {0}, which is not the format that {tag_format} names; leave the {flag} out",
        tag_format = SettingName("tag_format"),
        flag = SettingName::noun()
    )]
    OtherFormat(&'static str),
    #[error(
        "is named like one channel of ID Quantique's, but holds {0}; give such a file by itself"
    )]
    NotIdq(&'static str),
    #[error(
        "seems to hold time tags, in a table with {headers}; name its columns, as in {tag_columns} \
         time={time},channel={channel}",
        tag_columns = SettingName("tag_columns")
    )]
    Columns { headers: String, time: usize, channel: usize },
    #[error(
        "seems to hold time tags that count from a sync pulse, as a pulse's number and the time since. \
         They need a row for each tag, and its columns named as in {tag_columns} channel=1,sync=2,time=3",
        tag_columns = SettingName("tag_columns")
    )]
    SinceSync,
    #[error(
        "its times start again about every {0}, so they count from a sync pulse or a reference signal, \
         or else are not sorted. Export absolute times in their order, or name the column of the pulses' \
         numbers with {tag_columns} sync=HEADER",
        tag_columns = SettingName("tag_columns")
    )]
    Restarts(String),
    #[error(
        "has no column {0}; check {tag_columns}",
        tag_columns = SettingName("tag_columns")
    )]
    NoColumn(String),
    #[error("the click mask is not a whole number from 0 to 32767")]
    Mask,
    #[error(
        "the event type is not 0 to 4, or TimeTag, Error, OverflowBegin, OverflowEnd or MissedEvents; \
         rename the column if it is something else"
    )]
    EventType,
    #[error("has fewer records than its header says, so it was cut short")]
    FewerRecords,
    #[error("is not a PTU file of time tags: {0}")]
    Ptu(&'static str),
    #[error("has a record that is not one of {0}; it is damaged, or in another format")]
    Record(&'static str),
    #[error(
        "the time is not a number, or has been rounded to a few digits; write whole ticks with all their \
         digits, and no thousands separator"
    )]
    Time,
    #[error(
        "has a time beyond 106 days, or times that span many days; check {time_unit}, or subtract the time of the start",
        time_unit = SettingName("time_unit")
    )]
    Late,
    #[error("the channel is not a whole number from -32768 to 32767")]
    Channel,
    #[error(
        "has a time more than 1 ms before an earlier one; sort the tags by time, and keep each run in a file of its own"
    )]
    Unsorted,
    #[error(
        "has over four million tags within 1 ms; check {time_unit}",
        time_unit = SettingName("time_unit")
    )]
    Crowded,
    #[error(
        "counts its times from a reference signal; give that signal's {reference_period_ns}",
        reference_period_ns = SettingName("reference_period_ns")
    )]
    NoReference,
    #[error(
        "has times alone, with no reference's number, so {reference_period_ns} does not apply; leave it out",
        reference_period_ns = SettingName("reference_period_ns")
    )]
    NeedlessReference,
    #[error("holds time tags with no channel; name each channel's file like timestamps_C1.bin")]
    NoChannel,
    #[error("has several files for channel {0}; keep each run in a folder of its own")]
    ChannelTwice(i16),
    #[error(
        "is a folder, but has neither files of time tags, nor a file for each channel, named like \
         timestamps_C1.bin; `qdistill inspect` on one of its files says more"
    )]
    Folder,
    #[error(
        "differs from {} in its {what}, so the two are not of one recording; keep each run in a folder of its own",
        other.display()
    )]
    OtherRun { what: &'static str, other: PathBuf },
    #[error("has the same data as {}; remove the copy", .0.display())]
    SameFile(PathBuf),
    #[error("repeats the last time tags of {}, so the two overlap; each tag must be in one file only", .0.display())]
    RepeatedTags(PathBuf),
    #[error(
        "begins before {} does, but its name comes later. The files are out of order, or of two runs \
         that each started the clock anew; number them in order, and keep each run in a folder of its own",
        .0.display()
    )]
    EarlierFile(PathBuf),
    #[error(
        "begins {by} before {} ends. The files overlap, or are of two runs that each started the clock \
         anew; keep each run, and each side, in a folder of its own",
        other.display()
    )]
    Overlap { by: String, other: PathBuf },
    #[error(
        "begins {pause} after {} ends. The files are of two runs or out of order, or one is missing; \
         keep each unbroken run in a folder of its own",
        other.display()
    )]
    LongPause { pause: String, other: PathBuf },
    #[error(
        "follows {}, but the numbers show that a file is missing between them; restore it, or split the folder there",
        .0.display()
    )]
    MissingFile(PathBuf),
    #[error("has no tag on a channel of the map; `qdistill inspect` lists its channels")]
    Unmapped,
}
