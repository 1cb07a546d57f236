//! The stated limits of the graph, from both sides.

use nix::errno::Errno;

use crate::support::{Index, Mount, assert_errno};

fn ids(count: usize) -> String {
    (0..count).map(|id| format!("{id} ")).collect()
}

#[test]
fn a_file_has_at_most_1024_ids_of_1024_bytes() {
    let (mut mount, longest) = (Mount::new(Index::Log), "x".repeat(1024));
    mount.put("many", &[("depends", &ids(1024))]);
    mount.put("long", &[("depends", &longest)]);
    assert_errno(mount.label("many", "depends", &ids(1025)), Errno::EINVAL);
    assert_errno(mount.label("long", "depends", &format!("{longest}x")), Errno::EINVAL);
    assert_errno(mount.control(&format!("changed {longest}x")), Errno::EINVAL);
    mount.remount();
    mount.order(&format!("changed 1024\nchanged {}", &longest[1..]));
    mount.expect("many long", "");
    mount.order(&format!("changed 1023\nchanged {longest}"));
    mount.expect("", "many long");
}

#[test]
fn long_chains_are_followed_to_their_end() {
    let mount = Mount::new(Index::Log);
    mount.order(&(0..5000).map(|id| format!("link {id} {}\n", id + 1)).collect::<String>());
    mount.put("0", &[("depends", "5000")]);
    (1..=200).for_each(|nth| mount.put(&nth.to_string(), &[("depends", &format!("/{}", nth - 1))]));
    mount.order("changed 0");
    mount.expect("", "200 100 0");
}

#[test]
fn a_change_that_reaches_too_many_ids_is_refused_whole() {
    let mount = crate::support::Options::new(Index::Log).size(128 * crate::support::MIB).mount();
    mount.order(&(0..100_001).map(|id| format!("link a {id}\n")).collect::<String>());
    mount.put("file", &[("depends", "a 7")]);
    assert_errno(mount.control("changed a"), Errno::EINVAL);
    mount.expect("file", "");
    mount.order("changed 7");
    mount.expect("", "file");
}
