//! A client's servers: which column each holds, and which have gone silent.
//!
//! Invariant: a column has at most one server, and a server at most one column, so no server
//! gets two queries of a round. A server is dropped only for what anybody could have seen, never
//! for the content of an answer.

use std::collections::BTreeMap;

use super::round::PerColumn;
use super::shape::Shape;
use super::transport::{Request, Transport};
use super::wire::{self, Description, Edition, Question, Reply};
use crate::layout::Layout;
use crate::{Error, ErrorKind, Remedy, Result};

/// Far above any cell that a store writes. It bounds what a description can make a client hold.
const MAX_CELL_BYTES: u32 = 64 << 20;

/// Keeps sums of offsets and lengths from overflowing.
const MAX_OBJECT_BYTES: u64 = 1 << 56;

/// The servers of one edition of one object.
#[derive(Clone)]
pub(super) struct Roster<T> {
    servers: Servers<T>,
    pub object: Description,
    pub layout: Layout,
    edition: Edition,
    /// For each column, its server, for as long as that answers.
    seats: Vec<Option<usize>>,
}

/// The transport, and what has become of its servers.
#[derive(Clone)]
struct Servers<T> {
    transport: T,
    key: String,
    names: Vec<String>,
    dropped: Vec<(usize, Silence)>,
    traffic_bytes: u64,
}

/// Why a server is not asked again.
#[derive(Clone, Debug, thiserror::Error)]
enum Silence {
    #[error("it does not offer the object")]
    NotPublished,
    #[error("it now has another version of the object")]
    Replaced,
    #[error("it has another object under that key than most of the servers")]
    Dissent,
    #[error("it serves the same node as {0}")]
    Twin(String),
    #[error("its reply does not fit the request")]
    Unfit,
    #[error("{0}")]
    Failed(String),
}

impl<T: Transport> Roster<T> {
    /// Asks every server to describe `key`, and keeps the largest group that agrees.
    pub fn call(transport: T, key: &str) -> Result<Self> {
        let names = transport.servers();
        let mut servers =
            Servers { transport, key: key.to_owned(), names, dropped: vec![], traffic_bytes: 0 };
        let message = wire::encode(&Question::Describe { key });
        let reply_limit_bytes = wire::MAX_DESCRIPTION_BYTES;
        let requests: Vec<Request> = (0..servers.names.len())
            .map(|server| Request { server, message: message.clone(), reply_limit_bytes })
            .collect();
        let claims = servers.ask(&requests, |reply| match reply {
            Reply::Description { column, object } => Some((column, object)),
            _ => None,
        });

        let mut votes: BTreeMap<&Description, usize> = BTreeMap::new();
        for (_, object) in claims.iter().flatten() {
            *votes.entry(object).or_default() += 1;
        }
        let Some((object, _)) = votes.into_iter().max_by_key(|&(_, votes)| votes) else {
            return Err(servers.nobody_offers());
        };
        let layout = layout_of(object).map_err(|cause| {
            let message = format!("the servers' description of {key:?} is unusable: {cause}");
            Error::corrupt(message).with_key(key)
        })?;

        let mut seats: Vec<Option<usize>> = vec![None; layout.nodes()];
        for (server, claim) in claims.iter().enumerate() {
            let Some((column, claimed)) = claim else { continue };
            match seats.get_mut(usize::from(*column)) {
                _ if claimed != object => servers.dismiss(server, Silence::Dissent),
                None => servers.dismiss(server, Silence::Unfit),
                Some(Some(first)) => {
                    servers.dismiss(server, Silence::Twin(servers.names[*first].clone()));
                }
                Some(seat) => *seat = Some(server),
            }
        }
        Ok(Self { servers, object: object.clone(), layout, edition: object.edition(), seats })
    }

    /// Sends each live column its query, in column order, and gives the answers. A server that
    /// gives none, or one of the wrong length, is dead from then on.
    pub fn query(&mut self, shape: Shape, queries: &PerColumn) -> PerColumn {
        let answer_bytes = self.layout.cells() * shape.slice_bytes();
        let request = |column: usize| {
            let server = self.seats[column]?;
            let message = wire::encode(&Question::Query {
                key: &self.servers.key,
                edition: self.edition,
                column: column as u16,
                block_bytes: shape.block_bytes as u32,
                axes: shape.axes as u8,
                slices: shape.slices as u8,
                query: queries[column].as_ref().expect("every live node has a query"),
            });
            Some(Request { server, message, reply_limit_bytes: answer_bytes + wire::FRAME_BYTES })
        };
        let requests: Vec<Request> = (0..self.seats.len()).filter_map(request).collect();
        let answers = self.servers.ask(&requests, |reply| match reply {
            Reply::Answer(answer) if answer.len() == answer_bytes => Some(answer.to_vec()),
            _ => None,
        });

        let mut answers = answers.into_iter();
        (self.seats.iter_mut())
            .map(|seat| {
                let answer = seat.and_then(|_| answers.next().flatten());
                *seat = seat.filter(|_| answer.is_some());
                answer
            })
            .collect()
    }

