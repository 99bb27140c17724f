//! A private RabbitMQ that reads and writes nothing outside its folder, and needs no root.

use std::io;
use std::path::Path;
use std::process::Command;

use super::process::{Process, find_program};

/// On Debian and Fedora, the commands on the `PATH` are wrappers that insist on the system's node.
const UNWRAPPED: &str = "/usr/lib/rabbitmq/bin";

/// Erlang's port mapper. Left to RabbitMQ it would be a daemon, which stays behind.
pub struct PortMapper {
    _process: Process,
    port: u16,
}

impl PortMapper {
    pub fn start(folder: &Path, port: u16) -> io::Result<PortMapper> {
        let mut command = Process::command(find_program("epmd", &[])?);
        command.args(["-address", "127.0.0.1", "-port", &port.to_string()]);
        Ok(PortMapper { _process: Process::start(&mut command, folder.join("epmd.log"))?, port })
    }
}

pub struct Node<'a> {
    pub folder: &'a Path,
    pub mapper: &'a PortMapper,
    pub port: u16,
    pub distribution_port: u16,
    /// More lines for `rabbitmq.conf`.
    pub settings: &'a str,
}

impl Node<'_> {
    pub fn name(&self) -> String {
        format!("votp-{}@localhost", self.port)
    }

    /// One of RabbitMQ's programs, pointed at this node. Nodes in one folder share a cookie.
    pub fn command(&self, program: &str) -> io::Result<Command> {
        let own = |ending: &str| self.folder.join(format!("{}.{ending}", self.port));
        let mut command = Process::command(find_program(program, &[UNWRAPPED])?);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RABBITMQ_"))
        {
            command.env_remove(name);
        }
        command
            .current_dir(self.folder)
            .env("HOME", self.folder)
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            .env("ERL_EPMD_PORT", self.mapper.port.to_string())
            .env("RABBITMQ_NODENAME", self.name())
            .env("RABBITMQ_DIST_PORT", self.distribution_port.to_string())
            .env("RABBITMQ_CONFIG_FILE", own("conf"))
            .env("RABBITMQ_CONFIG_FILES", own("conf.d"))
            .env("RABBITMQ_ADVANCED_CONFIG_FILE", own("advanced.config"))
            .env("RABBITMQ_CONF_ENV_FILE", own("env"))
            .env("RABBITMQ_ENABLED_PLUGINS_FILE", own("plugins"))
            .env("RABBITMQ_MNESIA_BASE", own("data"))
            .env("RABBITMQ_LOG_BASE", own("logs"))
            .env("RABBITMQ_LOGS", "-")
            // Makes the start script become the server, instead of staying on as its parent.
            .env("RUNNING_UNDER_SYSTEMD", "true")
            .env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", ERLANG_FLAGS);
        Ok(command)
    }

    /// Returns at once: poll [`RabbitMq::is_ready`].
    pub fn start(&self) -> io::Result<RabbitMq> {
        let settings = format!("listeners.tcp.1 = 127.0.0.1:{}\n{}", self.port, self.settings);
        std::fs::write(self.folder.join(format!("{}.conf", self.port)), settings)?;
        let log = self.folder.join(format!("{}.log", self.port));
        Ok(RabbitMq {
            process: Process::start(&mut self.command("rabbitmq-server")?, log)?,
            port: self.port,
        })
    }
}

/// Clustering listens on loopback only, and idle schedulers sleep instead of spinning.
const ERLANG_FLAGS: &str = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none";

pub struct RabbitMq {
    pub process: Process,
    pub port: u16,
}

impl RabbitMq {
    pub fn is_ready(&mut self) -> io::Result<bool> {
        self.process.has_printed("Server startup complete")
    }

    pub fn url(&self) -> String {
        format!("amqp://guest:guest@127.0.0.1:{}/%2f", self.port)
    }
}
