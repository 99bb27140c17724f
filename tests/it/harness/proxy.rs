//! A TCP proxy on loopback that can cut, stall or lose what passes through it.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    Open,
    /// Closes every connection, and each new one.
    Cut,
    /// Requests reach the server, and its answers are thrown away.
    LosingAnswers,
    /// Holds everything back, in silence, until the flow changes.
    Stalled,
}

/// Sees each piece on its way to the server. After `false`, that connection passes nothing more.
pub type Censor = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

pub struct Proxy {
    pub port: u16,
    flow: watch::Sender<Flow>,
    _server: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn to(target: u16) -> Proxy {
        Proxy::censored(target, Arc::new(|_| true)).await
    }

    pub async fn censored(target: u16, censor: Censor) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, flow) = (listener.local_addr().unwrap().port(), watch::Sender::new(Flow::Open));
        let shared = flow.clone();
        let server = tokio::spawn(async move {
            let mut connections = tokio::task::JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, target, shared.clone(), censor.clone()));
            }
        });
        Proxy { port, flow, _server: AbortOnDropHandle::new(server) }
    }

    pub async fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
        // Lets every connection see this flow before another is set.
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}

async fn relay(
    client: TcpStream,
    target: u16,
    flow: watch::Sender<Flow>,
    censor: Censor,
) -> std::io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) =
        (client.into_split(), server.into_split());
    let mut watcher = flow.subscribe();
    tokio::select! {
        biased;
        _ = async { watcher.wait_for(|flow| *flow == Flow::Cut).await.map(drop) } => Ok(()),
        ended = pump(from_client, to_server, &flow, Some(censor)) => ended,
        ended = pump(from_server, to_client, &flow, None) => ended,
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    flow: &watch::Sender<Flow>,
    censor: Option<Censor>,
) -> std::io::Result<()> {
    let (mut buffer, mut broken) = (vec![0; 65536], false);
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return Ok(());
        }
        // As on a real connection, nothing arrives after a gap.
        broken |= match &censor {
            Some(passes) => !passes(&buffer[..length]),
            None => *flow.borrow() == Flow::LosingAnswers,
        };
        drop(flow.subscribe().wait_for(|flow| *flow != Flow::Stalled).await);
        if !broken {
            to.write_all(&buffer[..length]).await?;
        }
    }
}
