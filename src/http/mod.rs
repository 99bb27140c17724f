//! The HTTP door: OneSpan's routes, on the same service as the queues.

mod auth;
mod call;
mod error;
mod input;
mod operation;
mod routes;
mod server;
mod spec;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

pub use server::Server;
pub use spec::openapi;

use crate::service::Service;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    listen: SocketAddr,
    tls: Option<server::TlsSettings>,
    clients: BTreeMap<String, auth::ClientSettings>,
    max_connections: u32,
    max_waits: u32,
}

impl Default for HttpSettings {
    fn default() -> Self {
        HttpSettings {
            listen: ([127, 0, 0, 1], 8080).into(),
            tls: None,
            clients: BTreeMap::new(),
            max_connections: 4096,
            max_waits: 1024,
        }
    }
}

/// What every handler shares.
struct Api {
    service: Arc<Service>,
    clients: auth::Clients,
    /// A place for each open long poll.
    waits: Semaphore,
    /// Requests being handled. They finish even if their connection does not.
    work: TaskTracker,
}
