//! Every key name.
//!
//! The part in braces picks the Redis Cluster slot. All of a user's keys carry their shard there,
//! so one script can write their record, their timers and their index entries together.

use crate::domain::identity::{RequestId, Serial, UserKey};

pub struct Keys {
    namespace: String,
}

impl Keys {
    pub fn new(namespace: &str) -> Keys {
        Keys { namespace: namespace.to_owned() }
    }

    pub fn result(&self, id: &RequestId) -> String {
        format!("{}:result:{id}", self.namespace)
    }

    /// The result's key has no braces, so its whole name is the tag that shares its slot.
    pub fn claim(&self, id: &RequestId) -> String {
        format!("{0}:claim:{{{0}:result:{id}}}", self.namespace)
    }

    pub fn record(&self, user: &UserKey) -> String {
        format!("{}:user:{{{:02x}}}:{user}", self.namespace, user.shard())
    }

    pub fn outcome(&self, user: &UserKey, id: &RequestId) -> String {
        format!("{}:outcome:{{{:02x}}}:{user}:{id}", self.namespace, user.shard())
    }

    pub fn ended_session(&self, user: &UserKey, id: &RequestId) -> String {
        format!("{}:ended:{{{:02x}}}:{user}:{id}", self.namespace, user.shard())
    }

    pub fn timers(&self, shard: u8) -> String {
        format!("{}:timers:{{{shard:02x}}}", self.namespace)
    }

    pub fn index(&self, shard: u8) -> String {
        format!("{}:index:{{{shard:02x}}}", self.namespace)
    }

    pub fn serial(&self, serial: &Serial) -> String {
        format!("{}:serial:{serial}", self.namespace)
    }

    pub fn serial_counter(&self) -> String {
        format!("{}:serials", self.namespace)
    }

    pub fn last_try(&self, fingerprint: &str) -> String {
        format!("{}:tried:{fingerprint}", self.namespace)
    }
}
