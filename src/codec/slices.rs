//! Erasure coding of plain slices, for users who move and keep the shards themselves.
//!
//! Invariant: the data, padded with zeros, is one stripe of p equal parts, and a shard is one
//! node's t cells end to end, with no header and no checksum.

use std::borrow::Cow;

use super::combine;
use crate::layout::{Cell, Column, Layout, Part, Plan, Symbol};
use crate::{Error, ErrorKind, Result};

impl Layout {
    /// Encodes `data` as one shard for each node, all of one length.
    ///
    /// Any [`survives`](Self::survives) of the shards may be lost. They hold nothing but coded
    /// bytes, so keep the data's length and each shard's position, and detect damage yourself: a
    /// wrong shard decodes to wrong bytes. A `Store` does all that for you.
    ///
    /// ```
    /// let layout: duplet::Layout = "simplex:3".parse()?;
    /// let data = b"any three of seven may go";
    /// let mut shards: Vec<_> = layout.encode(data).into_iter().map(Some).collect();
    /// shards[..3].fill(None);
    /// assert_eq!(layout.decode(&shards, data.len())?, data);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub fn encode(&self, data: &[u8]) -> Vec<Vec<u8>> {
        let cell_bytes = data.len().div_ceil(self.parts());
        let mut parts: Vec<Cow<[u8]>> = data.chunks(cell_bytes.max(1)).map(Cow::from).collect();
        parts.resize(self.parts(), Cow::default());
        for part in parts.iter_mut().filter(|part| part.len() < cell_bytes) {
            part.to_mut().resize(cell_bytes, 0);
        }
        let input = |&(part, factor): &(Part, u8)| (&*parts[part.index()], factor);
        let shard = |column| {
            let mut shard = vec![0; self.cells() * cell_bytes];
            for (cell, out) in cells_of(self, column).zip(shard.chunks_mut(cell_bytes.max(1))) {
                combine(out, &self.terms(cell).iter().map(input).collect::<Vec<_>>());
            }
            shard
        };
        (0..self.nodes() as u16).map(Column).map(shard).collect()
    }

    /// Gives back the `length` bytes that [`encode`](Self::encode) was given, from one entry a node:
    /// its shard, or `None` if that is lost.
    ///
    /// This succeeds whenever the shards at hand determine the data, which is often so after more
    /// losses than the layout is sure to survive.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`] if too many shards are lost. [`ErrorKind::InvalidInput`] if the
    /// number of entries or the length of a shard does not fit the layout and `length`.
    pub fn decode(&self, shards: &[Option<impl AsRef<[u8]>>], length: usize) -> Result<Vec<u8>> {
        let shards = Shards::check(self, shards)?;
        if shards.cell_bytes != length.div_ceil(self.parts()) {
            return Err(Error::invalid(format!(
                "shards of {} bytes were not encoded from {length} bytes on {self}; \
                 pass the length of the data that was encoded",
                shards.cell_bytes * self.cells()
            )));
        }
        let parts: Vec<_> = (0..self.parts() as u16).map(|part| Symbol::Part(Part(part))).collect();
        let mut at_hand: Vec<_> =
            shards.columns(true).into_iter().flat_map(|column| cells_of(self, column)).collect();
        // A cell that is just a part needs only a copy.
        at_hand.sort_by_key(|&cell| self.terms(cell).len());
        let mut data = shards.carry_out(&self.solve(&parts, &at_hand), 0..self.parts())?;
        data.truncate(length);
        Ok(data)
    }

    /// Fills in every `None` among `shards` with the shard that [`encode`](Self::encode) made for
    /// that node, reading as few cells as the layout allows.
    ///
    /// ```
    /// let layout: duplet::Layout = "fvy".parse()?;
    /// let whole: Vec<_> = layout.encode(b"two of four may go").into_iter().map(Some).collect();
    /// let mut shards = vec![None, whole[1].clone(), None, whole[3].clone()];
    /// layout.reconstruct(&mut shards)?;
    /// assert_eq!(shards, whole);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`] if too many shards are lost. [`ErrorKind::InvalidInput`] if the
    /// number of entries or the length of a shard does not fit the layout. Nothing is changed then.
    pub fn reconstruct(&self, shards: &mut [Option<Vec<u8>>]) -> Result<()> {
        let at_hand = Shards::check(self, shards)?;
        let lost = at_hand.columns(false);
        let plan = self.plan_rebuild(&lost, &at_hand.columns(true));
        let rebuilt: Vec<Vec<u8>> = (0..lost.len())
            .map(|index| at_hand.carry_out(&plan, index * self.cells()..(index + 1) * self.cells()))
            .collect::<Result<_>>()?;
        for (column, shard) in lost.into_iter().zip(rebuilt) {
            shards[column.index()] = Some(shard);
        }
        Ok(())
    }
}

fn cells_of(layout: &Layout, column: Column) -> impl Iterator<Item = Cell> + use<> {
    (0..layout.cells() as u16).map(move |row| Cell { column, row })
}

pub(super) fn cell_of(shard: &[u8], cell: Cell, cell_bytes: usize) -> &[u8] {
    &shard[usize::from(cell.row) * cell_bytes..][..cell_bytes]
}

/// A user's shards, once their number and lengths are known to fit the layout.
struct Shards<'a> {
    layout: &'a Layout,
    shards: Vec<Option<&'a [u8]>>,
    cell_bytes: usize,
}

