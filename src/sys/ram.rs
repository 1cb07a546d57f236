//! How much RAM this process may use.

use std::fs;
use std::path::Path;

/// The machine's RAM, or the lowest limit of the process's cgroups if that is less. `None` without `/proc`.
pub(crate) fn ram_bytes() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    let total_bytes = total.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10;
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    Some(cgroup_limit_bytes(&cgroups, Path::new("/sys/fs/cgroup")).map_or(total_bytes, |limit| limit.min(total_bytes)))
}

/// `cgroups` is the text of `/proc/self/cgroup`. A limit on any group above the process's own holds too.
fn cgroup_limit_bytes(cgroups: &str, root: &Path) -> Option<u64> {
    let mut limits = Vec::new();
    for line in cgroups.lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (Some(controllers), Some(group)) = (fields.next(), fields.next()) else { continue };
        let (top, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (root.join("memory"), "memory.limit_in_bytes"),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let text = fs::read_to_string(top.join(group).join(file)).unwrap_or_default();
            // A group without a limit says "max".
            limits.extend(text.trim().parse::<u64>().ok());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_holds_in_both_versions_of_cgroups() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "5000\n"),
            ("memory.max", "9000\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "7000\n"),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        assert_eq!(cgroup_limit_bytes("0::/a/b\n", root.path()), Some(5000));
        assert_eq!(cgroup_limit_bytes("3:cpu:/other\n2:memory:/docker/1\n", root.path()), Some(7000));
        assert_eq!(cgroup_limit_bytes("", root.path()), None);
    }
}
