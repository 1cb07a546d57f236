//! The usual tools work on a real tree.

use std::path::Path;
use std::process::Command;

use crate::support::{Index, MIB, Options, each_placement, files, run};

each_placement!(a_real_tree_is_copied_compared_measured_and_removed);

/// The kernel's headers are hundreds of files in nested directories, and the licences include symlinks.
const TREES: [&str; 2] = ["/usr/include/linux", "/usr/share/common-licenses"];

/// A line for each entry, with all that `cp -a` keeps.
fn inventory(tree: &Path) -> Vec<String> {
    let mut find = Command::new("find");
    find.arg(tree).args(["-printf", "%P %y %m %U:%G %T@ %l", "(", "-type", "d", "-o", "-printf", " %s", ")"]);
    let mut lines: Vec<_> = run(find.args(["-printf", "\\n"])).lines().map(String::from).collect();
    lines.sort();
    lines
}

fn kibibytes(du: &mut Command) -> u64 {
    run(du.arg("-sk")).split_whitespace().next().unwrap().parse().unwrap()
}

fn a_real_tree_is_copied_compared_measured_and_removed(index: Index) {
    let mut mount = Options::new(index).size(64 * MIB).lossless().mount();
    let trees: Vec<_> = TREES.iter().map(Path::new).filter(|tree| tree.exists()).collect();
    assert!(trees.contains(&Path::new(TREES[0])), "{} is missing; tests/run installs it", TREES[0]);
    run(Command::new("cp").arg("-a").args(&trees).arg(mount.root()));
    for _ in 0..2 {
        for tree in &trees {
            let copy = mount.path(tree.file_name().unwrap());
            run(Command::new("diff").args(["-r", "--no-dereference"]).arg(tree).arg(&copy));
            assert_eq!(inventory(&copy), inventory(tree));
        }
        mount.remount();
    }

    let copy = mount.path("linux");
    let apparent = kibibytes(Command::new("du").arg("--apparent-size").arg(&copy));
    let occupied = kibibytes(Command::new("du").arg(&copy));
    assert!(apparent > 1024 && (apparent * 9 / 10..apparent * 3).contains(&occupied), "{occupied}k for {apparent}k");

    run(Command::new("rm").arg("-r").args(files::names(mount.root()).iter().map(|name| mount.path(name))));
    mount.remount();
    assert_eq!(files::names(mount.root()), [""; 0]);
    assert_eq!(mount.stats().objects, 0);
}
