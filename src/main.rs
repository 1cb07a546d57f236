//! The `hashcachefs` command.

fn main() -> std::process::ExitCode {
    hashcachefs::run_command_line()
}
