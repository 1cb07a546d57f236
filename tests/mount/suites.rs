//! Test suites that others wrote: the `fsx` and `pjdfstest` crates. Their settings are in `tests/suites`.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use crate::support::{Index, Mount, Options, assert_same_bytes, default_index, each_index};

each_index!(fsx_runs_clean);
default_index!(pjdfstest_fails_only_where_listed);

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suites");

fn tool(name: &str) -> Command {
    let installed = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("tools");
    let program = env::var_os("HASHCACHEFS_TEST_TOOLS").map_or(installed, PathBuf::from).join("bin").join(name);
    assert!(program.exists(), "{program:?} is missing; tests/run installs it");
    Command::new(program)
}

/// Returns the output of a suite that has passed.
#[track_caller]
fn pass(command: &mut Command) -> String {
    let output = command.env("NO_COLOR", "1").env_remove("RUST_BACKTRACE").stdin(Stdio::null()).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let unusual: Vec<_> = said.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, unusual.join("\n"));
    said
}

fn fsx_runs_clean(index: Index) {
    let mut mount = Mount::new(index);
    let operations = env::var("HASHCACHEFS_TEST_FSX_OPERATIONS").unwrap_or("1500".into());
    let seed = env::var("HASHCACHEFS_TEST_SEED").unwrap_or((index as u8).to_string());
    let mut fsx = tool("fsx");
    fsx.args(["-f", &format!("{SETTINGS}/fsx.toml"), "-N", &operations, "-S", &seed, "-P"]);
    assert!(pass(fsx.arg(mount.outside("")).arg(mount.path("file"))).contains("A-OK"));
    let last = fs::read(mount.path("file")).unwrap();
    mount.unmount();
    mount.assert_clean();
    mount.start();
    assert_same_bytes(&fs::read(mount.path("file")).unwrap(), &last, "the file after a remount");
}

/// pjdfstest itself fails if a case that is listed passes.
fn pjdfstest_fails_only_where_listed(index: Index) {
    // One case writes past 2 GiB.
    let mut mount = Options::new(index).size(7 << 30).args(["--sparse", "--object-size", "256K"]).mount();
    let skipped = pjdfstest(&mount, &Path::new(SETTINGS).join("pjdfstest.toml"), &[]);
    let (read_only, others): (Vec<_>, Vec<_>) =
        skipped.iter().map(String::as_str).partition(|name| name.contains("erofs"));
    assert_eq!(others, ["link::link_count_max"]);
    // Other cases leave descriptors open for writing, which would keep the mount from becoming read-only.
    let settings = fs::read_to_string(format!("{SETTINGS}/pjdfstest.toml")).unwrap() + "allow_remount = true\n";
    fs::write(mount.outside("remount.toml"), settings).unwrap();
    assert_eq!(pjdfstest(&mount, &mount.outside("remount.toml"), &read_only), [""; 0]);
    mount.unmount();
    mount.assert_clean();
}

/// Runs these cases, or all. Returns those that were skipped.
fn pjdfstest(mount: &Mount, settings: &Path, cases: &[&str]) -> Vec<String> {
    let mut command = tool("pjdfstest");
    command.arg("-c").arg(settings).arg("-p").arg(mount.root()).arg("-s").arg(mount.outside("")).args(cases);
    command.env("PATH", format!("{SETTINGS}:{}", env::var("PATH").unwrap())).current_dir(mount.outside(""));
    let said = pass(&mut command);
    println!("{}", said.lines().last().unwrap());
    assert!(said.lines().filter(|line| line.ends_with(" ok")).count() >= cases.len().max(1), "{said}");
    said.lines().filter_map(|line| Some(line.strip_suffix(" skipped")?.trim().to_owned())).collect()
}
