//! The seam between a client and whatever carries its messages.

use std::io;

use super::Server;

/// Carries a [`Client`](super::Client)'s requests to its servers, each of which passes them to
/// [`Server::answer`].
///
/// Privacy rests on two duties of the transport. It keeps each request from everyone but its
/// server, since any two of a round can give the record away. And it treats all of them alike:
/// it sends every one, once, and waits for every reply or for a fixed deadline.
pub trait Transport {
    /// A name for each server, for use in messages. [`Request::server`] indexes this list, which
    /// may be in any order, and must have no server twice.
    fn servers(&self) -> Vec<String>;

    /// Sends the requests, at the same time if it can, and returns their replies in the same
    /// order. An error is a server that refused, failed or ran late; it is not asked again.
    /// Any other number of replies makes the client panic.
    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>>;
}

/// Servers in the client's own process. This hides nothing, and is for tests and examples.
impl Transport for &[Server] {
    fn servers(&self) -> Vec<String> {
        (0..self.len()).map(|server| format!("server {server}")).collect()
    }

    fn exchange(&mut self, requests: &[Request]) -> Vec<io::Result<Vec<u8>>> {
        requests.iter().map(|request| Ok(self[request.server].answer(&request.message)?)).collect()
    }
}

/// A message for one server.
#[derive(Clone, Debug)]
pub struct Request {
    pub(super) server: usize,
    pub(super) message: Vec<u8>,
    pub(super) reply_limit_bytes: usize,
}

impl Request {
    /// The server's place in [`Transport::servers`].
    pub fn server(&self) -> usize {
        self.server
    }

    /// The bytes to deliver.
    pub fn message(&self) -> &[u8] {
        &self.message
    }

    /// No true reply is longer, so the transport should give up on one that is.
    pub fn reply_limit_bytes(&self) -> usize {
        self.reply_limit_bytes
    }
}
