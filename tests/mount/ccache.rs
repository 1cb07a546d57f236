//! Debian's ccache, set up by the recipe.

use std::fs;
use std::process::Command;

use crate::support::{Index, Mount, Options, run};

fn ccache(mount: &Mount) -> Command {
    let mut command = Command::new("ccache");
    command.env_clear().env("PATH", "/usr/bin:/bin").env("CCACHE_DIR", mount.root());
    command.env("CCACHE_TEMPDIR", mount.outside("temporary")).current_dir(mount.outside(""));
    command
}

/// The hits and the misses so far.
fn counts(mount: &Mount) -> (u64, u64) {
    let stats = run(ccache(mount).arg("--print-stats"));
    let count = |name| stats.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok()).unwrap();
    assert_eq!((count("internal_error"), count("cleanups_performed")), (0, 0));
    (count("direct_cache_hit") + count("preprocessed_cache_hit"), count("cache_miss"))
}

#[test]
fn ccache_lives_through_eviction_and_a_remount() {
    let mut mount = Options::new(Index::Log).args(["--pin", "stats"]).mount();
    let recipe = include_str!("../../docs/recipes/ccache.conf");
    fs::write(mount.path("ccache.conf"), recipe).unwrap();
    fs::write(mount.outside("unit.c"), "int triple(int x) { return 3 * x; }\n").unwrap();
    run(Command::new("gcc").args(["-c", "unit.c", "-o", "expected.o"]).current_dir(mount.outside("")));
    let compile = |mount: &Mount| {
        run(ccache(mount).args(["gcc", "-c", "unit.c"]));
        assert_eq!(fs::read(mount.outside("unit.o")).unwrap(), fs::read(mount.outside("expected.o")).unwrap());
        fs::remove_file(mount.outside("unit.o")).unwrap();
        counts(mount)
    };
    assert_eq!(compile(&mount), (0, 1));
    // Before it is read, which would earn it a longer stay.
    mount.flood(2);
    assert_eq!([compile(&mount), compile(&mount)], [(0, 2), (1, 2)]);
    mount.remount();
    assert_eq!(compile(&mount), (2, 2));
    assert_eq!(fs::read_to_string(mount.path("ccache.conf")).unwrap(), recipe);
}
