//! The commands and their output.

/// Runs the command that the process was started with. Only `main` calls it.
pub fn run() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
