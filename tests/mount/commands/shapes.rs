//! `--index-option`, and stores of several files, on the command line.

use std::fs;

use serde_json::{Value, json};

use super::place::{Place, SAMPLE, assert_fails, assert_refused, command, mount};
use crate::support::{MIB, run};

#[test]
fn index_options_are_fixed_at_creation() {
    let place = Place::new();
    let store = place.outside("new");
    let options = ["ways=4", "block-size=16k", "resident=20", "prefetch=on"].map(|option| ["--index-option", option]);
    assert_refused(&place, command("format", &store).args(options[1]), &["block-size", "does not apply", "log"]);
    assert_refused(&place, command("format", &store).args(["--index-option", "ways=17"]), &["1 to 16"]);
    run(command("format", &store).args(["--size", "32M", "--index", "setmem-lru"]).args(options.concat()));

    let info: Value = serde_json::from_str(&run(command("info", &store).arg("--json"))).unwrap();
    assert_eq!(info["index_options"], json!({"ways": "4", "block-size": "16K", "resident": "20", "prefetch": "on"}));
    let differing = ["--index-option", "resident=30"];
    assert_refused(&place, mount(&store, place.root()).args(differing), &["resident=20", "resize", "format"]);
    run(mount(&store, place.root()).args(options[2]));
    place.unmount();
}

#[test]
fn disks_can_be_lost_one_after_another() {
    let place = Place::new();
    let [a, b, unplugged] = ["a", "b", "unplugged"].map(|name| place.outside(name));
    let store = format!("{}:{}", a.display(), b.display());
    run(mount(&store, place.root()).args(["--size", "32M:64M"]));
    fs::create_dir_all(place.path("deep/directory")).unwrap();
    place.unmount();

    for lost in [&b, &a] {
        fs::rename(lost, &unplugged).unwrap();
        let output = mount(&store, place.root()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains("starts EMPTY"), "{said}");
        SAMPLE.write(place.path("deep/directory/file"));
        place.unmount();
        assert_eq!([&a, &b].map(|path| path.metadata().unwrap().len()), [32 * MIB, 64 * MIB]);

        let stale = store.replace(lost.to_str().unwrap(), unplugged.to_str().unwrap());
        assert_fails(&mut mount(stale, place.root()), &["out of date"]);
        run(&mut mount(&store, place.root()));
        SAMPLE.assert_at(place.path("deep/directory/file"));
        place.unmount();
    }
}
