use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dbcrypt::schedule::{Algorithm, Error, Feature, KeyCache, Schedule, ScheduledKey, Source};
use futures_util::future::join_all;
use serde_json::json;

use crate::extras::schedule_rules::{DAY, EPOCH, HOUR, Time, seconds};
use crate::prelude::*;

database_tests!(
    tokens_follow_their_keys,
    features_do_not_mix,
    a_cold_cache_blames_its_source: sqlite,
    a_pass_notices_a_secret_that_does_not_open,
    tokens_of_other_makers_verify_by_their_algorithm: sqlite,
    an_imported_key_keeps_its_tokens,
    the_cache_fetches_sparingly_and_survives_failure,
);

/// Made with PyJWT from `STATIC_KEY`, with no `kid`.
const STATIC_KEY: &[u8] = b"a static key from before dbcrypt";
const IN_FLIGHT: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDB9.9ZI_hVzLoxa5jcvy-yBuRHLshoK4vdZYFegDVz2FWG8";
const UNACCEPTABLE: [(&str, &str); 5] = [
    (
        "another algorithm",
        "eyJhbGciOiJIUzUxMiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDB9.dwRYEZd3mVpzG9kCmqAZN_fqcyb5fA6Sx_eEabbU6C6fFvl_pgjmm3tMXkF_dUXelpsGSBb27aAsSYgLpizfGw",
    ),
    (
        "no algorithm",
        "eyJhbGciOiJub25lIiwidHlwIjoiSldUIn0.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDB9.",
    ),
    (
        "beyond the lifetime",
        "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDkwMDB9.nS5NAqRnt9VmQZRPCiXnqOyNI9gwB5TuAuxPggmnMuo",
    ),
    (
        "no expiry",
        "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQifQ.TWmB67ToxSaNFYJQJ_bNyWAMRkJGZk9C8kXHSHhplaE",
    ),
    (
        "not yet valid",
        "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDAsIm5iZiI6MjIwMDAwMDE1MH0.-YpcxRbjTHjOY_8eKNtbcMtMZxdCeF1pZOxjHKjk7gg",
    ),
];

/// A proxy's channel: it counts, can fail, and goes through JSON.
#[derive(Clone)]
pub struct Channel {
    db: DatabaseConnection,
    pub is_down: Arc<AtomicBool>,
    fetches: Arc<AtomicU32>,
}

impl Channel {
    pub fn to(db: &TestDb) -> Self {
        Self { db: db.plain().clone(), is_down: Arc::default(), fetches: Arc::default() }
    }
}

#[dbcrypt::async_trait]
impl Source for Channel {
    async fn fetch(
        &self,
        feature: &str,
    ) -> Result<Vec<ScheduledKey>, Box<dyn std::error::Error + Send + Sync>> {
        self.fetches.fetch_add(1, Ordering::Relaxed);
        if self.is_down.load(Ordering::Relaxed) {
            return Err("the channel is down".into());
        }
        Ok(serde_json::from_str(&serde_json::to_string(&self.db.fetch(feature).await?)?)?)
    }
}

/// Two signing features and two encrypting ones, with five-minute tokens and one-day keys.
fn setup(db: &TestDb) -> (Time, Schedule, [KeyCache; 4]) {
    let (time, lifetime) = (Time::default(), seconds(300));
    let features = [
        Feature::signing("a", lifetime),
        Feature::signing("b", lifetime),
        Feature::encrypting("c", lifetime),
        Feature::encrypting("d", lifetime),
    ];
    let features = features.map(Result::unwrap);
    let schedule = Schedule::new(features.clone())
        .unwrap()
        .key_duration(seconds(DAY))
        .unwrap()
        .clock(time.clock());
    let caches =
        features.map(|feature| KeyCache::new(feature, db.plain().clone()).clock(time.clock()));
    (time, schedule, caches)
}

fn part(token: &str, index: usize) -> Json {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap())
        .unwrap()
}

fn with_kid(token: &str, kid: &str) -> String {
    format!(
        "{}.{}",
        URL_SAFE_NO_PAD.encode(json!({ "alg": "HS256", "kid": kid }).to_string()),
        token.split_once('.').unwrap().1
    )
}

