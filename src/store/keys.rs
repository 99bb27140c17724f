//! Every key name.
//!
//! The part in braces picks the Redis Cluster slot. All of a user's keys carry their shard there,
//! so one script can write their record, their timers and their index entries together.

use crate::domain::identity::{RequestId, Serial, UserKey};
use crate::domain::leg::Charge;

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

    pub fn barrier(&self, shard: u8) -> String {
        format!("{}:barrier:{{{shard:02x}}}", self.namespace)
    }

    /// `hold` tells a login from an earlier one with the same id.
    pub fn announced(&self, id: &RequestId, hold: &str) -> String {
        format!("{}:announced:{id}:{hold}", self.namespace)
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

    /// In the order that `lua/guard.lua` takes them. A number's are in its prefix's slot.
    pub fn guard(&self, charge: &Charge) -> Vec<String> {
        let Charge { destination, block, .. } = charge;
        let base =
            format!("{}:guard:{{{}}}", self.namespace, charge.prefix().unwrap_or(destination));
        let mut keys =
            vec![format!("{base}:unverified:{destination}"), format!("{base}:known:{destination}")];
        for level in block.iter().flat_map(|block| [block.as_str(), "prefix"]) {
            keys.extend([format!("{base}:waiting:{level}"), format!("{base}:state:{level}")]);
        }
        keys.extend(block.as_ref().map(|_| format!("{base}:recent")));
        keys
    }

    pub fn guarding_since(&self) -> String {
        format!("{}:guard:since", self.namespace)
    }

    /// `part` is a day's number, or a message's id.
    pub fn budget(&self, part: &str) -> String {
        format!("{}:{{budget}}:{part}", self.namespace)
    }

    pub fn probe(&self) -> String {
        format!("{}:probe", self.namespace)
    }

    pub fn pace(&self, provider: &str) -> String {
        format!("{}:pace:{provider}", self.namespace)
    }

    pub fn receipt(&self, id: &str) -> String {
        format!("{}:receipt:{id}", self.namespace)
    }

    pub fn last_try(&self, fingerprint: &str) -> String {
        format!("{}:tried:{fingerprint}", self.namespace)
    }
}
