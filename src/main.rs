//! The `votp` command.

fn main() -> std::process::ExitCode {
    votp::run_command_line()
}