    /// For each column, whether its server is thought to be alive.
    pub fn live(&self) -> Vec<bool> {
        self.seats.iter().map(Option::is_some).collect()
    }

    pub fn key(&self) -> &str {
        &self.servers.key
    }

    pub fn traffic_bytes(&self) -> u64 {
        self.servers.traffic_bytes
    }

    /// The error for a read that needs `required` recovery sets of each part, and has `sets`.
    pub fn too_few(&self, sets: usize, required: usize) -> Error {
        let servers = &self.servers;
        if servers.dropped.iter().any(|(_, why)| matches!(why, Silence::Replaced)) {
            let key = &servers.key;
            let message = format!("{key:?} was replaced while it was being read; read it again");
            return Error::new(ErrorKind::Changed, message).with_key(key);
        }
        let (live, nodes) = (self.seats.iter().flatten().count(), self.seats.len());
        servers.unavailable(format!(
            "{live} of its {nodes} nodes answer, too few for a private read: that needs {required} \
             recovery sets for each part, and one part has {sets}; give or start more of its servers"
        ))
    }
}

impl<T: Transport> Servers<T> {
    /// One value for each request. Servers whose reply gives none are dismissed.
    fn ask<V>(
        &mut self,
        requests: &[Request],
        read: impl Fn(Reply) -> Option<V>,
    ) -> Vec<Option<V>> {
        let replies = self.transport.exchange(requests);
        assert_eq!(replies.len(), requests.len(), "a transport gives one reply for each request");
        let judge = |reply: std::io::Result<Vec<u8>>| {
            let reply = reply.map_err(|cause| Silence::Failed(cause.to_string()))?;
            match wire::decode(&reply).map_err(|cause| Silence::Failed(cause.to_string()))? {
                Reply::NotPublished => Err(Silence::NotPublished),
                Reply::Replaced => Err(Silence::Replaced),
                reply => read(reply).ok_or(Silence::Unfit),
            }
        };
        let verdicts: Vec<Result<V, Silence>> = (requests.iter().zip(replies))
            .map(|(request, reply)| {
                let reply_bytes = reply.as_ref().map_or(0, Vec::len);
                self.traffic_bytes += (request.message.len() + reply_bytes) as u64;
                judge(reply)
            })
            .collect();
        // If all failed, the error that follows says why, and warnings would only repeat it.
        let goes_on = verdicts.iter().any(Result::is_ok);
        (requests.iter().zip(verdicts))
            .map(|(request, verdict)| match verdict {
                Ok(value) => Some(value),
                Err(why) if goes_on => {
                    self.dismiss(request.server, why);
                    None
                }
                Err(why) => {
                    self.dropped.push((request.server, why));
                    None
                }
            })
            .collect()
    }

    fn dismiss(&mut self, server: usize, why: Silence) {
        tracing::warn!(target: "duplet", "going on without {}: {why}", self.names[server]);
        self.dropped.push((server, why));
    }

    fn nobody_offers(&self) -> Error {
        if self.dropped.iter().any(|(_, why)| matches!(why, Silence::NotPublished)) {
            let key = &self.key;
            let message = format!(
                "no server offers {key:?}; only pinned objects can be read privately, so put it pinned"
            );
            return Error::new(ErrorKind::NotFound, message).with_remedy(Remedy::Pin).with_key(key);
        }
        self.unavailable("no server answers; check their addresses".to_owned())
    }

    fn unavailable(&self, summary: String) -> Error {
        let mut message = format!("cannot read {:?} privately: {summary}", self.key);
        for (server, why) in &self.dropped {
            message += &format!("\n  {}: {why}", self.names[*server]);
        }
        let names = self.dropped.iter().map(|(server, _)| self.names[*server].clone()).collect();
        Error::new(ErrorKind::Unavailable, message).with_key(&self.key).with_nodes(names)
    }
}

fn layout_of(object: &Description) -> Result<Layout> {
    if !(1..=MAX_CELL_BYTES).contains(&object.cell_bytes) || object.bytes > MAX_OBJECT_BYTES {
        return Err(Error::invalid("its size or its cell size is out of range"));
    }
    Layout::from_recipe(object.code.clone().into())
}
