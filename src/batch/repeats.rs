//! Finds users who are in a file twice with different details, without holding the file in memory.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufWriter, Read, Seek, Write};

use crate::domain::identity::UserKey;

/// Rows are spread over this many temporary files by user, and each file is judged by itself.
const PARTS: usize = 64;

pub struct Repeats(Vec<BufWriter<File>>);

/// For each line at odds with another, that other line.
#[derive(Default)]
pub struct Conflicts(HashMap<u64, u64>);

impl Repeats {
    pub fn new() -> io::Result<Repeats> {
        (0..PARTS)
            .map(|_| tempfile::tempfile().map(BufWriter::new))
            .collect::<Result<_, _>>()
            .map(Repeats)
    }

    pub fn add(&mut self, user: &UserKey, details: impl Hash, line: u64) -> io::Result<()> {
        let Some(part) = self.0.get_mut(usize::from(user.shard()) % PARTS) else { return Ok(()) };
        part.write_all([hash(user), hash(details), line].map(u64::to_le_bytes).as_flattened())
    }

    pub fn conflicts(self) -> io::Result<Conflicts> {
        let mut conflicts = Conflicts::default();
        for part in self.0 {
            let (mut file, mut bytes) = (part.into_inner()?, Vec::new());
            file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
            let (rows, _) = bytes.as_chunks_mut::<8>().0.as_chunks_mut::<3>();
            rows.sort_unstable();
            for same_user in rows.chunk_by(|[a, ..], [b, ..]| a == b) {
                let (Some([_, least, first]), Some([_, most, last])) =
                    (same_user.first(), same_user.last())
                else {
                    continue;
                };
                for [_, details, line] in same_user.iter().filter(|_| least != most) {
                    conflicts.0.insert(
                        u64::from_le_bytes(*line),
                        u64::from_le_bytes(if details == least { *last } else { *first }),
                    );
                }
            }
        }
        Ok(conflicts)
    }
}

impl Conflicts {
    pub fn check(&self, line: u64) -> Result<(), String> {
        self.0.get(&line).map_or(Ok(()), |other| {
            Err(format!(
                "the same user is on line {other} with different details; neither row is used"
            ))
        })
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