async fn tokens_follow_their_keys(db: TestDb) {
    let (time, schedule, [signer, _, sealer, _]) = setup(&db);
    schedule.pass(&db).await.unwrap();
    let (token, sealed) = (
        signer.sign(&json!({ "sub": "u", "exp": i64::MAX })).await.unwrap(),
        sealer.seal(b"payload").await.unwrap(),
    );
    assert_eq!(part(&token, 0), json!({ "typ": "JWT", "alg": "HS256", "kid": "1" }));
    assert_eq!(
        part(&signer.sign(&json!({ "exp": EPOCH + 9 })).await.unwrap(), 1)["exp"],
        EPOCH + 9
    );
    time.set(300);
    assert_eq!(
        signer.verify::<Json>(&token).await.unwrap(),
        json!({ "sub": "u", "exp": EPOCH + 300 })
    );
    assert_eq!(sealer.open(&sealed).await.unwrap(), b"payload");
    time.set(301);
    assert!(matches!(
        (signer.verify::<Json>(&token).await, sealer.open(&sealed).await),
        (Err(Error::Expired), Err(Error::Expired))
    ));

    time.set(DAY - HOUR);
    schedule.pass(&db).await.unwrap();
    for (now, kid) in [(DAY - 1, "1"), (DAY, "2")] {
        time.set(now);
        assert_eq!(part(&signer.sign(&json!({})).await.unwrap(), 0)["kid"], kid);
    }
    // At `deletes_at` the key stops verifying, whether or not a pass has wiped it.
    time.set(DAY + 300 + HOUR - 1);
    assert!(matches!(signer.verify::<Json>(&token).await, Err(Error::Expired)));
    time.set(DAY + 300 + HOUR);
    assert!(matches!(signer.verify::<Json>(&token).await, Err(Error::InvalidToken)));
}

async fn features_do_not_mix(db: TestDb) {
    let (_, schedule, [a, b, c, d]) = setup(&db);
    schedule.pass(&db).await.unwrap();
    // Not even with one secret for all.
    let secret =
        hex::decode(db.value("SELECT secret FROM crypto_keys WHERE feature = 'a'").await).unwrap();
    db.bind("UPDATE crypto_keys SET secret = ?", [secret.into()]).await;
    let (token, sealed) = (a.sign(&json!({})).await.unwrap(), c.seal(b"x").await.unwrap());
    assert!(matches!(
        (b.verify::<Json>(&token).await, d.open(&sealed).await),
        (Err(Error::InvalidToken), Err(Error::InvalidToken))
    ));
    assert_fails(a.seal(b"x").await, &["signs"]);
    assert_fails(c.sign(&json!({})).await, &["encrypts"]);
    assert_fails(a.sign(&"not an object").await, &["JSON object"]);
    for garbage in [
        "",
        ".",
        "a.b.c",
        "1.",
        &token[..token.len() - 2],
        &sealed[..sealed.len() - 2],
        &format!("0{sealed}"),
    ] {
        assert!(a.verify::<Json>(garbage).await.is_err() && c.open(garbage).await.is_err());
    }
}

async fn an_imported_key_keeps_its_tokens(db: TestDb) {
    let (_, schedule, [a, b, ..]) = setup(&db);
    assert!(schedule.import(&db, "a", STATIC_KEY).await.unwrap());
    assert_fails(schedule.import(&db, "b", STATIC_KEY).await, &["another feature"]);
    assert_fails(schedule.import(&db, "b", b"short").await, &["16 to"]);
    schedule.pass(&db).await.unwrap();
    assert!(!schedule.import(&db, "a", STATIC_KEY).await.unwrap());
    assert_fails(schedule.import(&db, "b", &[7; 32]).await, &["already"]);

    assert_eq!(a.verify::<Json>(IN_FLIGHT).await.unwrap()["sub"], "old");
    assert!(b.verify::<Json>(IN_FLIGHT).await.is_err());
    for (why, token) in UNACCEPTABLE {
        assert!(matches!(a.verify::<Json>(token).await, Err(Error::InvalidToken)), "{why}");
    }
}

