//! Assertions that say what went wrong in few words.

use std::io;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;

/// Far more than anything awaited needs, so that a loaded machine fails no test.
const PATIENCE: Duration = Duration::from_secs(30);

/// Whether `condition` came true before patience ran out.
pub(super) fn wait_for(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(Duration::from_millis(10));
    }
    true
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(wait_for(condition), "gave up waiting until {what}");
}

#[track_caller]
pub fn assert_errno<T, E: Into<io::Error>>(result: Result<T, E>, expected: Errno) {
    match result.map_err(Into::into) {
        Ok(_) => panic!("expected {expected}, but the call succeeded"),
        Err(error) => assert!(error.raw_os_error() == Some(expected as i32), "expected {expected}, got {error}"),
    }
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same_bytes(actual: &[u8], expected: &[u8], what: impl std::fmt::Debug) {
    if actual != expected {
        let agreeing = actual.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what:?}: got {} bytes, expected {}; they differ from byte {agreeing}", actual.len(), expected.len());
    }
}

/// Runs a program that must succeed without complaint, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = match command.stdin(Stdio::null()).output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {command:?}: {error}; tests/run installs what the tests need"),
    };
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && stderr.is_empty(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

/// Runs a program that must succeed with `note` on its standard error, and returns its output.
#[track_caller]
pub fn run_noting(command: &mut Command, note: &str) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && stderr.contains(note), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}
