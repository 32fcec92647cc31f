//! Guesses what a text file holds, so that the refusal of one that no parser understood can give
//! advice.

use std::collections::BTreeSet;

use super::account::listed;
use super::csv::{Row, split};
use super::decode::words;
use super::{Cause, TagsError};

/// How many lines are looked at.
const MAX_LINES: usize = 512;
/// Fewer rows than this have any shape by chance.
const LEAST_ROWS: usize = 16;
/// A column with more different values than this holds no channels.
const MAX_CHANNELS: usize = 12;

/// The pattern of one column's values.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Bits,
    FewValues,
    Rising,
    Scattered,
}

/// The cause to give for a table of numbers that has a column like times, and none like bits.
pub(super) fn as_tags(text: &[u8]) -> Option<TagsError> {
    let mut headers = Vec::new();
    let mut rows: Vec<Vec<f64>> = Vec::new();
    for (_, row) in lines(text).filter_map(split).filter(|(_, row)| row.filled_len() > 1) {
        match numbers(&row) {
            Some(numbers) if rows.first().is_none_or(|first| first.len() == numbers.len()) => {
                rows.push(numbers);
            }
            None if rows.is_empty() => headers = row.names(),
            _ => {}
        }
    }
    let width = rows.first().filter(|_| rows.len() >= LEAST_ROWS)?.len();
    let column = |place: usize| rows.iter().map(|row| row[place]).collect::<Vec<_>>();
    let shapes: Vec<_> = (0..width).map(|place| shape(&column(place))).collect();
    if shapes.contains(&Shape::Bits) || !shapes.contains(&Shape::Rising) {
        return None;
    }
    if shapes.windows(2).any(|pair| pair == [Shape::Rising, Shape::Scattered]) {
        return Some(TagsError::SinceSync);
    }
    let place = |wanted| shapes.iter().position(|&shape| shape == wanted).map(|place| place + 1);
    let headers = if headers.len() == width {
        format!("the headers {}", listed(&headers))
    } else {
        "no header".into()
    };
    Some(TagsError::Columns {
        headers,
        time: place(Shape::Rising)?,
        channel: place(Shape::FewValues)?,
    })
}

/// The cause to give for one column of single letters or signs, below at most one header.
pub(super) fn as_letters(text: &[u8]) -> Option<Cause> {
    let cells: Vec<_> = lines(text).flat_map(words).take(MAX_LINES).collect();
    let header = usize::from(cells.first()?.len() > 1);
    let letters: Vec<u8> = match cells[header..] {
        [line] => line.into(),
        _ if cells[header..].iter().all(|cell| cell.len() == 1) => cells[header..].concat(),
        _ => return None,
    };
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || b"+-/\\".contains(byte);
    if letters.len() < LEAST_ROWS || !letters.iter().all(is_letter) {
        return None;
    }
    match letters.iter().collect::<BTreeSet<_>>().len() {
        2 => Some(Cause::TwoLetters),
        3..=6 => Some(Cause::StateLetters),
        _ => None,
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let whole = text.split_inclusive(|&byte| byte == b'\n');
    whole.filter(|line| line.ends_with(b"\n") && !line.starts_with(b"#")).take(MAX_LINES)
}

fn numbers(row: &Row) -> Option<Vec<f64>> {
    let number = |column| str::from_utf8(row.cell(column)).ok()?.replace(',', ".").parse().ok();
    (0..row.filled_len()).map(number).collect()
}

fn shape(values: &[f64]) -> Shape {
    let different: BTreeSet<_> = values.iter().map(|value| value.to_bits()).collect();
    let steps_back = values.windows(2).filter(|pair| pair[1] < pair[0]).count();
    if values.iter().all(|&value| value == 0.0 || value == 1.0) {
        Shape::Bits
    } else if different.len() <= MAX_CHANNELS {
        Shape::FewValues
    } else if 10 * steps_back <= values.len() {
        Shape::Rising
    } else {
        Shape::Scattered
    }
}