async fn the_cache_fetches_sparingly_and_survives_failure(db: TestDb) {
    let ((time, schedule, [server, ..]), channel) = (setup(&db), Channel::to(&db));
    let proxy = KeyCache::new(Feature::signing("a", seconds(300)).unwrap(), channel.clone());
    let proxy = proxy.refresh_every(seconds(15)).unwrap().clock(time.clock());
    let fetches = || channel.fetches.load(Ordering::Relaxed);
    schedule.pass(&db).await.unwrap();
    let token = server.sign(&json!({})).await.unwrap();
    assert!(
        join_all((0..20).map(|_| proxy.verify::<Json>(&token))).await.iter().all(Result::is_ok)
    );
    time.set(14);
    proxy.verify::<Json>(&token).await.unwrap();
    assert_eq!(fetches(), 1);
    for kid in 100..200 {
        assert!(proxy.verify::<Json>(&with_kid(&token, &kid.to_string())).await.is_err());
    }
    assert_eq!(fetches(), 2);

    // A key that is newer than the last fetch is found, even within the rate limit.
    db.sql("UPDATE crypto_keys SET deletes_at = starts_at").await;
    schedule.pass(&db).await.unwrap();
    server.refresh().await.unwrap();
    let token = server.sign(&json!({})).await.unwrap();
    proxy.verify::<Json>(&token).await.unwrap();
    assert_eq!(fetches(), 3);

    channel.is_down.store(true, Ordering::Relaxed);
    time.set(29);
    assert!(proxy.verify::<Json>(&token).await.is_ok() && proxy.sign(&json!({})).await.is_ok());
    assert_eq!(fetches(), 4);
    assert_fails(proxy.refresh().await, &["the channel is down"]);
}

async fn tokens_of_other_makers_verify_by_their_algorithm(db: TestDb) {
    let (time, schedule, [short, ..]) = setup(&db);
    schedule.import(&db, "a", STATIC_KEY).await.unwrap();
    // These two were made with Python's hmac.
    let (hs384, critical) = (
        "eyJhbGciOiJIUzM4NCIsInR5cCI6IkpXVCJ9.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDB9.U-HLtMCQbZhk5RW2PcLkScXhyIB6aVEuLQX4Fav95BEKmdVu7zOsdc3J-DvVAbVe",
        "eyJhbGciOiJIUzI1NiIsImNyaXQiOlsieCJdLCJ4IjoxfQ.eyJzdWIiOiJvbGQiLCJleHAiOjIyMDAwMDAyMDB9.WXnXvg7-afsOh8d4FwGj9tp78kColLQG3UclhiROwKE",
    );
    for (algorithm, token) in [(Algorithm::Hs384, hs384), (Algorithm::Hs512, UNACCEPTABLE[0].1)] {
        let feature = Feature::signing_with("a", seconds(300), algorithm).unwrap();
        let cache = KeyCache::new(feature, db.plain().clone()).clock(time.clock());
        assert_eq!(cache.verify::<Json>(token).await.unwrap()["sub"], "old");
        cache.verify::<Json>(&cache.sign(&json!({})).await.unwrap()).await.unwrap();
    }
    assert!(matches!(short.verify::<Json>(critical).await, Err(Error::InvalidToken)));
}

async fn a_cold_cache_blames_its_source(db: TestDb) {
    let ((time, schedule, [server, ..]), channel) = (setup(&db), Channel::to(&db));
    let proxy = KeyCache::new(Feature::signing("a", seconds(300)).unwrap(), channel.clone())
        .clock(time.clock());
    schedule.pass(&db).await.unwrap();
    let token = server.sign(&json!({})).await.unwrap();
    channel.is_down.store(true, Ordering::Relaxed);
    for token in [token.clone(), with_kid(&token, "7")] {
        assert!(matches!(proxy.verify::<Json>(&token).await, Err(Error::Fetch(_))));
    }
    channel.is_down.store(false, Ordering::Relaxed);
    time.set(2);
    proxy.verify::<Json>(&token).await.unwrap();
    assert!(matches!(proxy.verify::<Json>(&with_kid(&token, "7")).await, Err(Error::InvalidToken)));
}

async fn a_pass_notices_a_secret_that_does_not_open(db: TestDb) {
    let (_, schedule, [a, ..]) = setup(&db);
    assert!(schedule.pass(&db).await.unwrap().unreadable.is_empty());
    db.bind("UPDATE crypto_keys SET secret = ? WHERE feature = 'a'", [b"damaged".to_vec().into()])
        .await;
    let unreadable = schedule.pass(&db).await.unwrap().unreadable;
    assert_eq!(
        unreadable.iter().map(|key| (&*key.feature, key.sequence)).collect::<Vec<_>>(),
        [("a", 1)]
    );
    assert_eq!(db.count("crypto_keys WHERE secret IS NOT NULL").await, 4);

    db.sql("UPDATE crypto_keys SET deletes_at = starts_at WHERE feature = 'a'").await;
    assert!(schedule.pass(&db).await.unwrap().unreadable.is_empty());
    assert_eq!(part(&a.sign(&json!({})).await.unwrap(), 0)["kid"], "2");
}
