use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use dbcrypt::Init;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::prelude::*;

database_tests!(reads_writes_and_failures_are_counted, a_rotation_shows_its_progress, the_gauges_follow_the_heartbeat: postgres | mysql);

/// Each series under its name and its labels' values, with spaces.
#[derive(Default)]
struct Figures(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Figures {
    fn series(&self, key: &Key) -> Arc<AtomicU64> {
        let name =
            key.labels().fold(key.name().to_owned(), |name, label| name + " " + label.value());
        self.0.lock().unwrap().entry(name).or_default().clone()
    }

    fn count(&self, name: &str) -> u64 {
        self.0.lock().unwrap().get(name).map_or(0, |count| count.load(Ordering::Relaxed))
    }

    fn gauge(&self, name: &str) -> f64 {
        f64::from_bits(self.count(name))
    }
}

impl Recorder for Figures {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.series(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.series(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

const TOKEN: &str = "user_links.oauth_access_token";

async fn reads_writes_and_failures_are_counted(db: TestDb) {
    let figures = Figures::default();
    let _recording = metrics::set_default_local_recorder(&figures);
    let count = |name: &str, cause: &str| {
        figures.count(format!("dbcrypt_{name}_total {TOKEN} {cause}").trim())
    };
    db.with_links(4).await;
    assert_eq!((count("writes", ""), count("reads", "")), (4, 0));
    assert_eq!(figures.count("dbcrypt_writes_total user_links.oauth_refresh_token"), 3);

    db.promote().await;
    link::Entity::insert(link::sample(5).into_active_model())
        .exec_without_returning(db.db())
        .await
        .unwrap();
    link::Entity::find().all(db.db()).await.unwrap();
    assert_eq!((count("reads", ""), count("old_key_reads", "")), (5, 4));

    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 1").await;
    assert!(link::Entity::find_by_id(1).one(db.db()).await.is_err());
    assert_eq!((count("reads", ""), count("read_failures", "Tampered")), (5, 1));

    let lookup = link::Entity::find().filter(link::Column::OauthAccessToken.eq("a"));
    assert!(lookup.one(db.plain()).await.is_err());
    let plaintext =
        link::Entity::update_many().col_expr(link::Column::OauthAccessToken, Expr::val("a"));
    assert!(plaintext.exec(db.db()).await.is_err());
    assert_eq!(
        ["NotSearchable", "NotCiphertext"].map(|cause| count("statement_failures", cause)),
        [1, 1]
    );
}

async fn a_rotation_shows_its_progress(db: TestDb) {
    db.with_links(30).await;
    db.sql("UPDATE dbcrypt_keys SET created_at = created_at - 86400000").await;
    let figures = Arc::new(Figures::default());
    let _recording = metrics::set_default_local_recorder(&*figures);
    Init::new().name("web").run(&db, db.keys()).await.unwrap();
    assert_eq!(figures.gauge("dbcrypt_lease_held web"), 1.0);
    assert!((86_000.0..90_000.0).contains(&figures.gauge("dbcrypt_key_age_seconds web")));
    Init::new().name("web").run(&db, ring(&[&key(), &db.key])).await.unwrap();
    assert!(figures.gauge("dbcrypt_key_age_seconds web") < 3600.0);

    let (seen, own) = (Arc::new(Mutex::new(Vec::new())), figures.clone());
    let steps = seen.clone();
    let rotate = RotateKeys::new("test").batch_size(10).jobs(1).on_progress(move |_| {
        steps
            .lock()
            .unwrap()
            .push(own.gauge("dbcrypt_operation_rows_done rotate rewriting user_links"));
    });
    rotate.run(&db).await.unwrap();
    let mut seen = seen.lock().unwrap().clone();
    seen.dedup();
    assert_eq!(seen, [0.0, 10.0, 20.0, 30.0]);
    assert_eq!(figures.gauge("dbcrypt_operation_rows rotate verifying user_links"), 30.0);
    assert_eq!(figures.count("dbcrypt_operations_total rotate done"), 1);
}

/// The heartbeat has a thread of its own, which only the global recorder reaches.
async fn the_gauges_follow_the_heartbeat(db: TestDb) {
    static GLOBAL: OnceLock<Arc<Figures>> = OnceLock::new();
    let figures = GLOBAL.get_or_init(|| {
        let figures = Arc::new(Figures::default());
        metrics::set_global_recorder(figures.clone()).map(|()| figures).ok().unwrap()
    });
    db.create(link::Entity).await;
    Init::new().name(&db.name).lease(Duration::from_secs(1)).run(&db, db.keys()).await.unwrap();
    let is_held = || figures.gauge(&format!("dbcrypt_lease_held {}", db.name)) == 1.0;

    db.sql("ALTER TABLE dbcrypt_instances RENAME COLUMN expires_at TO ends_at").await;
    eventually(async || !is_held()).await;
    assert!(figures.count(&format!("dbcrypt_lease_failures_total {}", db.name)) > 0);
    db.sql("ALTER TABLE dbcrypt_instances RENAME COLUMN ends_at TO expires_at").await;
    eventually(async || is_held()).await;
}
