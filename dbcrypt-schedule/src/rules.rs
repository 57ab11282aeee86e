//! What one pass does to one feature. It is a pure function of the rows and the time.

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};

use crate::KeyInfo;
use crate::key::is_ahead;

/// A successor is added this long before a key expires.
pub(crate) const LEAD: TimeDelta = TimeDelta::hours(1);
/// A successor starts no sooner than this, so that every server learns of it first.
const NOTICE: TimeDelta = TimeDelta::minutes(30);
/// A key outlives its last token by this much, for servers that learned late.
const GRACE: TimeDelta = TimeDelta::hours(1);
/// A key that another server has just started "now" is not doubled for a difference in clocks.
const SKEW: TimeDelta = TimeDelta::seconds(5);

#[derive(Default)]
pub(crate) struct Changes {
    pub wipe: Vec<i32>,
    /// When a new key starts.
    pub create: Option<DateTime<Utc>>,
    /// Keys that get their `deletes_at`.
    pub end: Vec<(i32, DateTime<Utc>)>,
}

pub(crate) fn decide(
    keys: &[KeyInfo],
    now: DateTime<Utc>,
    lifetime: TimeDelta,
    duration: TimeDelta,
) -> Changes {
    let (live, dead): (Vec<_>, Vec<_>) =
        keys.iter().filter(|key| key.has_secret).partition(|key| is_ahead(key.deletes_at, now));
    let newest = live.iter().max_by_key(|key| key.sequence);
    // Whole seconds, which every database stores exactly.
    let create = match newest.filter(|_| live.iter().any(|key| key.starts_at <= now + SKEW)) {
        None => Some(now.trunc_subsecs(0)),
        Some(newest) => {
            // An operator may have set `deletes_at` by hand, and the last token must end before it.
            let cut_short =
                newest.deletes_at.and_then(|at| at.checked_sub_signed(lifetime + GRACE));
            let expiry =
                newest.starts_at.checked_add_signed(duration).into_iter().chain(cut_short).min();
            let soonest = (now + NOTICE + TimeDelta::nanoseconds(999_999_999)).trunc_subsecs(0);
            expiry.filter(|expiry| *expiry <= now + LEAD).map(|expiry| expiry.max(soonest))
        }
    };
    let open_ended = live.iter().filter(|key| key.deletes_at.is_none());
    let end = create.map(|start| {
        open_ended.map(|key| (key.sequence, start.max(key.starts_at) + lifetime + GRACE)).collect()
    });
    Changes {
        wipe: dead.iter().map(|key| key.sequence).collect(),
        create,
        end: end.unwrap_or_default(),
    }
}
