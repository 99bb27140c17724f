//! How a command in another terminal finds a running `votp dev`.
//!
//! `votp dev` keeps its configuration in a known file and holds a lock on it. The lock ends with
//! the process, so a file left by a crash is never mistaken for a running one.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

/// Keeps the lock.
pub struct Announcement(File);

fn path() -> Option<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("votp/dev.toml"))
}

/// `None` if another `votp dev` got there first, or there is no home folder to write in.
pub fn announce(config: &str) -> Option<Announcement> {
    let path = path()?;
    fs::create_dir_all(path.parent()?).ok()?;
    let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(path).ok()?;
    file.try_lock().ok()?;
    file.set_len(0).and_then(|()| file.write_all(config.as_bytes())).ok()?;
    Some(Announcement(file))
}

/// The configuration file of the running `votp dev`.
pub fn find() -> Option<PathBuf> {
    let path = path()?;
    matches!(File::open(&path).ok()?.try_lock_shared(), Err(TryLockError::WouldBlock))
        .then_some(path)
}

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
    }
}
