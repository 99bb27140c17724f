//! Hands a value to the task that waits under its key.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::oneshot;

#[derive(Default)]
pub struct Waiting<T>(Mutex<HashMap<String, oneshot::Sender<T>>>);

impl<T> Waiting<T> {
    /// It waits from this call on, not from its first poll.
    pub fn expect(&self, key: &str) -> impl Future<Output = T> + use<T> {
        let (sender, receiver) = oneshot::channel();
        self.0.lock().unwrap().insert(key.to_owned(), sender);
        async {
            tokio::time::timeout(Duration::from_secs(60), receiver)
                .await
                .expect("a login got stuck")
                .unwrap()
        }
    }

    pub fn give(&self, key: &str, value: T) {
        if let Some(sender) = self.0.lock().unwrap().remove(key) {
            let _ = sender.send(value);
        }
    }
}
