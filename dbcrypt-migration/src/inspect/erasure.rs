//! Opens the erasure store, and checks that it is the one which the database knows.

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::state::samples;
use dbcrypt_erasure::{Operator, Standing};

use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::Intent;
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;

pub(super) const NOT_CONFIGURED: &str = "no erasure store is configured; set DBCRYPT_ERASURE_URL";

/// Does nothing unless the operation may need the store.
pub(super) async fn open_store(run: &Run<'_>, subject: &mut Subject<'_>) -> Result<(), Error> {
    let (db, effects) = (run.db, subject.effects);
    let is_needed = effects.destroys == Destroys::Secrets || subject.has_erasable_column();
    if !effects.uses_erasure_store() || !(is_needed || Operator::is_recorded_in(db).await?) {
        return Ok(());
    }
    subject.erasure_store = match Operator::open(db, run.settings.erasure_store.as_ref()).await {
        Ok(store) => store.ok_or_else(|| NOT_CONFIGURED.into()),
        Err(error) if error.as_database().is_some() => return Err(error.into()),
        Err(error) => Err(error.to_string()),
    };
    if effects.starts_anew() {
        subject.erasure_store = subject.erasure_store.clone().map(|store| store.without_secrets());
    }
    let (Intent::Reconcile, Ok(store), Some(keyring)) =
        (&subject.intent, &subject.erasure_store, &subject.keyring)
    else {
        return Ok(());
    };
    for (planned, own) in
        subject.columns().filter(|(_, own)| own.entry.binding.is_some()).collect::<Vec<_>>()
    {
        let (cipher, values) = (
            ColumnCipher::new(keyring, &own.entry.label),
            samples::sample(db, &planned.table, &own.column, None).await?,
        );
        store
            .recognise(values.iter().filter_map(|value| cipher.open_whole(value).ok()).collect())
            .await?;
    }
    Ok(())
}

pub(super) async fn store_is_current(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (effects, erases) = (subject.effects, subject.effects.destroys == Destroys::Secrets);
    if !effects.uses_erasure_store() || !(erases || subject.has_erasable_column()) {
        return Ok(Vec::new());
    }
    let store = match &subject.erasure_store {
        Ok(store) => store,
        Err(why) => {
            // Migrations are replayed on empty databases, where there may be no store and nothing to do.
            let mut is_needed = erases;
            for planned in subject.tables.iter().filter(|planned| planned.is_readable()) {
                let has_value = |own: &EncryptedColumn| match own.entry.erasable() {
                    Some(_) => own.has_value_sql(),
                    None => "1 = 0".into(),
                };
                is_needed = is_needed || planned.any(run.db, has_value).await?;
            }
            return Ok(is_needed
                .then(|| Obstacle::ErasureStore { why: why.clone() }.refuse())
                .into_iter()
                .collect());
        }
    };
    let standing = match subject.is_installed && !effects.starts_anew() {
        true => store.standing(run.db, &subject.held_keys()).await?,
        false => Standing::Current,
    };
    let why = standing.complaint().map(|how| format!("the erasure store {how}"));
    let obstacle = why.and_then(|why| match (&subject.intent, standing) {
        (Intent::Reconcile, Standing::Older) => None,
        (Intent::Reconcile, _) => Some(Obstacle::NewErasureStore { why }),
        _ => Some(Obstacle::ErasureStore { why }),
    });
    Ok(obstacle.map(Obstacle::refuse).into_iter().collect())
}
