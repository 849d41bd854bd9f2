//! Reads a range as a sequence of rounds.
//!
//! Invariant: the number, the order and the shape of the rounds follow from the range's
//! [`Outline`] and from which servers answer. Neither the offset nor the content of an answer
//! changes what is sent.

use std::fmt;
use std::ops::Range;

use super::choose::{Margins, Outline, cheapest};
use super::roster::Roster;
use super::round::{Random, Round, Verdict, fewest_sets, parts};
use super::shape::{Geometry, Place, Shape};
use super::transport::Transport;
use super::{fill_from_system, table};
use crate::{Error, Remedy, Result};

/// What a [`Client`] guards against, beyond one curious server.
#[derive(Clone, Debug)]
pub struct ClientOptions {
    colluders: u8,
    spare_sets: Option<u8>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self { colluders: 1, spare_sets: None }
    }
}

impl ClientOptions {
    /// The defaults: no collusion, and one spare recovery set for as long as there is one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Hides the record from any `count` servers that pool what they see. The default is 1.
    ///
    /// It takes at least `count + 1` recovery sets. Above 1, each block is fetched from every part
    /// of the layout, at that many times the cost, since two servers can tell which part is read.
    #[must_use]
    pub fn colluders(mut self, count: u8) -> Self {
        self.colluders = count;
        self
    }

    /// Insists on `count` recovery sets beyond those that determine a record; a read fails
    /// without them.
    ///
    /// With 0, traffic is least and a wrong answer goes unnoticed. With 1, one wrong server is
    /// detected. From 2 on, one is corrected and `count - 1` are detected.
    #[must_use]
    pub fn spare_sets(mut self, count: u8) -> Self {
        self.spare_sets = Some(count);
        self
    }

    /// Like [`Client::connect`], with these options.
    ///
    /// # Errors
    /// Those of [`Client::connect`]. `InvalidInput` if the object's layout could not meet the
    /// options even with every server up.
    pub fn connect<T: Transport>(self, transport: T, key: &str) -> Result<Client<T>> {
        if self.colluders == 0 {
            return Err(Error::invalid("the number of colluders is at least 1: a server alone"));
        }
        let roster = Roster::call(transport, key)?;
        let (sets, required) = (roster.layout.availability(), self.least_sets());
        if sets < required {
            return Err(Error::invalid(format!(
                "cannot read {key:?} privately: that takes {required} recovery sets, and its layout \
                 has {sets}; ask for fewer colluders or spare sets, or put it pinned in a layout \
                 with a higher k"
            )).with_remedy(Remedy::Pin)
            .with_key(key));
        }
        Ok(Client::new(roster, self, Box::new(fill_from_system)))
    }

    /// The sets that the least demanding shape takes.
    fn least_sets(&self) -> usize {
        usize::from(self.colluders) + 1 + usize::from(self.spare_sets.unwrap_or(0))
    }
}

/// Reads one version of a pinned object so that no single server learns which bytes.
///
/// A server that fails once is not asked again; connect anew to take it back. The client never
/// falls back to a plain read. See the [module](super) for an example.
pub struct Client<T> {
    roster: Roster<T>,
    geometry: Geometry,
    options: ClientOptions,
    random: Box<Random>,
}

impl<T: Transport> Client<T> {
    /// Asks the transport's servers about `key`, which they therefore learn.
    ///
    /// # Errors
    /// `NotFound` if no server has a pinned object of that key, `Unavailable` if none answers,
    /// and `InvalidInput` if its layout has fewer than two recovery sets.
    pub fn connect(transport: T, key: &str) -> Result<Self> {
        ClientOptions::new().connect(transport, key)
    }

    pub(super) fn new(roster: Roster<T>, options: ClientOptions, random: Box<Random>) -> Self {
        let object = &roster.object;
        let geometry = Geometry::new(&roster.layout, object.cell_bytes as usize, object.bytes);
        Self { roster, geometry, options, random }
    }

    /// The object's size in bytes.
    pub fn size(&self) -> u64 {
        self.roster.object.bytes
    }

    /// The bytes of all messages so far, both ways, without the transport's own framing.
    pub fn traffic_bytes(&self) -> u64 {
        self.roster.traffic_bytes()
    }

    /// Whether the next read would notice a wrong answer. If so, every read before it would have.
    pub fn detects_wrong_answers(&self) -> bool {
        self.margins().spare > 0
    }

