//! A local SMS gateway, for the `http` provider to post to.

use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use tokio::net::TcpListener;

use super::inbox::Inbox;
use crate::domain::method::DeliveryMethod;

#[derive(Deserialize)]
struct Sms {
    id: String,
    to: String,
    text: String,
}

pub async fn serve(listener: TcpListener, inbox: Inbox) {
    let send = |Json(sms): Json<Sms>| async move {
        inbox.add(DeliveryMethod::Sms, &sms.id, sms.to, None, sms.text)
    };
    let _ = axum::serve(listener, Router::new().route("/send", post(send))).await;
}
