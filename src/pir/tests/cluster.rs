//! An object's columns in memory, and a transport to them that records what each node sees.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use crate::layout::{Cell, Column, Layout, field};
use crate::pir::round::Random;
use crate::pir::scan::scan;
use crate::pir::shape::{Geometry, Shape};
use crate::pir::wire::{self, Description, Question, Reply};
use crate::pir::{Request, Transport};

pub struct Cluster {
    pub layout: Layout,
    pub geometry: Geometry,
    pub object: Description,
    /// The object, padded to whole stripes.
    pub padded: Vec<u8>,
    columns: Vec<Vec<u8>>,
}

impl Cluster {
    /// Random bytes that end a little short of `stripes` stripes.
    pub fn random(spec: &str, cell_bytes: usize, stripes: usize) -> Self {
        let parts = spec.parse::<Layout>().unwrap().parts();
        let mut bytes = vec![0; stripes * parts * cell_bytes - 1];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        Self::holding(spec, cell_bytes, &bytes)
    }

    /// Encodes by the layout's definition, byte by byte.
    pub fn holding(spec: &str, cell_bytes: usize, bytes: &[u8]) -> Self {
        let layout: Layout = spec.parse().unwrap();
        let geometry = Geometry::new(&layout, cell_bytes, bytes.len() as u64);
        let mut padded = bytes.to_vec();
        padded.resize(geometry.stripes as usize * layout.parts() * cell_bytes, 0);
        let mut columns = vec![Vec::new(); layout.nodes()];
        for stripe in padded.chunks(layout.parts() * cell_bytes) {
            for (column, shard) in (0..).map(Column).zip(&mut columns) {
                for row in 0..layout.cells() as u16 {
                    let terms = layout.terms(Cell { column, row });
                    shard.extend((0..cell_bytes).map(|at| {
                        terms.iter().fold(0, |sum, &(part, factor)| {
                            sum ^ field::mul(factor, stripe[part.index() * cell_bytes + at])
                        })
                    }));
                }
            }
        }
        let object = Description {
            identity: [7; 8],
            bytes: bytes.len() as u64,
            cell_bytes: cell_bytes as u32,
            code: layout.recipe().into(),
            table: None,
        };
        Self { layout, geometry, object, padded, columns }
    }

    pub fn blocks(&self, block_bytes: usize) -> impl Iterator<Item = (u64, &[u8])> {
        (0..).zip(self.padded.chunks(block_bytes))
    }

    pub fn answer(&self, node: usize, shape: Shape, query: &[u8]) -> Vec<u8> {
        let bytes = self.geometry.cells * self.geometry.cell_bytes;
        let cells_of = |stripe| &self.columns[node][stripe as usize * bytes..][..bytes];
        scan(self.geometry, shape, query, cells_of).answer
    }
}

/// Runs `test` on a pool of one thread, which spares each tiny scan a hand-over between threads.
pub fn on_one_thread(test: impl FnOnce() + Send) {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(test);
}

pub fn seeded(seed: u64) -> Box<Random> {
    let mut random = fastrand::Rng::with_seed(seed);
    Box::new(move |bytes| {
        random.fill(bytes);
        Ok(())
    })
}

/// How a node misbehaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fault {
    #[default]
    None,
    Dead,
    /// Describes the object, and answers no query.
    DiesInFlight,
    /// Spoils its answer for the cell in this row.
    Lies(usize),
    AnswersShort,
    AnswersNoise,
    DescribesAnother,
    ClaimsColumn(u16),
}

/// A query as a node saw it: the node, and the whole message.
pub type Sighting = (usize, Vec<u8>);

#[derive(Clone)]
pub struct Link<'a> {
    cluster: &'a Cluster,
    /// The node behind each server.
    pub nodes: Vec<usize>,
    faults: Vec<Fault>,
    /// Whether to answer zeros, which is quicker, and just as consistent as the truth.
    pub is_idle: bool,
    pub seen: Rc<RefCell<Vec<Sighting>>>,
}

impl<'a> Link<'a> {
    pub fn new(cluster: &'a Cluster, faulty: &[(usize, Fault)]) -> Self {
        let mut faults = vec![Fault::None; cluster.layout.nodes()];
        for &(node, fault) in faulty {
            faults[node] = fault;
        }
        let nodes = (0..faults.len()).collect();
        Self { cluster, nodes, faults, is_idle: false, seen: Rc::default() }
    }

    fn reply(&self, node: usize, message: &[u8]) -> io::Result<Vec<u8>> {
        let (cluster, fault) = (self.cluster, self.faults[node]);
        if fault == Fault::Dead {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let Question::Query { block_bytes, axes, slices, query, .. } = wire::decode(message)?
        else {
            let mut object = cluster.object.clone();
            object.bytes += u64::from(fault == Fault::DescribesAnother);
            let column = if let Fault::ClaimsColumn(column) = fault { column } else { node as u16 };
            return Ok(wire::encode(&Reply::Description { column, object }));
        };
        self.seen.borrow_mut().push((node, message.to_vec()));
        let shape = Shape::new(cluster.geometry, block_bytes as usize, axes.into(), slices.into())?;
        let mut answer = match self.is_idle {
            true => vec![0; cluster.geometry.cells * shape.slice_bytes()],
            false => cluster.answer(node, shape, query),
        };
        match fault {
            Fault::DiesInFlight => return Err(io::ErrorKind::TimedOut.into()),
            Fault::AnswersNoise => return Ok(answer),
            Fault::AnswersShort => answer.truncate(answer.len() - 1),
            Fault::Lies(row) => answer[row * shape.slice_bytes()] ^= 0x35,
            _ => {}
        }
        Ok(wire::encode(&Reply::Answer(&answer)))
    }
}

impl Transport for Link<'_> {
    fn servers(&self) -> Vec<String> {
        (0..self.nodes.len()).map(|server| format!("server-{server}")).collect()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        let reply = |request: &Request| {
            let reply = self.reply(self.nodes[request.server()], request.message())?;
            assert!(reply.len() <= request.reply_limit_bytes());
            Ok(reply)
        };
        requests.iter().map(reply).collect()
    }
}
