//! The `votp` command.

// With the system's allocator, the worker needs a fifth more CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    votp::run_command_line()
}
