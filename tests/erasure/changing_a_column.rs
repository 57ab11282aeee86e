//! Making a column erasable, going back, and moving or decrypting erasable values.

use dbcrypt::Cause;
use dbcrypt::erasure::Erase;

use super::*;
use crate::fields::binding::assert_unreadable;

database_tests!(
    a_column_becomes_erasable_and_goes_back,
    an_old_value_does_not_pass_for_an_erasable_one,
    moved_rows_go_under_their_new_owners_secret,
    decrypting_opens_both_layers,
);

crate::entity!(essay, "essays", {
    pub author: Uuid,
    #[encrypted(bound_to = "author", erasable = "author", accept_unbound, accept_plaintext)] pub body: Option<String>,
});

// The same field without `erasable`.
crate::entity!(draft, "essay_drafts", {
    pub author: Uuid,
    #[encrypted(bound_to = "author", label = "essays.body")] pub body: Option<String>,
});

fn author(id: i32) -> Uuid {
    Uuid::from_u128(0xabcdef << 64 | id as u128)
}

async fn kinds(db: &TestDb) -> Vec<Option<u8>> {
    let kind =
        |stored: &String| by_the_format::envelope(&db.key, "essays.body", stored).map(|own| own.0);
    db.rows("SELECT body FROM essays ORDER BY id").await.iter().map(kind).collect()
}

async fn a_column_becomes_erasable_and_goes_back(db: TestDb) {
    let store = db.sibling().await;
    db.create(essay::Entity).await;
    db.create(draft::Entity).await;
    start(&db, &store).await.unwrap();
    // Bound, unbound, plaintext and erasable.
    let body = |id| Some(format!("essay {id}"));
    draft::Model { id: 1, author: author(1), body: body(1) }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    db.sql("INSERT INTO essays SELECT * FROM essay_drafts; DELETE FROM essay_drafts").await;
    for (id, stored) in
        [(2, by_the_format::seal(&db.key, "essays.body", "essay 2")), (3, "essay 3".into())]
    {
        db.bind(
            "INSERT INTO essays VALUES (?, ?, ?)",
            [id.into(), author(id).into(), stored.into()],
        )
        .await;
    }
    essay::Model { id: 4, author: author(4), body: body(4) }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    let bodies = async || {
        Vec::from_iter(
            essay::Entity::find()
                .order_by_asc(essay::Column::Id)
                .all(db.db())
                .await
                .unwrap()
                .into_iter()
                .map(|own| own.body),
        )
    };
    assert_eq!(
        (bodies().await, kinds(&db).await),
        ([1, 2, 3, 4].map(body).into(), vec![Some(6), Some(1), None, Some(26)])
    );
    assert_has(
        &Status::new().run(&db).await.unwrap().notes.join("\n"),
        &["1 value that no erasure reaches"],
    );
    refusal(Erase::new("author", author(1)).allow("no-secret").run(&db).await, "not_erasable");

    assert_eq!(BindValues::new("test").dry_run().run(&db).await.unwrap().changed(), 2);
    assert_eq!(store.count("dbcrypt_secrets").await, 1, "a dry run makes no secret");
    BindValues::new("test").batch_size(1).run(&db).await.unwrap();
    EncryptColumns::new("test").column("essays.body").run(&db).await.unwrap();
    assert_eq!(
        (bodies().await, kinds(&db).await),
        ([1, 2, 3, 4].map(body).into(), vec![Some(26); 4])
    );
    let erased = Erase::new("author", author(2).to_string().to_uppercase()).run(&db).await.unwrap();
    assert_eq!((erased.columns[0].erased, &bodies().await[1]), (1, &None));

    db.sql("INSERT INTO essay_drafts SELECT * FROM essays").await;
    let drafts = async || {
        Vec::from_iter(
            draft::Entity::find()
                .order_by_asc(draft::Column::Id)
                .all(db.db())
                .await
                .unwrap()
                .into_iter()
                .map(|own| own.body),
        )
    };
    assert_eq!(drafts().await, [body(1), None, body(3), body(4)]);
    assert_eq!(BindValues::new("test").run(&db).await.unwrap().changed(), 4);
    store.sql("DELETE FROM dbcrypt_secrets").await;
    assert_eq!(elsewhere(&db, &store, drafts()).await, [body(1), None, body(3), body(4)]);

    // Only a key's holder can take the inner layer off, and not a writer of the catalog.
    dbcrypt::shutdown().await;
    db.sql("UPDATE dbcrypt_columns SET stored_as = 'text, bound to author' WHERE table_name = 'essays'").await;
    refusal(BindValues::new("test").catalog_only().run(&db).await, "catalog_edited");
}

async fn an_old_value_does_not_pass_for_an_erasable_one(db: TestDb) {
    with_visits(&db).await;
    db.sql("CREATE TABLE earlier (id integer PRIMARY KEY, patient_id bigint, diagnosis text); INSERT INTO earlier VALUES (4, 1, 'old')").await;
    let encrypt = EncryptColumns::new("test").column("earlier.diagnosis").bound_to("patient_id");
    encrypt.label("ward_visits.diagnosis").run(&db).await.unwrap();
    erase(&db, 1).await;
    db.sql("INSERT INTO ward_visits SELECT * FROM earlier; DROP TABLE earlier").await;
    assert_unreadable(diagnosis(&db, 4).await, Cause::NotErasable);
    let cause = |outcome| incomplete(outcome).faults.remove(0).cause;
    assert_eq!(cause(Verify::new().run(&db).await), FaultCause::Unreadable(Cause::NotErasable));
    assert_eq!(
        cause(BindValues::new("test").run(&db).await),
        FaultCause::Unreadable(Cause::Erased)
    );
    assert_eq!(PurgeUnreadable::new("test").erased().run(&db).await.unwrap().changed(), 2);
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 2);
}

async fn moved_rows_go_under_their_new_owners_secret(db: TestDb) {
    with_visits(&db).await;
    db.sql("UPDATE ward_visits SET patient_id = patient_id + 10").await;
    assert_unreadable(diagnosis(&db, 1).await, Cause::WrongOwner);
    assert_eq!(
        RebindValues::new("test", "ward_visits.diagnosis", 1, 11).run(&db).await.unwrap().changed(),
        1
    );
    tokio::join!(Box::pin(erase(&db, 1)), Box::pin(erase(&db, 2)));
    assert_eq!(
        RebindValues::all("test", "ward_visits.diagnosis").run(&db).await.unwrap().changed(),
        2
    );
    erase(&db, 13).await;
    for (id, expected) in [(1, Some("flu 1")), (2, None), (3, None)] {
        assert_eq!(diagnosis(&db, id).await.unwrap().as_deref(), expected);
    }
}

async fn decrypting_opens_both_layers(db: TestDb) {
    with_visits(&db).await;
    db.create(xray::Entity).await;
    for id in [1, 2] {
        let xray = xray::Model {
            id,
            patient: id,
            finding: "clear".into(),
            file: None,
            thumbnail: Some(b"png".into()),
        };
        xray.into_active_model().insert(db.db()).await.unwrap();
    }
    erase(&db, 2).await;
    let fault = incomplete(DecryptColumns::new("test").run(&db).await).faults.remove(0);
    assert_has(&fault.to_string(), &["xrays.finding at id=2", "purge --erased"]);
    assert_eq!(
        db.rows("SELECT diagnosis FROM ward_visits ORDER BY id").await,
        ["flu 1", "NULL", "flu 3"]
    );
    PurgeUnreadable::new("test").erased().run(&db).await.unwrap();
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT finding, thumbnail FROM xrays").await, ["clear|png"]);
}