    /// Reads `range`. Each server learns its length and whether its start is a multiple of that,
    /// and nothing else about it.
    ///
    /// Such an aligned range takes one fetch if its length is a power of two no larger than a
    /// cell. Any other of that size may take two. Each fetch has every server scan its shard.
    ///
    /// # Errors
    /// `InvalidInput` if the range does not lie within the object, `Unavailable` if too few
    /// servers answer, and `Changed` if the object was replaced. `Corrupt` if the answers
    /// contradict each other: a server that sees you try again learns something of the range.
    pub fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let key = self.roster.key();
        if range.start > range.end || range.end > self.size() {
            let message = format!(
                "the range {range:?} runs backwards or past the end of {key:?}, which has {} bytes",
                self.size()
            );
            return Err(Error::invalid(message).with_key(key));
        }
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let bytes = range.end - range.start;
        let outline = Outline { bytes, aligned: range.start.is_multiple_of(bytes) };
        // An attempt fails only when a server has gone silent, so this ends.
        loop {
            let (shape, margins) = self.plan(outline)?;
            let block_bytes = shape.block_bytes as u64;
            let all = self.size().div_ceil(block_bytes);
            let count = outline.blocks(shape.block_bytes).min(all);
            let first = (range.start / block_bytes).min(all - count);
            if let Some(mut blocks) = self.fetch(shape, margins, first..first + count)? {
                blocks.drain(..(range.start - first * block_bytes) as usize);
                blocks.truncate(bytes as usize);
                return Ok(blocks);
            }
        }
    }

    /// Looks `key` up in a published [`Table`](super::Table). The servers see the same whatever
    /// the key is, and whether or not it is there.
    ///
    /// # Errors
    /// Those of [`read`](Self::read). `InvalidInput` if the object is not a table.
    pub fn lookup(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let name = self.roster.key().to_owned();
        let header = self.roster.object.table;
        let Some(bucket) = header.and_then(|header| header.bucket_of(key, self.size())) else {
            let message = format!("{name:?} is not a lookup table; publish it as one");
            return Err(Error::invalid(message).with_remedy(Remedy::PublishTable).with_key(&name));
        };
        table::find(&self.read(bucket)?, key).map_err(|error| error.with_key(&name))
    }

    fn sets(&self) -> usize {
        fewest_sets(&self.roster.layout, &self.roster.live())
    }

    fn margins(&self) -> Margins {
        let has_spare = || usize::from(self.sets() > self.options.least_sets());
        let spare = self.options.spare_sets.map_or_else(has_spare, usize::from);
        Margins { colluders: self.options.colluders.into(), spare }
    }

    fn plan(&self, outline: Outline) -> Result<(Shape, Margins)> {
        let (sets, margins) = (self.sets(), self.margins());
        if sets < self.options.least_sets() {
            return Err(self.roster.too_few(sets, self.options.least_sets()));
        }
        let shape = cheapest(self.geometry, outline, sets, margins).ok_or_else(|| {
            let key = self.roster.key();
            let message = format!(
                "cannot read {key:?} privately: with {sets} recovery sets its queries would be over \
                 the limit of 1 MiB; publish it in smaller pieces, or in a layout with more sets"
            );
            Error::invalid(message).with_key(key)
        })?;
        Ok((shape, margins))
    }

    /// The blocks numbered `numbers`, end to end, or `None` if too many servers went silent.
    pub(super) fn fetch(
        &mut self,
        shape: Shape,
        margins: Margins,
        numbers: Range<u64>,
    ) -> Result<Option<Vec<u8>>> {
        let mut blocks = Vec::new();
        let (mut corrected, mut contradicted) = (false, false);
        for number in numbers {
            let wanted = self.geometry.locate(shape.block_bytes, number);
            // Two nodes of one recovery set get equal queries, and so could tell the part.
            let asked = parts(&self.roster.layout)
                .filter(|&part| part == wanted.part || margins.colluders > 1);
            for part in asked {
                let block = match self.round(shape, margins, Place { part, ..wanted })? {
                    Verdict::Retry => return Ok(None),
                    Verdict::Block(block) => block,
                    Verdict::Corrected(block) => {
                        corrected = true;
                        block
                    }
                    // Stopping here would tell the liar that the cell it spoiled was wanted.
                    Verdict::Contradiction => {
                        contradicted = true;
                        continue;
                    }
                };
                if part == wanted.part {
                    blocks.extend(block);
                }
            }
        }

        let key = self.roster.key();
        if contradicted {
            let message = format!(
                "the servers' answers for {key:?} contradict each other, so one of them is faulty \
                 or lying; have their operators scrub their store"
            );
            return Err(Error::corrupt(message).with_remedy(Remedy::Scrub).with_key(key));
        }
        if corrected {
            tracing::warn!(target: "duplet", "corrected a server's wrong answer for {key:?}");
        }
        Ok(Some(blocks))
    }

    fn round(&mut self, shape: Shape, margins: Margins, place: Place) -> Result<Verdict> {
        let (layout, live) = (self.roster.layout.clone(), self.roster.live());
        let round = Round { layout: &layout, live: &live, shape, margins };
        let queries = round.queries(place, &mut self.random)?;
        Ok(round.decode(place.part, &self.roster.query(shape, &queries)))
    }
}

impl<T: Transport> fmt::Debug for Client<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("key", &self.roster.key()).finish_non_exhaustive()
    }
}
