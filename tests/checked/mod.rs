//! Checked connections. The other folders' queries go through one too, so it has to pass those.

mod builders;
mod everywhere;
mod generated_sql;
mod raw_sql;
mod watching;

use crate::prelude::*;

/// Three links, and one user with a session.
async fn seeded_tables(db: &TestDb) {
    db.create(user::Entity).await;
    db.create(session::Entity).await;
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, email text)").await;
    db.with_links(3).await;
    let user = user::new("a@example.test").insert(db.db()).await.unwrap();
    let token = Set("token".to_string().into());
    let session = session::ActiveModel { user_id: Set(user.id), token, ..Default::default() };
    session.insert(db.db()).await.unwrap();
}

async fn stored(db: &TestDb) -> Vec<String> {
    let mut all = Vec::new();
    for table in ["users", "sessions", "user_links", "notes"] {
        all.extend(db.rows(&format!("SELECT * FROM {table} ORDER BY id")).await);
    }
    all
}
