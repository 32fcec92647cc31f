//! The text of a table of losses, as people and spreadsheets write it.

use super::{Fault, Located};

/// The words of which the header of the times may consist. It needs one of the first list.
const TIME_WORDS: [&[&str]; 2] = [&["time", "t", "seconds"], &["s", "sec", "in", "elapsed"]];
/// The same for the losses.
const LOSS_WORDS: [&[&str]; 2] =
    [&["loss", "attenuation"], &["db", "in", "channel", "link", "total"]];

/// The rows of a table, before their values are checked.
#[derive(Default)]
pub(super) struct Parsed {
    pub(super) rows: Vec<[f64; 2]>,
    /// The number of each row's line.
    pub(super) lines: Vec<usize>,
    pub(super) warnings: Vec<String>,
}

/// A line with its number.
type Line<'a> = (usize, &'a str);

/// How a table's rows are divided, and where the time and the loss are in them.
struct Layout {
    /// Without one, blanks divide the cells.
    separator: Option<char>,
    columns: usize,
    places: [usize; 2],
}

pub(super) fn parse(text: &str) -> Result<Parsed, Located> {
    let text = text.replace("\r\n", "\n");
    let is_filled =
        |line: &str| line.contains(|c: char| !c.is_whitespace() && !",;\"\x1a".contains(c));
    let lines: Vec<Line> =
        (1..).zip(text.split(['\n', '\r'])).filter(|line| is_filled(line.1)).collect();
    let mut parsed = Parsed::default();
    let (layout, body) = layout_of(&lines, &mut parsed.warnings)?;
    let mut marks = Marks::default();
    for &(number, line) in body.iter().filter(|line| !is_comment(line.1)) {
        let at_line = |fault| (Some(number), fault);
        let cells = cells(line, layout.separator);
        let filled = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        if filled > layout.columns || cells.len() < layout.columns {
            return Err(at_line(Fault::Columns { found: filled, expected: layout.columns }));
        }
        let [time, loss] = layout.places.map(|place| cells[place]);
        marks.note(time, number);
        marks.note(loss, number);
        parsed.rows.push([
            number_in(time).ok_or(at_line(Fault::NotANumber("time")))?,
            number_in(loss).ok_or(at_line(Fault::NotANumber("loss")))?,
        ]);
        parsed.lines.push(number);
    }
    marks.doubtful_line().map_or(Ok(parsed), |number| Err((Some(number), Fault::DoubtfulMark)))
}

/// Reads the lines above the first row. Returns the layout, and the lines from that row on.
fn layout_of<'a>(
    lines: &'a [Line<'a>],
    warnings: &mut Vec<String>,
) -> Result<(Layout, &'a [Line<'a>]), Located> {
    let has_number = |line: &str| {
        cells(line, separator_of(line)).into_iter().any(|cell| number_in(cell).is_some())
    };
    let header = lines.iter().enumerate().find_map(|(position, &(_, line))| {
        let line = line.trim_start_matches(['#', '%']);
        let separator = separator_of(line);
        let mut names = cells(line, separator);
        while names.pop_if(|name| name.is_empty()).is_some() {}
        let places = [only_column(&names, TIME_WORDS)?, only_column(&names, LOSS_WORDS)?];
        Some((position, Layout { separator, columns: names.len(), places }, names))
    });
    let Some((position, layout, names)) = header else {
        let &(number, first) =
            lines.iter().find(|line| !is_comment(line.1)).ok_or((None, Fault::TooFewRows))?;
        // A comment that is a header with other names or units would be ignored in silence.
        let other_header = lines
            .iter()
            .take_while(|line| line.0 < number)
            .last()
            .filter(|line| line.1.to_lowercase().contains("time"));
        if let Some(&(number, _)) =
            other_header.or((!has_number(first)).then_some(&(number, first)))
        {
            return Err((Some(number), Fault::Header));
        }
        return Ok((Layout { separator: separator_of(first), columns: 2, places: [0, 1] }, lines));
    };
    for &(number, line) in lines[..position].iter().filter(|line| !is_comment(line.1)) {
        if cells(line, layout.separator).into_iter().all(|cell| number_in(cell).is_some()) {
            return Err((Some(number), Fault::Header));
        }
        warnings.push(format!("line {number} is above the header, and is not used"));
    }
    let others = names.iter().enumerate().filter(|(place, _)| !layout.places.contains(place));
    warnings
        .extend(others.map(|(place, name)| format!("column {}, {name:?}, is not used", place + 1)));
    Ok((layout, &lines[position + 1..]))
}

fn is_comment(line: &str) -> bool {
    // A spreadsheet's errors, such as #N/A, begin as comments do.
    let line = line.trim_start();
    let is_error = ["#N/A", "#DIV", "#VALUE", "#NUM", "#REF", "#NAME"]
        .iter()
        .any(|error| line.starts_with(error));
    line.starts_with(['#', '%']) && !is_error
}

fn separator_of(line: &str) -> Option<char> {
    ['\t', ';', '|', ','].into_iter().find(|&mark| cells(line, Some(mark)).len() > 1)
}

/// Divides a line, except within quotes.
fn cells(line: &str, separator: Option<char>) -> Vec<&str> {
    let mut is_quoted = false;
    let divides = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && separator.map_or(c.is_whitespace(), |mark| c == mark)
    };
    let cells = line.split(divides).filter(|cell| separator.is_some() || !cell.is_empty());
    cells.map(|cell| cell.trim().trim_matches('"').trim()).collect()
}

/// Returns the place of the column whose name is made of these words, if there is exactly one.
fn only_column(names: &[&str], [needed, allowed]: [&[&str]; 2]) -> Option<usize> {
    let mut places = (0..names.len()).filter(|&place| {
        let name = names[place].to_lowercase();
        let words = || name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        words().any(|word| needed.contains(&word))
            && words().all(|word| needed.contains(&word) || allowed.contains(&word))
    });
    places.next().filter(|_| places.next().is_none())
}

/// Reads a number with a decimal point or comma.
fn number_in(cell: &str) -> Option<f64> {
    cell.replace(',', ".").replace('\u{2212}', "-").parse().ok()
}

/// What the points and commas in a table's numbers show of their meaning.
#[derive(Default)]
struct Marks {
    first_comma: Option<usize>,
    has_point: bool,
    /// Some comma cannot be one that sets off thousands.
    has_decimal_comma: bool,
}

impl Marks {
    fn note(&mut self, cell: &str, line: usize) {
        self.has_point |= cell.contains('.');
        if let Some((whole, rest)) = cell.split_once(',') {
            self.first_comma.get_or_insert(line);
            self.has_decimal_comma |= rest.len() != 3 || whole.starts_with('0');
        }
    }

    fn doubtful_line(&self) -> Option<usize> {
        self.first_comma.filter(|_| self.has_point || !self.has_decimal_comma)
    }
}
