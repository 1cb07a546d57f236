//! The configurations under `docs/recipes`, fitted to a test.

use std::os::unix::fs::chown;
use std::path::Path;

use nix::unistd::User;

use crate::support::http::Origin;

/// Points a recipe at a test's cache directory and origin, and makes the further `changes`.
pub(super) fn adapt(recipe: &str, cache: &Path, origin: &Origin, changes: &[(&str, &str)]) -> String {
    let port = origin.address().port().to_string();
    let places = [("8000", port.as_str()), ("/var/cache/hashcachefs", cache.to_str().unwrap())];
    changes.iter().chain(&places).fold(recipe.to_owned(), |text, (old, new)| {
        assert!(text.contains(old), "the recipe no longer says {old:?}");
        text.replace(old, new)
    })
}

/// Makes a directory, if it is missing, and gives it to the user that a proxy runs as.
pub(super) fn give_directory(path: &Path, user: &str) {
    let user = User::from_name(user).unwrap().unwrap_or_else(|| panic!("there is no user {user}"));
    std::fs::create_dir_all(path).unwrap();
    chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
}
