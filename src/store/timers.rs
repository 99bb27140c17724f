//! One timer per session, in its shard's sorted set. They drive expiry and retries, and finish
//! whatever a stopped worker left undone.

use std::sync::LazyLock;

use deadpool_redis::redis::{self, Script};
use futures_util::future::join_all;

use super::{Store, StoreError};
use crate::domain::identity::{RequestId, UserKey};
use crate::domain::time::Moment;

static LEASE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("lua/lease_timers.lua")));
static SETTLE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("lua/settle_timer.lua")));

/// A timer as one writer set it.
#[derive(Clone, Debug)]
pub struct Timer {
    pub user: UserKey,
    pub login: RequestId,
    score: i64,
}

impl Timer {
    pub fn new(user: &UserKey, login: &RequestId, due: Moment) -> Timer {
        Timer { user: user.clone(), login: login.clone(), score: unique_score(due) }
    }

    pub(super) fn member(&self) -> String {
        format!("{}:{}", self.user, self.login)
    }

    pub(super) fn score(&self) -> i64 {
        self.score
    }

    fn parse(member: &str, score: i64) -> Option<Timer> {
        let (user, login) = member.split_once(':')?;
        Some(Timer {
            user: user.to_owned().try_into().ok()?,
            login: RequestId::parse(login).ok()?,
            score,
        })
    }
}

/// Microseconds. The random last digits let a writer tell its own setting from a rival's.
fn unique_score(due: Moment) -> i64 {
    due.0.saturating_mul(1000).saturating_add(fastrand::i64(0..1000))
}

impl Store {
    /// Takes about `most` due timers, which come due again at `lease_end` unless they are settled.
    pub async fn lease_timers(
        &self,
        now: Moment,
        lease_end: Moment,
        most: usize,
    ) -> Result<Vec<Timer>, StoreError> {
        // A timer set for this millisecond is due, whatever its last digits.
        let now = now.0.saturating_mul(1000) + 999;
        let count = |shard| redis::Cmd::zcount(self.keys.timers(shard), "-inf", now);
        // A node of a cluster that is away or full holds up only its own shards.
        let counts = self.link.each_apart::<usize>((0..=u8::MAX).map(count).collect()).await?;
        let is_due = |count: &Result<usize, _>| count.as_ref().is_ok_and(|&count| count > 0);
        let due: Vec<u8> = (0..=u8::MAX)
            .zip(counts)
            .filter(|(_, count)| is_due(count))
            .map(|(shard, _)| shard)
            .collect();
        let (share, lease) = (most.div_ceil(due.len().max(1)), unique_score(lease_end));
        let leases = due.into_iter().map(|shard| async move {
            let mut script = LEASE.key(self.keys.timers(shard));
            self.link.invoke::<Vec<String>>(script.arg(now).arg(lease).arg(share)).await
        });
        let members = join_all(leases).await;
        Ok(members
            .iter()
            .flatten()
            .flatten()
            .filter_map(|member| Timer::parse(member, lease))
            .collect())
    }

    /// Moves a timer to `next`, or removes it. A later setting by someone else stands.
    pub async fn settle_timer(
        &self,
        timer: &Timer,
        next: Option<Moment>,
    ) -> Result<(), StoreError> {
        let next = next.map(|due| unique_score(due).to_string()).unwrap_or_default();
        let mut script = SETTLE.key(self.keys.timers(timer.user.shard()));
        self.link.invoke(script.arg(timer.member()).arg(timer.score).arg(next)).await
    }
}
