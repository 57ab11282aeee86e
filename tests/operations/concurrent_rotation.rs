use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::prelude::*;

database_tests!(
    an_open_transaction_wins,
    a_late_commit_under_the_old_key_is_picked_up,
    two_rotations_to_one_key_share_the_work,
    two_rotations_to_different_keys_lose_nothing,
    dropped_connections_are_retried: postgres | mysql,
);

async fn pause() {
    tokio::time::sleep(Duration::from_millis(700)).await;
}

async fn an_open_transaction_wins(db: TestDb) {
    db.with_links(40).await;
    let new = db.promote().await;
    let transaction = db.begin().await.unwrap();
    let set = |id, token: Option<&str>| link::ActiveModel {
        id: Set(id),
        oauth_refresh_token: Set(token.map(Into::into)),
        ..Default::default()
    };
    set(30, Some("newer")).update(&transaction).await.unwrap();
    let writer = async {
        pause().await;
        // Backwards, which would deadlock with a batch that held these rows and waited for row 30.
        set(29, None).update(&transaction).await.unwrap();
        link::Entity::delete_by_id(2).exec(&transaction).await.unwrap();
        transaction.commit().await.unwrap();
    };
    let rotate = RotateKeys::new("test");
    tokio::join!(rotate.run(&db), writer).0.unwrap();

    let mut expected: Vec<_> = (1..=40).map(link::sample).collect();
    (expected[29].oauth_refresh_token, expected[28].oauth_refresh_token) =
        (Some("newer".into()), None);
    expected.remove(1);
    assert!(
        with_keys(new.into(), link::Entity::find().order_by_id_asc().all(db.db())).await.unwrap()
            == expected
    );
}

async fn a_late_commit_under_the_old_key_is_picked_up(db: TestDb) {
    db.with_links(10).await;
    let new = db.promote().await;
    let transaction = db.begin().await.unwrap();
    with_keys(db.keys(), link::sample(11).into_active_model().insert(&transaction)).await.unwrap();
    let commit = async {
        pause().await;
        transaction.commit().await.unwrap();
    };
    let rotate = RotateKeys::new("test");
    assert_eq!(tokio::join!(rotate.run(&db), commit).0.unwrap().changed(), link::values(11));
    db.assert_links(11, &[&new]).await;
}

async fn two_rotations_to_one_key_share_the_work(db: TestDb) {
    db.with_links(600).await;
    let new = db.promote().await;
    let (rotate, second) = (RotateKeys::new("test").batch_size(5), db.connect().await);
    let (a, b) = tokio::join!(rotate.run(&db), rotate.run(&second));
    assert_eq!(a.unwrap().changed() + b.unwrap().changed(), link::values(600));
    db.assert_links(600, &[&new]).await;
}

async fn two_rotations_to_different_keys_lose_nothing(db: TestDb) {
    with_keys(db.keys(), db.with_links(300)).await;
    let (b, c, second) = (key(), key(), db.connect().await);
    let to = |keys: &[&dbcrypt::Key]| {
        RotateKeys::new("test").batch_size(5).rate_limit(600).keys(ring(keys))
    };
    let (to_b, to_c) = (to(&[&b, &c, &db.key]), to(&[&c, &b, &db.key]));
    let later = async {
        eventually(async || db.count_under("user_links", "oauth_access_token", &b).await > 0).await;
        assert_fails(
            to(&[&c, &db.key]).run(&second).await,
            &["still needs", b.checksum().as_str()],
        );
        to_c.run(&second).await
    };
    let (first, last) = tokio::join!(to_b.run(&db), later);
    last.unwrap();
    // On a slow machine the first may be through before the second starts.
    if let Err(error) = first {
        assert_has(&error.to_string(), &["another operation is retiring", b.checksum().as_str()]);
    }
    db.assert_links(300, &[&c]).await;
}

async fn dropped_connections_are_retried(db: TestDb) {
    with_keys(db.keys(), db.with_links(600)).await;
    let (new, victim, done) = (key(), db.connect().await, Arc::new(AtomicU64::new(0)));
    let seen = done.clone();
    let rotate = RotateKeys::new("test").keys(ring(&[&new, &db.key])).rate_limit(400);
    let rotate = rotate.on_progress(move |progress| {
        seen.fetch_max(progress.done, Ordering::Relaxed);
    });
    let killer = async {
        let own = db.begin().await.unwrap();
        for threshold in (20..400).step_by(20) {
            eventually(async || done.load(Ordering::Relaxed) > threshold).await;
            let others = db.pick(
                "",
                "SELECT 'SELECT pg_terminate_backend(' || pid || ')' FROM pg_stat_activity, pg_stat_clear_snapshot()
                 WHERE datname = current_database() AND pid <> pg_backend_pid()",
                "SELECT concat('KILL ', id) FROM information_schema.processlist WHERE db = DATABASE() AND id <> connection_id()",
            );
            for row in own
                .query_all_raw(sea_orm::Statement::from_string(db.backend(), others))
                .await
                .unwrap()
            {
                // It may have gone by itself.
                let _ = own.execute_unprepared(&row.try_get_by_index::<String>(0).unwrap()).await;
            }
        }
    };
    tokio::join!(rotate.run(&victim), killer).0.unwrap();
    db.assert_links(600, &[&new]).await;
}
