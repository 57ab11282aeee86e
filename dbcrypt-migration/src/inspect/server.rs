//! Checks of the server and the connection.

use dbcrypt_core::database::Failure;

use crate::Error;
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::RotationMode;
use crate::report::{Concern, Obstacle};
use crate::run::Run;

pub(super) async fn file_is_free(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let db = run.db;
    if subject.intent.rotation_mode() != Some(RotationMode::Atomic) {
        return Ok(Vec::new());
    }
    match async { db.begin().await?.rollback().await }.await {
        Err(error) if Failure::of(db, &error) == Failure::Locked => {
            Ok(vec![Obstacle::Locked.refuse()])
        }
        outcome => Ok(outcome.map(|()| Vec::new())?),
    }
}

pub(super) async fn text_is_utf8(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, effects) = (run.db, subject.effects);
    // Ciphertext is ASCII, which has the same bytes in every encoding but SQLite's UTF-16.
    let matters = effects.adopts
        || effects.discloses()
        || db.is_embedded() && (effects.pages() || effects.writes());
    let Some((encoding, remedy)) = db.server().foreign_encoding(db).await?.filter(|_| matters)
    else {
        return Ok(Vec::new());
    };
    let mut has_values = false;
    for table in subject.tables.iter().filter(|table| table.is_readable()) {
        has_values |= table.any(db, EncryptedColumn::has_value_sql).await?;
    }
    Ok(vec![Obstacle::Encoding { encoding, remedy }.refuse_if(has_values)])
}
