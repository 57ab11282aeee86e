//! Checks for an application's own tests.

use dbcrypt_core::database::Db;
use dbcrypt_core::state::stored_keys;
use dbcrypt_core::{Key, Keyring, registry, state};
use sea_orm::{ColumnTrait, DatabaseConnection};

use crate::run::{Run, Settings};
use crate::{Error, GuardColumns, Report, RotateKeys, Verify};

async fn keys_in_force(db: Db<'_>) -> Result<Keyring, Error> {
    Run::new(db, &Settings::default(), "test").await?.required_keys().await
}

/// Takes the managed keys out of a transaction that will be rolled back, so that another key may write.
async fn unmanage(db: Db<'_>) -> Result<(), Error> {
    let Some(stored) = stored_keys::load(db).await? else { return Ok(()) };
    let lock = state::lock(db).await?;
    for key in stored.checksums() {
        stored_keys::remove(&lock, key).await?;
    }
    state::mark_managed(&lock, false).await?;
    Ok(lock.commit().await?)
}

/// Rotates the database to a new random key, reads every registered field with that key alone,
/// and rolls everything back. Returns the report of that reading.
///
/// It uses the keys in force. A field whose table does not exist is listed in the report's notes.
pub async fn rehearse_rotation(db: &DatabaseConnection) -> Result<Report, Error> {
    let (db, new) = (Db::from(db), Key::generate()?);
    let keys = keys_in_force(db).await?.with_first(new.clone())?;
    state::install(db).await?;
    let transaction = db.begin().await?;
    let rehearsal = async {
        unmanage((&transaction).into()).await?;
        // Nothing is retired for good, so no proof is needed.
        let about_the_server = ["unknown-server", "not-durable", "several-primaries"];
        let rotate = about_the_server
            .into_iter()
            .fold(RotateKeys::new("rehearsal").keys(keys), RotateKeys::allow);
        rotate.rehearsal().run_on((&transaction).into()).await?;
        let mut verify = Verify::new().keys(Keyring::from(new));
        verify.tolerant = true;
        verify.run_on((&transaction).into()).await
    };
    let outcome = rehearsal.await;
    transaction.rollback().await?;
    outcome
}

/// Makes the database refuse plaintext in every encrypted column that exists, so that a `col_expr`
/// with a bare value, or raw SQL, fails in a test. Call it after the migrations. It needs no `init`.
pub async fn install_guards(db: &DatabaseConnection) -> Result<(), Error> {
    let (keys, state_db) = (keys_in_force(db.into()).await?, Db::from(db));
    state::install(state_db).await?;
    let lock = state::lock(state_db).await?;
    state::keys::admit(&lock, &keys).await?;
    lock.commit().await?;
    GuardColumns::new("test").run(db).await.map(drop)
}

/// Asserts that a column is encrypted at rest: it is an `#[encrypted]` field, it has at least one
/// value, and raw SQL shows every value to be ciphertext that the keys in force open.
///
/// # Panics
///
/// If not. The message holds no value.
#[expect(clippy::panic, reason = "this is an assertion")]
pub async fn assert_encrypted<C: ColumnTrait>(db: &DatabaseConnection, column: C) {
    let name = dbcrypt_core::__private::site(column);
    if let Err(error) = check_column(db.into(), &name).await {
        panic!("{name} is not encrypted at rest: {error}");
    }
}

async fn check_column(db: Db<'_>, name: &dbcrypt_core::ColumnName) -> Result<(), Error> {
    if !registry::fields().iter().any(|field| field.name() == name) {
        return Err(Error::bad_request("its field is not marked #[encrypted]"));
    }
    let mut verify = Verify::new();
    verify.columns.push(name.to_string());
    match verify.run_on(db).await?.verified() {
        0 => Err(Error::bad_request("it has no values, so there is nothing to prove")),
        _ => Ok(()),
    }
}
