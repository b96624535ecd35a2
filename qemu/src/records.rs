//! Finds the TLS records in the segments of one direction of a TCP connection.

use std::ops::Range;

/// How the header of an encrypted record begins. Two bytes of length follow.
const PREFIX: [u8; 3] = [23, 3, 3];
const HEADER: usize = 5;
/// The most contents that a record has.
const FULL: usize = 16 << 10;
/// What follows the contents in TLS 1.3: their type, and the tag.
const TRAILER: usize = 17;

/// The part of a record's contents that is in one segment.
#[derive(Debug, PartialEq)]
pub struct Piece {
    pub bytes: Range<usize>,
    /// Whether the record is not full and follows one that is, as the last of a large message does.
    pub is_last: bool,
}

/// Follows the records of one direction. It may join a connection at any time, and finds its place
/// at the first segment that begins with a record.
#[derive(Default)]
pub struct Records {
    /// The sequence number that follows the newest segment.
    expected: Option<u32>,
    /// The bytes that have come of the next record's header.
    header: Vec<u8>,
    /// The bytes that are still to come of the current record.
    left: usize,
    is_full: bool,
    is_last: bool,
}

impl Records {
    /// Takes the next segment. One that is sent again has no pieces, since the receiver may ignore it.
    pub fn follow(&mut self, sequence: u32, payload: &[u8]) -> Vec<Piece> {
        match self.expected.map(|expected| sequence.wrapping_sub(expected) as i32) {
            Some(..0) => return Vec::new(),
            Some(0) => {}
            Some(1..) | None => *self = Self::default(),
        }
        self.expected = Some(sequence.wrapping_add(payload.len() as u32));
        let (mut pieces, mut at) = (Vec::new(), 0);
        while at < payload.len() {
            if self.left > 0 {
                let here = self.left.min(payload.len() - at);
                let contents = here.min(self.left.saturating_sub(TRAILER));
                if contents > 0 {
                    pieces.push(Piece { bytes: at..at + contents, is_last: self.is_last });
                }
                (at, self.left) = (at + here, self.left - here);
                continue;
            }
            self.header.push(payload[at]);
            at += 1;
            if !self.header.iter().zip(PREFIX).all(|(&found, wanted)| found == wanted) {
                *self = Self { expected: self.expected, ..Self::default() };
                break;
            }
            if self.header.len() == HEADER {
                self.left = u16::from_be_bytes([self.header[3], self.header[4]]).into();
                let is_full = self.left >= FULL + TRAILER;
                (self.is_last, self.is_full) = (self.is_full && !is_full, is_full);
                self.header.clear();
            }
        }
        pieces
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(contents: usize, byte: u8) -> Vec<u8> {
        let length = ((contents + TRAILER) as u16).to_be_bytes();
        [&PREFIX[..], &length, &vec![byte; contents], &[0; TRAILER]].concat()
    }

    #[test]
    fn the_last_record_of_a_large_message_is_found_however_it_is_split() {
        let stream = [record(9, 1), record(FULL, 1), record(30, 2), record(9, 1)].concat();
        for size in [1, 3, 1448, stream.len()] {
            let (mut records, mut sequence) = (Records::default(), u32::MAX - 100);
            let mut found = [Vec::<u8>::new(), Vec::new()];
            for segment in stream.chunks(size) {
                for piece in records.follow(sequence, segment) {
                    found[usize::from(piece.is_last)].extend(&segment[piece.bytes]);
                }
                sequence = sequence.wrapping_add(segment.len() as u32);
            }
            assert_eq!(found, [vec![1; FULL + 18], vec![2; 30]]);
        }
    }

    #[test]
    fn clear_text_and_repeated_segments_are_left_alone() {
        let mut records = Records::default();
        assert_eq!(records.follow(0, &[7; 100]), []);
        assert_eq!(records.follow(100, &record(9, 1)), [Piece { bytes: 5..14, is_last: false }]);
        assert_eq!(records.follow(100, &record(9, 1)), []);
    }
}
