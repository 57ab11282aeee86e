//! Whether this program and the running instances can read what each other writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::database::Db;
use crate::startup::Tables;
use crate::state;
use crate::state::leases::{self, Lease, Usage};
use crate::{Checksum, Error, escape, registry};

/// A lease of the default length has been renewed, or has run out, by then.
const LONGEST_WAIT: Duration = Duration::from_secs(13);

/// Why the two cannot run side by side. The text describes the other instance.
fn conflict(own: &Usage, other: &Usage) -> Option<&'static str> {
    Some(match (&own.binding, &other.binding) {
        _ if own.index.is_some() && !other.reads_indexed_values => {
            "is of a release that cannot read indexed values; upgrade every instance before adding `index` to"
        }
        (Some(_), _) if !other.reads_bound_values => {
            "is of a release that cannot read bound values; upgrade every instance before adding `bound_to` to"
        }
        (Some(_), _) if other.searchable => {
            "could not find bound values; deploy without `searchable` before adding `bound_to` to"
        }
        (Some(own), None) if !own.accepts_unbound => {
            "writes values that are not bound; first deploy with `bound_to` and `accept_unbound` on"
        }
        (None, Some(other)) if !other.accepts_unbound => {
            "refuses values that are not bound; put `bound_to` back, or first deploy with `accept_unbound` on"
        }
        (Some(own), Some(other)) if own.owner != other.owner => {
            "binds values to another column; stop it before changing `bound_to` on"
        }
        _ if own.erasable() == other.erasable() => return None,
        _ if own.erasable().is_some() && !other.reads_erasable_values => {
            "has no erasure store; upgrade every instance and set DBCRYPT_ERASURE_URL before adding `erasable` to"
        }
        _ if other.erasable().is_some() && !own.reads_erasable_values => {
            "writes erasable values; keep DBCRYPT_ERASURE_URL set while taking `erasable` off"
        }
        (Some(own), _) if own.erasable.is_some() && !own.accepts_unbound => {
            "writes values that are not erasable so; first deploy with `erasable` and `accept_unbound` on"
        }
        (_, Some(other)) if other.erasable.is_some() && !other.accepts_unbound => {
            "refuses values that are not erasable; put `erasable` back, or first deploy with `accept_unbound` on"
        }
        _ => return None,
    })
}

/// Waits for the lease of an instance that has just stopped, so that it does not refuse this start.
pub(in crate::startup) async fn can_follow(
    db: Db<'_>,
    tables: &Tables,
    process: &str,
    reads_erasable_values: bool,
) -> Result<(), Error> {
    let present = registry::columns().filter(|field| tables.find(field.name()).is_some());
    let fields: Vec<_> =
        present.map(|field| Usage { reads_erasable_values, ..field.usage() }).collect();
    let any = |lease: &Lease, test: fn(&Usage, &Usage) -> bool| {
        lease
            .fields
            .iter()
            .any(|other| fields.iter().any(|own| test(own, other) && own.column == other.column))
    };
    let (started, mut earlier) = (Instant::now(), None::<Vec<Lease>>);
    loop {
        let mut differing = leases::of_others(db, process).await?;
        differing.retain(|lease| {
            any(lease, |own, other| own.padding != other.padding || conflict(own, other).is_some())
        });
        let earlier = earlier.get_or_insert_with(|| differing.clone());
        let is_silent = |lease: &Lease| {
            earlier.iter().any(|seen| (&seen.id, seen.expires_at) == (&lease.id, lease.expires_at))
        };
        if started.elapsed() < LONGEST_WAIT
            && !differing.is_empty()
            && differing.iter().all(is_silent)
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        }
        for (lease, own) in
            differing.iter().flat_map(|lease| fields.iter().map(move |own| (lease, own)))
        {
            if let Some(why) = lease.usage(&own.column).and_then(|other| conflict(own, other)) {
                return Err(Error::setup(format!(
                    "instance {} {why} {}",
                    escape::line(&lease.name),
                    own.column
                )));
            }
        }
        return Ok(());
    }
}

/// Waits until the instances that lack a newly recorded key have seen its record. Until then their
/// lookups would miss its rows. An instance reads the keys after each renewal, so two renewals show that.
pub(in crate::startup) async fn learn_of(
    db: Db<'_>,
    key: Checksum,
    process: &str,
) -> Result<(), Error> {
    let (started, mut ends) = (Instant::now(), BTreeMap::<String, BTreeSet<i64>>::new());
    while started.elapsed() < LONGEST_WAIT {
        let mut is_awaited = false;
        for lease in leases::of_others(db, process).await? {
            // One with a longer lease asks for new keys in each lookup.
            let time_left = (state::time(lease.expires_at) - chrono::Utc::now()).to_std();
            let is_slow = time_left.is_ok_and(|time| time > 2 * LONGEST_WAIT);
            if !lease.keys.contains(&key)
                && lease.fields.iter().any(|usage| usage.searchable)
                && !is_slow
            {
                let seen = ends.entry(lease.id).or_default();
                seen.insert(lease.expires_at);
                is_awaited |= seen.len() < 3;
            }
        }
        if !is_awaited {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
