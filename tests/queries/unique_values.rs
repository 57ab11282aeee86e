use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sea_orm::IsolationLevel;
use sea_orm::sea_query::OnConflict;

use crate::prelude::*;
use crate::queries::searching::{email, with_users};

database_tests!(
    no_duplicate_and_no_missed_row_throughout_a_rotation,
    servers_with_different_first_keys_collide,
    an_old_snapshot_cannot_slip_one_in: postgres | mysql,
    a_column_stays_unique_while_it_is_adopted,
    a_composite_key_and_bytes_work,
);

crate::entity!(handle, "handles", { #[encrypted(searchable, accept_plaintext)] #[sea_orm(unique)] pub name: String });
crate::entity!(seat, "seats", {
    #[sea_orm(unique_key = "seat")] pub tenant: String,
    #[encrypted(searchable)] #[sea_orm(unique_key = "seat")] pub holder: String,
    #[encrypted(searchable)] #[sea_orm(unique)] pub badge: Option<Vec<u8>>,
});

async fn no_duplicate_and_no_missed_row_throughout_a_rotation(db: TestDb) {
    with_users(&db, 400).await;
    let (new, done) = (key(), Arc::new(AtomicBool::new(false)));
    let tasks = (0..4).map(|seed| {
        let (db, done) = (db.clone(), done.clone());
        tokio::spawn(inherit(async move {
            let (mut random, mut added) = (Seeded(seed), Vec::new());
            while !done.load(Ordering::Relaxed) {
                let taken = random.below(400) + 1;
                assert!(
                    user::new(&email(taken)).insert(db.db()).await.is_err(),
                    "a duplicate got in"
                );
                // The other tasks try the same new addresses.
                let fresh = email(1000 + random.below(200));
                added.extend(user::new(&fresh).insert(db.db()).await.ok().map(|user| user.email));
                assert!(
                    user::Entity::find_by_email(email(taken)).one(db.db()).await.unwrap().is_some()
                );
                assert_eq!(
                    user::Entity::find()
                        .filter(user::Column::Phone.eq(taken % 199 + 1))
                        .count(db.db())
                        .await,
                    Ok(2)
                );
            }
            added
        }))
    });
    let tasks: Vec<_> = tasks.collect();
    let step = async |keys: &[&dbcrypt::Key]| {
        dbcrypt::reload(ring(keys)).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(150)).await;
    };
    step(&[&db.key, &new]).await;
    step(&[&new, &db.key]).await;
    RotateKeys::new("test").rate_limit(500).run(&db.connect().await).await.unwrap();
    step(&[&new, &db.key]).await;
    done.store(true, Ordering::Relaxed);

    let mut expected: Vec<_> = (1..=400).map(email).collect();
    for task in tasks {
        expected.extend(task.await.unwrap());
    }
    assert!(
        expected.len() > 400 && expected.len() == expected.iter().collect::<BTreeSet<_>>().len()
    );
    let stored = with_keys(new.into(), user::Entity::find().all(db.db())).await.unwrap();
    assert_eq!(stored.len(), expected.len());
    assert!(stored.iter().all(|user| expected.contains(&user.email)));
}

async fn servers_with_different_first_keys_collide(db: TestDb) {
    with_users(&db, 1).await;
    let new = key();
    db.init(&[&db.key, &new]).await;
    with_keys(ring(&[&new, &db.key]), async {
        db.init(&[&new, &db.key]).await;
        assert_duplicate(user::new(&email(1)).insert(db.db()).await);
        user::new(&email(2)).insert(db.db()).await.unwrap();
        let upsert =
            OnConflict::column(user::Column::Email).update_column(user::Column::Name).to_owned();
        let renamed = user::ActiveModel { name: Set("renamed".into()), ..user::new(&email(1)) };
        user::Entity::insert(renamed)
            .on_conflict(upsert)
            .exec_without_returning(db.db())
            .await
            .unwrap();
    })
    .await;
    assert_duplicate(user::new(&email(2)).insert(db.db()).await);
    assert_duplicate(
        user::ActiveModel { id: Set(1), ..user::new(&email(2)) }.update(db.db()).await,
    );
    assert_eq!(db.rows("SELECT name FROM users ORDER BY id").await, ["renamed", "someone"]);
    db.assert_under("users", "email", &db.key).await;
}

async fn an_old_snapshot_cannot_slip_one_in(db: TestDb) {
    with_users(&db, 1).await;
    db.promote().await;
    let transaction =
        db.begin_with_config(Some(IsolationLevel::RepeatableRead), None).await.unwrap();
    transaction.execute_unprepared("SELECT count(*) FROM dbcrypt_columns").await.unwrap();
    RotateKeys::new("test").run(&db).await.unwrap();
    assert!(user::new(&email(1)).insert(&transaction).await.is_err());
}

async fn a_column_stays_unique_while_it_is_adopted(db: TestDb) {
    db.create(handle::Entity).await;
    db.sql("INSERT INTO handles VALUES (1, 'taken')").await;
    db.init(&[&db.key]).await;
    let claim = |id, name: &str| {
        handle::Model { id, name: name.into() }.into_active_model().insert(db.db())
    };
    assert_duplicate(claim(2, "taken").await);
    claim(2, "free").await.unwrap();

    assert_eq!(
        EncryptColumns::new("test").column("handles.name").run(&db).await.unwrap().changed(),
        2
    );
    assert_duplicate(claim(3, "free").await);
    claim(3, "later").await.unwrap();
    db.assert_under("handles", "name", &db.key).await;
}

async fn a_composite_key_and_bytes_work(db: TestDb) {
    db.create(seat::Entity).await;
    db.init(&[&db.key]).await;
    let take = |id, tenant: &str, badge: Option<&[u8]>| {
        seat::Model {
            id,
            tenant: tenant.into(),
            holder: "h".repeat(320),
            badge: badge.map(Into::into),
        }
        .into_active_model()
        .insert(db.db())
    };
    take(1, "a", Some(&[0, 255])).await.unwrap();
    db.rotate().await;
    take(2, "b", None).await.unwrap();
    assert_duplicate(take(3, "a", None).await);
    assert_duplicate(take(3, "c", Some(&[0, 255])).await);
    assert_eq!(
        seat::Entity::find().filter(seat::Column::Badge.eq(vec![0_u8, 255])).count(db.db()).await,
        Ok(1)
    );
}
