//! Whether Redis works, and whether it is set up never to forget.

use deadpool_redis::redis::{self, Cmd};

use super::{Store, StoreError};

/// The `INFO` of each primary. It is empty where the user may not ask.
pub struct Health(Vec<String>);

impl Health {
    fn values<'a>(&'a self, field: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .flat_map(|info| info.lines())
            .filter_map(move |line| line.strip_prefix(field)?.strip_prefix(':'))
    }

    pub fn eviction_danger(&self) -> Option<String> {
        let policy = self.values("maxmemory_policy").find(|&policy| policy != "noeviction")?;
        Some(format!(
            "Redis has maxmemory-policy {policy}, so it can forget guesses, lockouts and users. Set maxmemory-policy noeviction"
        ))
    }

    pub fn persistence_doubt(&self) -> Option<&'static str> {
        if self.values("aof_enabled").next().is_none() {
            return Some(
                "Redis does not say whether it evicts or persists. Allow this user the INFO command",
            );
        }
        let forgets = "Redis keeps no append-only file, so a restart can lose users and revive used codes. Set appendonly yes";
        self.values("aof_enabled").any(|enabled| enabled == "0").then_some(forgets)
    }
}

impl Store {
    /// A write, since a replica and a full Redis both answer PING.
    pub async fn check_writable(&self) -> Result<(), StoreError> {
        self.link.query::<()>(&Cmd::pset_ex(self.keys.probe(), 1, 1000)).await?;
        self.replicate(0, None).await.map(drop)
    }

    pub async fn health(&self) -> Result<Health, StoreError> {
        self.check_writable().await?;
        Ok(Health(self.link.on_each_primary(&redis::cmd("INFO")).await.unwrap_or_default()))
    }
}
