//! The parity checks of one frame, in the form that the decoder's sweeps need.

use crate::reconcile::ldpc::code::Edge;

/// A sweep fetches the data of the edge this far ahead. A frame outgrows the nearer caches.
pub(super) const LOOKAHEAD: usize = 48;

/// The layers of checks of one frame.
///
/// A sweep leaves each column rotated as its last layer wanted it, which saves rotating it back.
pub(in crate::reconcile::ldpc) struct Graph {
    visits: Vec<Visit>,
    degrees: Vec<usize>,
    /// Each column's *rest*, which is its rotation between sweeps. Lane `i` of the column then
    /// holds its bit `(i + rest) % 64`.
    pub(super) rests: Vec<u8>,
}

/// An edge, whose shift is given as the rotation from the column's previous edge.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub(super) column: u16,
    /// The column of the visit `LOOKAHEAD` later.
    pub(super) ahead: u16,
    pub(super) turn: u8,
    /// The rotation from the column's rest.
    from_rest: u8,
}

impl Graph {
    /// Builds the graph. The edges of each layer must be in different columns.
    pub(in crate::reconcile::ldpc) fn new<L: Iterator<Item = Edge>>(
        columns: usize,
        layers: Vec<L>,
    ) -> Self {
        let mut visits = Vec::with_capacity(layers.iter().map(|layer| layer.size_hint().0).sum());
        let mut degrees = Vec::with_capacity(layers.len());
        let mut rests = vec![0; columns];
        for edges in layers {
            let start = visits.len();
            visits.extend(edges.map(|Edge { column, shift }| {
                rests[usize::from(column)] = shift;
                Visit { column, ahead: 0, turn: shift, from_rest: 0 }
            }));
            degrees.push(visits.len() - start);
        }
        let mut rotations = rests.clone();
        for visit in &mut visits {
            let column = usize::from(visit.column);
            let shift = visit.turn;
            visit.turn = shift.wrapping_sub(rotations[column]) % 64;
            visit.from_rest = shift.wrapping_sub(rests[column]) % 64;
            rotations[column] = shift;
        }
        for index in LOOKAHEAD..visits.len() {
            visits[index - LOOKAHEAD].ahead = visits[index].column;
        }
        Self { visits, degrees, rests }
    }

    pub(super) fn edges(&self) -> usize {
        self.visits.len()
    }

    pub(super) fn checks(&self) -> usize {
        self.degrees.len() * 64
    }

    pub(super) fn layers(&self) -> impl ExactSizeIterator<Item = &[Visit]> {
        let mut rest = &self.visits[..];
        self.degrees.iter().map(move |&degree| {
            let (visits, later) = rest.split_at(degree);
            rest = later;
            visits
        })
    }

    /// Returns whether `errors` has these `parities`. Each of its columns must be rotated to its
    /// rest.
    pub(super) fn is_satisfied_by(&self, errors: &[u64], parities: &[u64]) -> bool {
        self.layers().zip(parities).all(|(visits, &parities)| {
            let word = |v: &Visit| errors[usize::from(v.column)].rotate_right(v.from_rest.into());
            visits.iter().fold(parities, |sum, visit| sum ^ word(visit)) == 0
        })
    }
}
