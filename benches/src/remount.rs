//! Whether eviction still knows the popular files after the daemon has stopped. It only counts.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::report::{AtLeast, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects};
use crate::support::timing::rate_over;
use crate::support::{Bench, MIB, Shape, Store};

const STORE_BYTES: u64 = 128 * MIB;
/// One file in this many is popular.
const POPULAR_PERIOD: u64 = 10;
const READING_ROUNDS: usize = 3;
/// The rounds together last longer than the five seconds in which changes become durable.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Stop {
    Unmount,
    Kill,
}

pub fn popular(bench: &Bench) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (stop, name) in [(Stop::Unmount, "a remount"), (Stop::Kill, "kill -9")] {
        let [popular, unread] = shares_left(bench, stop)?;
        let figure = Figure::new(format!("share of popular files left after {name}"), &[popular]);
        figures.push(figure.beside("unread files", &[unread]).value_target(AtLeast(0.9)));
    }
    Ok(figures)
}

/// Nearly fills a store, reads some files, stops the daemon, and then writes half a store of new files. Returns the
/// shares that are left of the files that were read, and of the others.
fn shares_left(bench: &Bench, stop: Stop) -> Result<[f64; 2]> {
    let mut store = Store::new(bench, Shape::of_size(STORE_BYTES), &[])?;
    store.mount.start()?;
    let objects = Objects::in_levels(store.mount.root(), OBJECT_BYTES)?;
    let whole_store = STORE_BYTES / OBJECT_BYTES as u64;
    let old = whole_store * 3 / 4;
    (0..old).try_for_each(|serial| objects.store(serial))?;
    store.mount.sync()?;
    ensure!(store.mount.stat("evictions")? == 0, "the store evicted before the files were read");

    let (popular, unread): (Vec<_>, Vec<_>) = (0..old).partition(|serial| serial % POPULAR_PERIOD == 0);
    for _ in 0..READING_ROUNDS {
        rate_over(&popular, |serial, buffer| objects.check(serial, buffer))?;
        thread::sleep(PAUSE);
    }
    match stop {
        Stop::Unmount => store.mount.stop()?,
        Stop::Kill => store.mount.kill(),
    }
    store.mount.start()?;
    (old..old + whole_store / 2).try_for_each(|serial| objects.store(serial))?;
    store.mount.sync()?;

    let share_left = |serials: &[u64]| {
        let mut left = 0;
        for &serial in serials {
            left += u32::from(objects.path(serial).try_exists()?);
        }
        anyhow::Ok(f64::from(left) / serials.len() as f64)
    };
    Ok([share_left(&popular)?, share_left(&unread)?])
}
