//! `/receipts/{provider}`: where providers report what became of a message.

use axum::http::Method;
use serde_json::Value;
use url::form_urlencoded;

use crate::delivery::providers::Notice;
use crate::http::auth::forbidden;
use crate::http::call::{Call, Reply, briefly, no_content};
use crate::http::operation::Operation;

pub fn operations() -> Vec<Operation> {
    [(Method::GET, "getReceipt"), (Method::POST, "postReceipt")]
        .map(|(method, id)| {
            Operation::new(method, "/v1/receipts/{provider}", receive)
                .named(id, "A provider's delivery receipt, at the URL that came with the message")
                .scope(None)
                .ends(204, "Taken")
                .errors(&[400, 403, 408, 413, 500, 503])
        })
        .into()
}

async fn receive(call: Call) -> Reply {
    let service = call.service();
    let path_and_query = call.head.uri.path_and_query().map_or("", |target| target.as_str());
    // Providers differ, and some let the account choose between a query, a form and JSON.
    let body = match serde_json::from_slice(&call.body) {
        Ok(Value::Object(fields)) => fields
            .into_iter()
            .map(|(name, value)| {
                (name, value.as_str().map_or_else(|| value.to_string(), str::to_owned))
            })
            .collect(),
        _ => form_urlencoded::parse(&call.body).into_owned().collect(),
    };
    let notice = Notice {
        // From the configuration, since a proxy changes the host and anyone can set its headers.
        url: format!("{}{path_and_query}", service.public_url.as_deref().unwrap_or_default()),
        headers: &call.head.headers,
        query: form_urlencoded::parse(call.head.uri.query().unwrap_or_default().as_bytes())
            .into_owned()
            .collect(),
        body,
    };
    if briefly(service, || service.take_receipt(call.parameter("provider"), &notice)).await? {
        return no_content();
    }
    Err(forbidden("The receipt's token or signature is not valid."))
}