impl<'a> Shards<'a> {
    fn check(layout: &'a Layout, shards: &'a [Option<impl AsRef<[u8]>>]) -> Result<Self> {
        if shards.len() != layout.nodes() {
            return Err(Error::invalid(format!(
                "{layout} has {} shards, but {} were given; pass None in the place of each lost one",
                layout.nodes(),
                shards.len()
            )));
        }
        let shards: Vec<_> = shards.iter().map(|shard| shard.as_ref().map(AsRef::as_ref)).collect();
        let mut lengths = shards.iter().flatten().map(|shard| shard.len());
        let length = lengths.next().ok_or_else(|| too_few(layout, layout.nodes()))?;
        if let Some(other) = lengths.find(|&other| other != length) {
            return Err(Error::invalid(format!(
                "one shard has {length} bytes and another {other}; \
                 pass None in the place of a shard that is not whole"
            )));
        }
        if !length.is_multiple_of(layout.cells()) {
            return Err(Error::invalid(format!(
                "a shard of {layout} holds {} equal cells, so it cannot have {length} bytes; \
                 use the layout that encoded it",
                layout.cells()
            )));
        }
        Ok(Self { layout, shards, cell_bytes: length / layout.cells() })
    }

    fn columns(&self, present: bool) -> Vec<Column> {
        let columns = (0..self.shards.len() as u16).map(Column);
        columns.filter(|column| self.shards[column.index()].is_some() == present).collect()
    }

    /// The given sums of `plan`, end to end.
    fn carry_out(&self, plan: &Plan, sums: std::ops::Range<usize>) -> Result<Vec<u8>> {
        let mut out = vec![0; sums.len() * self.cell_bytes];
        for (index, sum) in plan.sums[sums].iter().enumerate() {
            let sum =
                sum.as_ref().ok_or_else(|| too_few(self.layout, self.columns(false).len()))?;
            let inputs = sum.iter().map(|term| {
                let cell = plan.reads[term.input];
                let shard = self.shards[cell.column.index()].expect("plans read what is at hand");
                (cell_of(shard, cell, self.cell_bytes), term.factor)
            });
            let out = &mut out[index * self.cell_bytes..][..self.cell_bytes];
            combine(out, &inputs.collect::<Vec<_>>());
        }
        Ok(out)
    }
}

fn too_few(layout: &Layout, lost: usize) -> Error {
    let (nodes, survives) = (layout.nodes(), layout.survives());
    let message = format!(
        "{lost} of {nodes} shards are lost, and {layout} is sure to survive only {survives}; \
         fetch more shards"
    );
    Error::new(ErrorKind::Unavailable, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::random_bytes;

    fn without(shards: &[Vec<u8>], lost: u32) -> Vec<Option<Vec<u8>>> {
        let kept =
            |(node, shard): (usize, &Vec<u8>)| (lost >> node & 1 == 0).then(|| shard.clone());
        shards.iter().enumerate().map(kept).collect()
    }

    #[test]
    fn every_pattern_of_losses_gives_the_right_bytes_or_an_error() {
        for spec in ["simplex:3", "fvy", "small:3", "copies:3", "rs:4+3"] {
            let layout: Layout = spec.parse().unwrap();
            for length in [0, 1, layout.parts(), 1001] {
                let data = random_bytes(length as u64, length);
                let whole = layout.encode(&data);
                for lost in 0..1u32 << layout.nodes() {
                    let mut shards = without(&whole, lost);
                    let (decoded, rebuilt) =
                        (layout.decode(&shards, length), layout.reconstruct(&mut shards));
                    if let Ok(decoded) = decoded {
                        assert_eq!(decoded, data, "{spec} without {lost:b}");
                        assert_eq!(shards, without(&whole, 0), "{spec} without {lost:b}");
                    } else {
                        assert!(lost.count_ones() as usize > layout.survives(), "{spec}, {lost:b}");
                        assert_eq!(decoded.unwrap_err().kind(), ErrorKind::Unavailable);
                        assert_eq!(rebuilt.unwrap_err().kind(), ErrorKind::Unavailable);
                        assert_eq!(shards, without(&whole, lost));
                    }
                }
            }
        }
    }

    #[test]
    fn shards_are_the_cells_of_the_padded_data() {
        let mut shards = "simplex:2".parse::<Layout>().unwrap().encode(&[1, 2, 4]);
        shards.sort();
        assert_eq!(shards, [[1, 2], [4, 0], [5, 2]]);
    }

    #[test]
    fn shards_that_do_not_fit_are_refused_with_the_reason() {
        let layout: Layout = "fvy".parse().unwrap();
        let refusal = |shards: &[Option<Vec<u8>>], length| {
            let error = layout.decode(shards, length).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            error.to_string()
        };
        let mut shards = without(&layout.encode(&[7; 24]), 0);
        assert!(refusal(&shards[1..], 24).contains("fvy has 4 shards, but 3 were given"));
        assert!(refusal(&shards, usize::MAX).contains("shards of 14 bytes were not encoded from"));
        shards[0].as_mut().unwrap().pop();
        assert!(refusal(&shards, 24).contains("one shard has 13 bytes and another 14"));
        shards[1..].fill(None);
        assert!(refusal(&shards, 24).contains("holds 7 equal cells"));
    }
}
