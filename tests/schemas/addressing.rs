//! A batch finds its rows by position, by version or by key. Each way must leave every value in its
//! own row.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::prelude::*;

database_tests!(
    values_stay_in_their_rows_whatever_the_keys,
    ranges_that_are_worked_out_reach_each_row_once,
    a_row_that_changes_under_a_batch_keeps_its_new_value: postgres | mysql,
);

async fn values_stay_in_their_rows_whatever_the_keys(db: TestDb) {
    db.with_links(0).await;
    // MySQL's auto-increment would replace the key 0.
    db.sql(db.pick("SELECT 1", "SELECT 1", "ALTER TABLE user_links MODIFY id integer")).await;
    let (mut random, mut old) = (Seeded(7), db.key.clone());
    // An update that fails is done again another way, which would hide its fault.
    let (mut watched, failures) = (db.connect().await, Arc::new(AtomicUsize::new(0)));
    let counter = failures.clone();
    watched.set_metric_callback(move |info| {
        let sql = &info.statement.sql;
        let is_retry = sql.contains("user_links") && sql.contains("FOR NO KEY UPDATE");
        counter.fetch_add(is_retry.into(), Ordering::Relaxed);
    });
    // The first key, the widest gap, and whether all values are equally long.
    for (first, gap, is_uniform) in [
        (1, 1, true),
        (1, 1, false),
        (0, 3, true),
        (9, 5, false),
        (-70, 2, false),
        (i32::MAX - 151, 1, true),
        (1, 900, false),
    ] {
        let (mut id, mut rows) = (first, Vec::new());
        for index in 0..150 {
            id += 1 + random.below(gap) as i32;
            let text = |column| match is_uniform {
                true => format!("{column} {index:03}"),
                false => format!("{column}é{index}").repeat(index % 5),
            };
            let oauth_refresh_token = (is_uniform || random.below(3) > 0).then(|| text("refresh"));
            rows.push(link::Model {
                id,
                provider: "p".into(),
                oauth_access_token: text("access"),
                oauth_refresh_token,
            });
        }
        db.sql("DELETE FROM user_links").await;
        // Every other stretch is under the new key already, and must be stepped over.
        let insert = async |parity| {
            let own = rows.iter().filter(|row| {
                is_uniform && parity == 0 || !is_uniform && (row.id / 7).rem_euclid(2) == parity
            });
            link::Entity::insert_many(own.cloned().map(link::ActiveModel::from))
                .exec_without_returning(db.db())
                .await
                .unwrap();
        };
        insert(0).await;
        let new = key();
        db.init(&[&new, &old]).await;
        if !is_uniform {
            insert(1).await;
        }
        RotateKeys::new("test").batch_size(64).jobs(1).run(&watched).await.unwrap();
        db.init(&[&new]).await;
        db.assert_under("user_links", "oauth_access_token", &new).await;
        assert_eq!(
            link::Entity::find().order_by_id_asc().all(db.db()).await.unwrap(),
            rows,
            "from {first}"
        );
        old = new;
    }
    assert_eq!(failures.load(Ordering::Relaxed), 0);
}

async fn a_row_that_changes_under_a_batch_keeps_its_new_value(db: TestDb) {
    db.with_links(20).await;
    let new = db.promote().await;
    let writer = db.connect().await.begin().await.unwrap();
    let changed = link::Model { oauth_access_token: "written meanwhile".into(), ..link::sample(9) };
    changed.clone().into_active_model().reset_all().update(&writer).await.unwrap();
    let commit_when_reached = async {
        eventually(async || db.count_under("user_links", "oauth_access_token", &new).await >= 8)
            .await;
        writer.commit().await.unwrap();
    };
    let rotate = RotateKeys::new("test");
    tokio::join!(rotate.run(&db), commit_when_reached).0.unwrap();
    assert_eq!(link::Entity::find_by_id(9).one(db.db()).await.unwrap(), Some(changed));
    db.assert_under("user_links", "oauth_refresh_token", &new).await;
}

/// The keys are dense, then have gaps, then are far apart, and are dense again up to their type's end.
async fn ranges_that_are_worked_out_reach_each_row_once(db: TestDb) {
    db.with_links(0).await;
    let stretches = [(1, 1, 1000), (5000, 3, 900), (10_000, 5000, 900), (i32::MAX - 1199, 1, 1200)];
    let ids = stretches
        .into_iter()
        .flat_map(|(first, gap, rows)| (0..rows).map(move |n| first + n * gap));
    let rows: Vec<_> =
        ids.map(|id| link::Model { oauth_refresh_token: None, ..link::sample(id) }).collect();
    for rows in rows.chunks(1000) {
        let rows = rows.iter().cloned().map(link::ActiveModel::from);
        link::Entity::insert_many(rows).exec_without_returning(db.plain()).await.unwrap();
    }
    let new = db.promote().await;
    let report = RotateKeys::new("test").batch_size(50).run(&db).await.unwrap();
    assert_eq!((report.changed(), report.verified()), (4000, 4000));
    db.assert_under("user_links", "oauth_access_token", &new).await;
    assert!(
        link::Entity::find().order_by_asc(link::Column::Id).all(db.db()).await.unwrap() == rows
    );
}
