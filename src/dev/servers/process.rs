//! Child processes and folders that do not outlast us, even if we are killed.
//!
//! Each has a shell that waits on a pipe from us. The pipe closes however we end.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

const RUN_UNTIL_PIPE_CLOSES: &str =
    r#"exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-"#;
const REMOVE_WHEN_PIPE_CLOSES: &str = r#"read -r _; rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#;

/// A program in a process group of its own. Dropping it kills the group.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    /// A command to add arguments to, and to pass to [`Process::start`].
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", RUN_UNTIL_PIPE_CLOSES, "sh"]).arg(program);
        command
    }

    pub fn start(command: &mut Command, log: PathBuf) -> io::Result<Process> {
        let output = File::create(&log)?;
        command.process_group(0).stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output);
        Ok(Process { child: command.spawn()?, log })
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Whether it has printed `sign` yet. If it has ended, the error holds its last words.
    pub fn has_printed(&mut self, sign: &str) -> io::Result<bool> {
        if self.child.try_wait()?.is_none() {
            return Ok(self.output().contains(sign));
        }
        let output = self.output();
        let lines: Vec<&str> = output.lines().filter(|line| !line.trim().is_empty()).collect();
        let last = lines.get(lines.len().saturating_sub(15)..).unwrap_or_default();
        Err(io::Error::other(format!("it stopped, saying:\n{}", last.join("\n"))))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.child.wait();
    }
}

/// A private temporary folder.
pub struct Scratch {
    path: PathBuf,
    remover: Child,
}

impl Scratch {
    pub fn new() -> io::Result<Scratch> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("votp-").permissions(private).tempdir()?;
        let remover = Command::new("/bin/sh")
            .args(["-c", REMOVE_WHEN_PIPE_CLOSES, "sh"])
            .arg(folder.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Scratch { path: folder.keep(), remover })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.remover.wait();
    }
}

/// Looks in `first`, then on the `PATH`, then where Homebrew and others keep servers.
pub fn find_program(name: &str, first: &[&str]) -> io::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let prefixes =
        ["/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew", "/usr"].map(Path::new);
    let usual = prefixes.iter().flat_map(|prefix| [prefix.join("sbin"), prefix.join("bin")]);
    // Homebrew does not link the versioned Erlang that its RabbitMQ depends on.
    let kegs =
        prefixes.iter().flat_map(|prefix| fs::read_dir(prefix.join("opt"))).flatten().flatten();
    let erlang = kegs.filter(|keg| keg.file_name().to_string_lossy().starts_with("erlang"));
    let folders = first.iter().map(PathBuf::from).chain(std::env::split_paths(&path));
    folders
        .chain(usual)
        .chain(erlang.map(|keg| keg.path().join("bin")))
        .map(|folder| folder.join(name))
        .find(|program| program.is_file())
        .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, format!("{name} is not installed")))
}
