use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use dbcrypt::schedule::{self, Feature, KeyCache, Schedule};
use serde_json::json;

use crate::extras::schedule_rules::{DAY, EPOCH, HOUR, MINUTE, Time, seconds};
use crate::extras::schedule_tokens::Channel;
use crate::prelude::*;

database_tests!(no_token_is_rejected_in_a_year);

const LIFETIMES: [(&str, i64); 3] = [("app", MINUTE), ("convert", 5 * MINUTE), ("reconnect", DAY)];

fn duration_at(now: i64) -> i64 {
    match now / DAY {
        100..160 => 20 * DAY,
        200 => 5 * HOUR,
        201..280 => 45 * DAY,
        _ => 30 * DAY,
    }
}

/// Every server is down across an expiry, and later for longer than a key lasts.
fn is_downtime(now: i64) -> bool {
    matches!(now / DAY, 59..62 | 290..325)
}

/// Three servers and a proxy. Time moves in ten-minute steps wherever a key is about to change,
/// and in hours between, where a pass has nothing to do.
async fn no_token_is_rejected_in_a_year(db: TestDb) {
    let (time, channel, mut random) = (Time::default(), Channel::to(&db), Seeded(7));
    let features =
        LIFETIMES.map(|(name, lifetime)| Feature::signing(name, seconds(lifetime)).unwrap());
    let caches = features.clone().map(|feature| {
        let server = || {
            KeyCache::new(feature.clone(), db.plain().clone())
                .refresh_every(seconds(10 * MINUTE))
                .unwrap()
        };
        [server(), server(), server(), KeyCache::new(feature.clone(), channel.clone())]
            .map(|cache| cache.clock(time.clock()))
    });
    let (mut now, mut next_pass, mut proxy_fetched, mut checked) = (0, 0, i64::MIN, 0);
    let mut due: BTreeMap<i64, Vec<(usize, String)>> = BTreeMap::new();
    while now < 365 * DAY {
        time.set(now);
        if now >= next_pass && !is_downtime(now) {
            let schedule = Schedule::new(features.clone())
                .unwrap()
                .key_duration(seconds(duration_at(now)))
                .unwrap()
                .clock(time.clock());
            let (first, second) = tokio::join!(schedule.pass(&db), schedule.pass(&db));
            assert!(first.unwrap().created.len() + second.unwrap().created.len() <= features.len());
            // The proxy's fetches fail for up to 25 minutes at a time.
            let is_lagging = now < proxy_fetched + 25 * MINUTE;
            channel.is_down.store(is_lagging, Ordering::Relaxed);
            for (feature, nodes) in caches.iter().enumerate() {
                if !is_lagging {
                    nodes[3].refresh().await.unwrap();
                    proxy_fetched = now;
                }
                let token = nodes[random.below(4) as usize]
                    .sign(&json!({}))
                    .await
                    .expect("a feature has no signing key");
                nodes[3].verify::<Json>(&token).await.expect("the proxy rejected a new token");
                due.entry(now + LIFETIMES[feature].1).or_default().push((feature, token));
            }
            let keys = schedule::list(&db).await.unwrap();
            let starts = keys
                .iter()
                .filter(|key| key.has_secret)
                .map(|key| key.starts_at.timestamp() - EPOCH);
            let events = starts
                .flat_map(|start| [start, start + duration_at(now), start + DAY + HOUR])
                .filter(|event| *event > now - 30 * MINUTE);
            let calm = events.map(|event| event - 80 * MINUTE - now).min().unwrap_or(0);
            next_pass = now + calm.clamp(10 * MINUTE, DAY - random.below(3600) as i64);
        } else if now >= next_pass {
            next_pass = now + DAY;
        }
        for (feature, token) in due.remove(&now).unwrap_or_default() {
            for node in [random.below(3) as usize, 3] {
                caches[feature][node]
                    .verify::<Json>(&token)
                    .await
                    .expect("a token was rejected in its last second");
                checked += 1;
            }
        }
        now = due.keys().next().map_or(next_pass, |next| next_pass.min(*next));
    }
    let keys = schedule::list(&db).await.unwrap();
    assert!(checked > 3000 && keys.len() >= 3 * 14, "{checked} tokens, {} keys", keys.len());
    assert!(keys.iter().filter(|key| key.has_secret).count() <= 2 * features.len());
}
