//! An SMS gateway that hands each message to a function.

use std::sync::Arc;

use axum::body::Bytes;
use axum::serve::ListenerExt;
use serde::Deserialize;
use tokio::net::TcpSocket;
use tokio_util::task::AbortOnDropHandle;

#[derive(Deserialize)]
pub struct Sms {
    pub id: String,
    pub to: String,
    pub text: String,
}

pub struct Gateway {
    pub url: String,
    _server: AbortOnDropHandle<()>,
}

/// It answers once `take` has finished.
pub fn start<F: Future<Output = ()> + Send>(
    take: impl Fn(Sms) -> F + Send + Sync + 'static,
) -> Gateway {
    let (socket, take) = (TcpSocket::new_v4().unwrap(), Arc::new(take));
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}/send", socket.local_addr().unwrap());
    let listener = socket.listen(4096).unwrap().tap_io(|socket| socket.set_nodelay(true).unwrap());
    let receive =
        move |body: Bytes| async move { take(serde_json::from_slice(&body).unwrap()).await };
    let server = tokio::spawn(async {
        axum::serve(listener, axum::Router::new().fallback(receive)).await.unwrap()
    });
    Gateway { url, _server: AbortOnDropHandle::new(server) }
}
