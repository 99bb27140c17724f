//! An SMS gateway on loopback that can be told how to answer.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{code_in, eventually};

#[derive(Clone, Debug)]
pub struct Sms {
    pub id: String,
    pub to: String,
    pub text: String,
    pub receipt_url: Option<String>,
    pub headers: HeaderMap,
    pub at: SystemTime,
    /// The gateway did not turn it down.
    pub taken: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    /// Answers with this status. A failure quotes the whole request back, as real gateways do.
    Status(u16),
    /// Takes the message, and holds its answer until the mood changes.
    Holding,
    /// Takes the message, and drops the line.
    Dropping,
}

#[derive(Clone)]
pub struct Shared {
    /// The code of each message that was taken, by its id.
    codes: Arc<Mutex<HashMap<String, String>>>,
    received: Arc<Mutex<Vec<Sms>>>,
    mood: watch::Sender<Mood>,
}

impl Shared {
    pub fn code(&self, id: &str) -> Option<String> {
        self.codes.lock().unwrap().get(id).cloned()
    }
}

pub struct Gateway {
    pub url: String,
    pub port: u16,
    pub shared: Shared,
    _server: AbortOnDropHandle<()>,
}

impl Gateway {
    pub async fn start() -> Gateway {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let url = format!("http://127.0.0.1:{port}/send");
        let shared = Shared {
            codes: Arc::default(),
            received: Arc::default(),
            mood: watch::Sender::new(Mood::Status(200)),
        };
        let router = Router::new().fallback(receive).with_state(shared.clone());
        let server = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        Gateway { url, port, shared, _server: AbortOnDropHandle::new(server) }
    }

    pub fn set(&self, mood: Mood) {
        self.shared.mood.send_replace(mood);
    }

    /// Every request, whatever the answer was.
    pub fn received(&self) -> Vec<Sms> {
        self.shared.received.lock().unwrap().clone()
    }

    pub async fn at_least(&self, count: usize) -> Vec<Sms> {
        eventually(&format!("{count} SMS"), async || {
            Some(self.received()).filter(|all| all.len() >= count)
        })
        .await
    }

    pub async fn code_for(&self, id: &str) -> String {
        let find =
            async || self.shared.received.lock().unwrap().iter().find(|sms| sms.id == id).cloned();
        code_in(&eventually("the SMS", find).await.text)
    }
}

async fn receive(
    State(shared): State<Shared>,
    headers: HeaderMap,
    body: String,
) -> impl IntoResponse {
    let json: Value = serde_json::from_str(&body).unwrap();
    let [id, to, text] = ["id", "to", "text"].map(|field| json[field].as_str().unwrap().to_owned());
    let mut mood = shared.mood.subscribe();
    let first = *mood.borrow_and_update();
    let taken = !matches!(first, Mood::Status(300..));
    if taken {
        shared.codes.lock().unwrap().insert(id.clone(), code_in(&text));
    }
    shared.received.lock().unwrap().push(Sms {
        at: SystemTime::now(),
        taken,
        id,
        to,
        text,
        receipt_url: json["receiptURL"].as_str().map(str::to_owned),
        headers,
    });
    let mood = match first {
        Mood::Holding => *mood.wait_for(|mood| *mood != Mood::Holding).await.unwrap(),
        mood => mood,
    };
    // Unwinding ends the connection's task, and prints nothing.
    let Mood::Status(status) = mood else { std::panic::resume_unwind(Box::new(())) };
    (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")], format!("about {body}"))
}
