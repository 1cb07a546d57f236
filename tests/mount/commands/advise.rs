//! `advise`.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::place::{Place, SAMPLE, assert_refused, command, mount};
use crate::support::{Index, MIB, Options, run};

fn report(command: &mut Command) -> Value {
    serde_json::from_str(&run(command.arg("--json"))).unwrap()
}

#[test]
fn the_advice_for_a_new_store_can_be_mounted() {
    let place = Place::new();
    let (store, entries) = (place.outside("new"), || fs::read_dir(place.outside("")).unwrap().count());
    let before = entries();
    let advice = report(command("advise", &store).args(["--size", "256M", "--object-size", "256", "--memory", "9M"]));
    assert_eq!(entries(), before);
    assert_eq!(advice["disks"][0]["temporary_file"], true);
    assert_eq!(advice["recommended"]["index"], "setmem");

    let arguments = advice["mount_arguments"].as_array().unwrap().iter().map(|word| word.as_str().unwrap());
    run(mount(&store, place.root()).args(arguments).arg("--sparse"));
    assert_eq!(advice["recommended"]["index_bytes"], place.stats().index_bytes);
    place.unmount();
}

#[test]
fn an_empty_store_is_not_changed_and_its_holes_are_not_timed() {
    let place = Place::new();
    let before = fs::read(place.store()).unwrap();
    let text = run(&mut command("advise", place.store()));
    assert!(
        text.contains("a temporary file") && text.contains("--size 32M") && text.contains("--index log "),
        "{text}"
    );
    assert!(fs::read(place.store()).unwrap() == before);
}

#[test]
fn a_filled_store_is_measured_while_it_is_in_use() {
    let cache = Options::new(Index::Log).size(256 * MIB).mount();
    SAMPLE.write(cache.path("sample"));
    fs::write(cache.path("large"), vec![1; 80 * MIB as usize]).unwrap();
    cache.sync();
    let advice = report(&mut command("advise", cache.store()));
    assert_eq!(advice["disks"][0]["temporary_file"], false);
    assert_eq!(advice["size_bytes"], 256 * MIB);
    SAMPLE.assert_at(cache.path("sample"));
}

#[test]
fn bad_input_is_refused() {
    let place = Place::new();
    fs::write(place.outside("letter"), "Dear reader").unwrap();
    assert_refused(&place, &mut command("advise", place.outside("letter")), &["not a hashcachefs store"]);
    assert_refused(&place, &mut command("advise", place.root()), &["a directory"]);
    assert_refused(&place, &mut command("advise", place.outside("no/store")), &["directory does not exist"]);
    assert_refused(&place, command("advise", place.store()).args(["--memory", "1M"]), &["--memory 8M"]);
    assert_refused(&place, command("advise", place.store()).args(["--size", "1G:1G"]), &["2 sizes"]);
}
