//! Listing users, through an index that each commit keeps exact.

use deadpool_redis::redis::{self, Cmd};

use super::{Store, StoreError, format};
use crate::domain::identity::{Name, UserName};
use crate::domain::record::Record;

/// Sorts below every character of a name, so entries sort by domain and then by user.
const SEPARATOR: char = '\0';

fn entry(name: &UserName) -> String {
    format!("u{}{SEPARATOR}{}", name.domain, name.id)
}

/// The index entries to remove and to add when a record changes.
pub(super) fn index_changes(
    before: Option<&Record>,
    after: Option<&Record>,
) -> (Vec<String>, Vec<String>) {
    match (before, after) {
        (None, Some(record)) => (Vec::new(), vec![entry(&record.user.name)]),
        (Some(record), None) => (vec![entry(&record.user.name)], Vec::new()),
        _ => (Vec::new(), Vec::new()),
    }
}

impl Store {
    /// The next users in order of domain and name. An empty page is the end.
    pub async fn users_after(
        &self,
        domain: Option<&Name>,
        after: Option<&UserName>,
    ) -> Result<Vec<Record>, StoreError> {
        const PER_SHARD: usize = 16;
        let prefix = domain.map_or("u".to_owned(), |domain| format!("u{domain}{SEPARATOR}"));
        let from = after.map_or(format!("[{prefix}"), |name| format!("({}", entry(name)));
        let to = [b"(", prefix.as_bytes(), b"\xff"].concat();
        let range = |shard| {
            Cmd::zrangebylex_limit(self.keys.index(shard), &from, &to, 0, PER_SHARD as isize)
        };
        let shards: Vec<Vec<String>> = self.link.each((0..=u8::MAX).map(range)).await?;
        // Past the end of a full shard's part, that shard may have entries that were not read.
        let horizon = shards.iter().filter_map(|entries| entries.get(PER_SHARD - 1)).min();
        let mut entries: Vec<&String> = shards
            .iter()
            .flatten()
            .filter(|&entry| horizon.is_none_or(|last| entry <= last))
            .collect();
        entries.sort();
        let get = |entry: &&String| {
            let (domain, id) = entry.get(1..)?.split_once(SEPARATOR)?;
            let name = UserName { id: Name::parse(id).ok()?, domain: Name::parse(domain).ok()? };
            Some(redis::Cmd::get(self.keys.record(&name.key())))
        };
        let records: Vec<Option<Vec<u8>>> = self.link.each(entries.iter().filter_map(get)).await?;
        records.iter().flatten().map(|bytes| format::decode(bytes)).collect()
    }
}
