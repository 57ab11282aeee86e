//! Data that a release has stored must open in every later one. These fixtures never change.

use dbcrypt::sealed::MasterKey;

use crate::prelude::*;

database_tests!(a_database_of_format_one_starts_and_rotates: sqlite);

async fn a_database_of_format_one_starts_and_rotates(db: TestDb) {
    db.sql(include_str!("../fixtures/format_1.sql")).await;
    let (old, new) = (frozen_key(), key());
    db.init(&[&old]).await;
    db.assert_links(4, &[&old]).await;
    assert_eq!(audit(&db, 9).await.unwrap()[0].operation, "guard");
    assert!(user::new("alice@example.com").insert(db.db()).await.is_err());

    db.init(&[&new, &old]).await;
    RotateKeys::new("test").run(&db).await.unwrap();
    db.init(&[&new]).await;
    db.assert_links(4, &[&new]).await;
    assert!(user::Entity::find_by_email("alice@example.com").one(db.db()).await.unwrap().is_some());
}

#[test]
fn a_sealed_value_of_format_one_opens() {
    assert_eq!(
        MasterKey::from(frozen_key())
            .unseal("ENC(NjMwZGNkMi0BZGVmZ2hpamtsbW5vPg1SA6oL3jGuGJxN1A1qI-g4CDQa)")
            .unwrap(),
        "hello"
    );
}
