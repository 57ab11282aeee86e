//! Changes the store. Each change is one transaction, and has a mark.

use std::collections::BTreeSet;

use dbcrypt_core::cipher::inner::{OwnerSecret, SecretName};
use dbcrypt_core::database::Db;
use sea_orm::{DbErr, Value};

use super::reading::{push_names, read};
use super::{BATCH, Found, Store, disk, in_transaction};
use crate::State;
use crate::fault::{Fault, no_randomness};
use crate::state::{Mark, spell};

#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    /// Gives a secret to each of these owners who has no state yet.
    Mint(&'a [SecretName]),
    Erase(&'a [SecretName]),
    /// Begins a new epoch, so it is the one change that an outdated store takes. `lost` replaces the earlier
    /// list of lost secrets.
    Reconcile {
        erased: &'a [SecretName],
        lost: &'a [SecretName],
    },
}

impl Store {
    /// Returns the store as it is afterwards, with the states of the owners that were to be minted. A store
    /// that is absent or outdated is left as it is.
    pub async fn change(
        &self,
        id: &str,
        known: Mark,
        change: Change<'_>,
    ) -> Result<Option<Found>, Fault> {
        self.prepare_to_write().await?;
        in_transaction!(self, db => apply(db, id, known, change))
    }
}

async fn apply(
    db: Db<'_>,
    id: &str,
    known: Mark,
    change: Change<'_>,
) -> Result<Option<Found>, DbErr> {
    // This comes first, so that no snapshot is older than the lock.
    db.execute(
        "UPDATE dbcrypt_secret_sets SET epoch = epoch WHERE database_id = ?",
        vec![id.into()],
    )
    .await?;
    disk::commit_durably(db).await?;
    let asked = if let Change::Mint(names) = change { names } else { &[] };
    let Some(mut found) = read(db, id, known, asked).await? else { return Ok(None) };
    let stamp = getrandom::u64().map_err(|_| no_randomness())?.cast_signed();
    let mut next = Mark { number: found.latest.number.saturating_add(1), stamp, ..found.latest };
    let erased = match change {
        Change::Reconcile { erased, lost } => {
            next.epoch = next.epoch.max(known.epoch).saturating_add(1);
            let (lost_state, _) = State::Lost.to_parts();
            db.execute(
                &format!(
                    "DELETE FROM dbcrypt_secrets WHERE database_id = ? AND state = {lost_state}"
                ),
                vec![id.into()],
            )
            .await?;
            insert(db, id, lost.iter().map(|name| (*name, State::Lost)).collect()).await?;
            erased
        }
        _ if !found.is_current => return Ok(Some(found)),
        Change::Erase(names) => names,
        Change::Mint(names) => {
            let new: BTreeSet<_> =
                names.iter().filter(|name| !found.states.contains_key(name)).collect();
            let minted =
                new.into_iter().map(|name| Some((*name, State::Live(OwnerSecret::generate()?))));
            let minted: Vec<_> = minted.collect::<Option<_>>().ok_or_else(no_randomness)?;
            if minted.is_empty() {
                return Ok(Some(found));
            }
            found.states.extend(minted.clone());
            insert(db, id, minted).await?;
            &[]
        }
    };
    if !erased.is_empty() {
        erase(db, id, erased).await?;
        next.erasure = next.number;
    }
    let list = (!erased.is_empty()).then(|| Vec::from_iter(erased.iter().map(spell)).join(" "));
    let logged = vec![id.into(), next.number.into(), next.stamp.into(), list.into()];
    db.execute("INSERT INTO dbcrypt_secret_changes VALUES (?, ?, ?, ?)", logged).await?;
    let update = "UPDATE dbcrypt_secret_sets SET epoch = ?, change_number = ?, stamp = ?, erasure = ? WHERE database_id = ?";
    db.execute(update, next.numbers().map(Value::from).into_iter().chain([id.into()]).collect())
        .await?;
    Ok(Some(Found { latest: next, is_current: true, ..found }))
}

/// An owner who has a state keeps it.
async fn insert(db: Db<'_>, id: &str, states: Vec<(SecretName, State)>) -> Result<(), DbErr> {
    for batch in states.chunks(BATCH) {
        let mut sql = db.sql("INSERT INTO dbcrypt_secrets VALUES ");
        for (index, (name, state)) in batch.iter().enumerate() {
            let (number, secret) = state.to_parts();
            sql.separate(index, ", ").push("(").bind(id).push(", ").bind(spell(name));
            sql.push(&format!(", {number}, ")).bind(secret.to_vec()).push(")");
        }
        sql.push(" ").push(&db.state_tables().if_absent("name"));
        db.apply(sql).await?;
    }
    Ok(())
}

/// Zeros of the same length let the database overwrite a secret where it stands.
async fn erase(db: Db<'_>, id: &str, names: &[SecretName]) -> Result<(), DbErr> {
    let (number, zeros) = State::Erased.to_parts();
    for batch in names.chunks(BATCH) {
        let mut sql = db.sql(format!("UPDATE dbcrypt_secrets SET state = {number}, secret = "));
        sql.bind(zeros.to_vec()).push(" WHERE database_id = ").bind(id).push(" AND name IN ");
        push_names(&mut sql, batch);
        db.apply(sql).await?;
    }
    insert(db, id, names.iter().map(|name| (*name, State::Erased)).collect()).await
}
