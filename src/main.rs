//! The `votp` command.

// The system's allocator took a quarter of the worker's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    votp::run_command_line()
}
