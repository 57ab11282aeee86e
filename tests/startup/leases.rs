use std::time::Duration;

use dbcrypt::Init;

use crate::prelude::*;

database_tests!(
    a_live_instance_blocks_by_name,
    a_dead_instance_is_waited_out,
    an_instance_stops_writing_under_a_retired_key,
    a_write_without_a_lease_checks_its_key,
    a_lease_survives_the_loss_of_its_row,
);

fn brief() -> Init {
    Init::new().lease(Duration::from_secs(2)).name("web-1")
}

/// A rotation as another process would run it.
async fn rotate_elsewhere(db: &TestDb, new: &dbcrypt::Key) -> Result<Report, migration::Error> {
    with_keys(ring(&[new, &db.key]), RotateKeys::new("test").run(db)).await
}

async fn a_live_instance_blocks_by_name(db: TestDb) {
    db.with_links(2).await;
    let new = key();
    brief().run(&db, db.keys()).await.unwrap();
    assert_fails(rotate_elsewhere(&db, &new).await, &["web-1 lacks key", new.checksum().as_str()]);
    dbcrypt::reload(ring(&[&db.key, &new])).await.unwrap();
    assert_fails(
        rotate_elsewhere(&db, &new).await,
        &["web-1 still writes with key", db.key.checksum().as_str()],
    );
    assert_eq!(
        db.count("dbcrypt_keys").await,
        1,
        "a refused rotation must not make its key needed"
    );
    dbcrypt::reload(ring(&[&new, &db.key])).await.unwrap();
    rotate_elsewhere(&db, &new).await.unwrap();
}

async fn a_dead_instance_is_waited_out(db: TestDb) {
    with_keys(db.keys(), db.with_links(2)).await;
    let pool = db.connect().await;
    brief().run(&pool, db.keys()).await.unwrap();
    pool.close().await.unwrap();
    assert_eq!(Status::new().run(&db).await.unwrap().instances[0].name, "web-1");
    let new = key();
    rotate_elsewhere(&db, &new).await.unwrap();

    // The same process, as if back from a long pause, before it has learned anything.
    assert!(link::sample(3).into_active_model().insert(db.db()).await.is_err());
    db.assert_links(2, &[&new]).await;
}

async fn an_instance_stops_writing_under_a_retired_key(db: TestDb) {
    db.with_links(1).await;
    brief().run(&db, db.keys()).await.unwrap();
    db.sql("UPDATE dbcrypt_keys SET retired_at = 1, closed_by = 'retired'").await;
    eventually(async || {
        let update = link::sample(1).into_active_model().reset_all().update(db.db()).await;
        update.is_err_and(|error| error.to_string().contains("dbcrypt_error_write_key_retired"))
    })
    .await;
    assert!(link::Entity::find().one(db.db()).await.is_ok());
}

async fn a_write_without_a_lease_checks_its_key(db: TestDb) {
    for read_only in [false, true] {
        if read_only {
            db.sql("UPDATE dbcrypt_keys SET closed_by = NULL; DELETE FROM user_links").await;
            dbcrypt::init_read_only(&db, db.keys()).await.unwrap();
        } else {
            db.with_links(0).await;
            dbcrypt::shutdown().await;
        }
        assert_eq!(db.count("dbcrypt_instances").await, 0);
        link::Entity::insert_many((1..=30).map(|id| link::sample(id).into_active_model()))
            .exec(db.db())
            .await
            .unwrap();
        db.sql("UPDATE dbcrypt_keys SET closed_by = 'a rotation'").await;
        assert!(link::sample(31).into_active_model().insert(db.db()).await.is_err());
        assert!(link::sample(1).into_active_model().reset_all().update(db.db()).await.is_err());
        db.assert_links(30, &[&db.key]).await;
    }
}

async fn a_lease_survives_the_loss_of_its_row(db: TestDb) {
    brief().run(&db, db.keys()).await.unwrap();
    db.sql("DROP TABLE dbcrypt_instances").await;
    eventually(async || {
        Status::new().run(&db).await.is_ok_and(|status| status.instances.len() == 1)
    })
    .await;
    assert_fails(Init::new().lease(Duration::ZERO).run(&db, db.keys()).await, &["1 second"]);
}
