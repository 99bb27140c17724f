//! Routes about the service itself. They need no credential.

use std::sync::LazyLock;

use axum::http::{Method, StatusCode};
use serde_json::Value;

use crate::http::call::{Call, Reply, reply};
use crate::http::openapi;
use crate::http::operation::Operation;

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::new(Method::GET, "/openapi.json", document)
            .named("openapi", "This document")
            .scope(None)
            .answers::<Value>(200, "OpenAPI 3.1"),
    ]
}

async fn document(_: Call) -> Reply {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(openapi);
    reply(StatusCode::OK, &*DOCUMENT)
}
