//! Simulated pulses as the CSV files that a laboratory would record.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::Pulse;

/// Writes the tables into `folder`. Alice lists every pulse, Bob his detections, and Eve what she
/// measured of the sifted bits.
pub fn write_tables(
    folder: &Path,
    pulses: impl Iterator<Item = Pulse>,
    is_laser: bool,
    has_eve: bool,
) -> io::Result<()> {
    let create = |name: &str, header: &str| {
        let mut file = BufWriter::with_capacity(1 << 16, File::create(folder.join(name))?);
        writeln!(file, "{header}").map(|()| file)
    };
    let header = if is_laser { "index,bit,basis,intensity" } else { "index,bit,basis" };
    let mut alices = create("alice.csv", header)?;
    let mut bobs = create("bob.csv", "index,bit,basis")?;
    let mut eves = has_eve.then(|| create("eve.csv", "index,bit,certain")).transpose()?;
    let digit = |value: u8| ["0", "1", "2"][usize::from(value)];
    for pulse in pulses {
        let sent = [digit(pulse.bit.into()), pulse.basis.name(), digit(pulse.intensity)];
        write_row(&mut alices, pulse.index, &sent[..2 + usize::from(is_laser)])?;
        if pulse.is_cross_click {
            write_row(&mut bobs, pulse.index, &["both", "both"])?;
            continue;
        }
        let bit = match pulse.clicks {
            [false, false] => continue,
            [true, true] => "both",
            [_, one] => digit(one.into()),
        };
        write_row(&mut bobs, pulse.index, &[bit, pulse.bobs_basis.name()])?;
        if let (Some(file), Some(guess), true) =
            (&mut eves, pulse.eves, pulse.basis == pulse.bobs_basis)
        {
            write_row(
                file,
                pulse.index,
                &[digit(guess.bit.into()), digit(guess.is_certain.into())],
            )?;
        }
    }
    [alices, bobs].into_iter().chain(eves).try_for_each(|mut file| file.flush())
}

fn write_row(file: &mut impl Write, index: u64, cells: &[&str]) -> io::Result<()> {
    write!(file, "{index}")?;
    for cell in cells {
        file.write_all(b",")?;
        file.write_all(cell.as_bytes())?;
    }
    file.write_all(b"\n")
}
