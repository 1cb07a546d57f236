//! The choice between whole file, interval and run.
//!
//! Needs are met in order of their time to reaccess, which is the order of gain for each byte. For each, the state of the
//! cache picks the entity that is easiest on whichever of space and bandwidth is the more used.

use std::collections::VecDeque;
use std::time::Duration;

use super::Limits;
use super::film::Film;
pub(super) use crate::policy::balance::Usage;
use crate::policy::relevance::BLOCK_BYTES;

/// A new interval saves nothing until it has filled, so one that is chosen gives way only to a much better one.
const INCUMBENT_FACTOR: f64 = 0.5;
/// New entities leave some space, because intervals stretch and shrink with each request.
const NEW_SHARE: f64 = 0.9;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Entity {
    pub is_whole: bool,
    pub space_bytes: f64,
    pub readers: f64,
    pub writers: f64,
}

pub(super) fn select(entities: impl Iterator<Item = Entity>, used: Usage) -> Option<Entity> {
    let cost = |entity: &Entity| used.cost(entity.space_bytes, entity.readers / (entity.readers + entity.writers));
    entities.min_by(|a, b| cost(a).total_cmp(&cost(b)))
}

/// Somebody whom caching could serve: a viewer with another ahead of it, or without `viewer`, all who have yet to come.
struct Need {
    film: usize,
    viewer: Option<usize>,
    /// Whether it gets only what the others leave.
    is_spare: bool,
    reaccess_secs: f64,
    was_served: bool,
    was_whole: bool,
}

fn needs(nth: usize, film: &Film, now: Duration) -> impl Iterator<Item = Need> {
    let need = move |viewer, is_spare, secs: f64, was_served| {
        let reaccess_secs = secs * if was_served || film.is_whole { INCUMBENT_FACTOR } else { 1.0 };
        Need { film: nth, viewer, is_spare, reaccess_secs, was_served, was_whole: film.is_whole }
    };
    let followers = (0..film.viewers.len().saturating_sub(1)).map(move |viewer| {
        need(Some(viewer), false, film.gap_bytes(viewer) as f64 / film.bytes_per_sec, film.viewers[viewer].is_served)
    });
    followers.chain(film.reaccess_secs(now).map(|secs| need(None, film.viewers.len() > 1, secs, false)))
}

/// The interval of the `nth` viewer with the chosen ones that it adjoins, and what it adds to them.
fn chain(film: &Film, nth: usize, limits: Limits) -> (Entity, Usage) {
    let joins = |viewer: &usize| limits.forms_runs && film.viewers[*viewer].is_served;
    let behind = (0..nth).rev().take_while(joins).count();
    let ahead = (nth + 1..film.viewers.len()).take_while(joins).count();
    let span_bytes = film.viewers[nth + ahead + 1].position - film.viewers[nth - behind].position;
    let readers = (behind + 1 + ahead) as f64;
    let entity = Entity { is_whole: false, space_bytes: (span_bytes + BLOCK_BYTES) as f64, readers, writers: 1.0 };
    // A reader and a writer, less the writer of each neighbour.
    let streams = 2 - u8::from(behind > 0) - u8::from(ahead > 0);
    (entity, usage(film.gap_bytes(nth) + BLOCK_BYTES, f64::from(streams) * film.bytes_per_sec, limits))
}

/// The whole file, and what it adds to the intervals that it would replace.
fn whole(film: &Film, replaced: Usage, limits: Limits, now: Duration) -> (Entity, Usage) {
    let writers = f64::from(film.loaded_bytes < film.size_bytes);
    let present = (film.watching() as f64 - writers).max(0.0);
    let expected = film.reaccess_secs(now).map(|secs| film.size_bytes as f64 / film.bytes_per_sec / secs.max(1.0));
    let readers = expected.unwrap_or(0.0).max(present).max(f64::MIN_POSITIVE);
    let all = usage(film.size_bytes.next_multiple_of(BLOCK_BYTES), (present + writers) * film.bytes_per_sec, limits);
    let added = Usage { space: all.space - replaced.space, bandwidth: all.bandwidth - replaced.bandwidth };
    (Entity { is_whole: true, space_bytes: film.size_bytes as f64, readers, writers }, added)
}

fn usage(space_bytes: u64, bytes_per_sec: f64, limits: Limits) -> Usage {
    Usage { space: space_bytes as f64 / limits.space_bytes as f64, bandwidth: bytes_per_sec / limits.bytes_per_sec }
}

/// To spare bandwidth, a need that lengthens a run goes before those that would take another writer.
fn take_next(needs: &mut VecDeque<Need>, films: &[&mut Film], spares_bandwidth: bool) -> Option<Need> {
    let adjoins = |need: &Need| {
        let viewers = &films[need.film].viewers;
        need.viewer.is_some_and(|nth| viewers[nth + 1].is_served || nth > 0 && viewers[nth - 1].is_served)
    };
    let preferred = spares_bandwidth.then(|| needs.iter().position(adjoins)).flatten();
    needs.remove(preferred.unwrap_or(0))
}

pub(super) fn choose(mut films: Vec<&mut Film>, limits: Limits, now: Duration) {
    let mut needs: Vec<_> = films.iter().enumerate().flat_map(|(nth, film)| needs(nth, film, now)).collect();
    needs.sort_by(|a, b| a.is_spare.cmp(&b.is_spare).then(a.reaccess_secs.total_cmp(&b.reaccess_secs)));
    for film in &mut films {
        film.is_whole = false;
        film.viewers.iter_mut().for_each(|viewer| viewer.is_served = false);
    }
    let (mut used, mut used_by) = (Usage::default(), vec![Usage::default(); films.len()]);
    let mut needs = VecDeque::from(needs);
    while let Some(need) = take_next(&mut needs, &films, limits.forms_runs && used.is_bandwidth_ahead()) {
        let film = &mut *films[need.film];
        if film.is_whole {
            continue;
        }
        let fits = |(entity, added): &(Entity, Usage)| {
            let is_incumbent = need.was_whole || need.was_served && !entity.is_whole;
            used.space + added.space <= if is_incumbent { 1.0 } else { NEW_SHARE }
                && used.bandwidth + added.bandwidth <= 1.0
        };
        let chain = need.viewer.map(|nth| chain(film, nth, limits)).filter(fits);
        let whole = Some(whole(film, used_by[need.film], limits, now)).filter(fits);
        let Some(entity) = select(chain.iter().chain(&whole).map(|&(entity, _)| entity), used) else { continue };
        let Some((_, added)) = (if entity.is_whole { whole } else { chain }) else { continue };
        for total in [&mut used, &mut used_by[need.film]] {
            (total.space, total.bandwidth) = (total.space + added.space, total.bandwidth + added.bandwidth);
        }
        match need.viewer.filter(|_| !entity.is_whole) {
            Some(nth) => film.viewers[nth].is_served = true,
            None => film.is_whole = true,
        }
    }
}
