//! Reads secrets, along with all that shows whether the store is the right one.

use dbcrypt_core::cipher::inner::{OwnerSecret, SecretName};
use dbcrypt_core::database::{Db, Failure, Sql};
use sea_orm::{DbBackend, DbErr};
use zeroize::Zeroizing;

use super::{Store, in_transaction};
use crate::fault::Fault;
use crate::state::{Mark, parse, spell};
use crate::{State, States};

/// What the store has for one database, in one snapshot.
pub(crate) struct Found {
    pub deployment: String,
    pub latest: Mark,
    /// Whether it has all that it had at the mark that was asked about.
    pub is_current: bool,
    pub states: States,
}

pub(super) fn push_names(sql: &mut Sql, names: &[SecretName]) {
    // SQL has no empty list.
    sql.push("('none'");
    names.iter().for_each(|name| _ = sql.push(", ").bind(spell(name)));
    sql.push(")");
}

/// Returns `None` if the store has nothing of this database. It takes one query.
pub(super) async fn read(
    db: Db<'_>,
    id: &str,
    known: Mark,
    names: &[SecretName],
) -> Result<Option<Found>, DbErr> {
    type Row =
        (String, i64, i64, i64, i64, Option<i64>, Option<String>, Option<i64>, Option<Vec<u8>>);
    if names.len() > 1 && db.backend() == DbBackend::Postgres {
        // A plan that was kept from when the table was small would compare each row with each name.
        db.run("SET LOCAL enable_seqscan = off").await?;
    }
    let mut sql = db.sql(
        "SELECT h.deployment, h.epoch, h.change_number, h.stamp, h.erasure, c.stamp, s.name, s.state, s.secret \
         FROM dbcrypt_secret_sets h LEFT JOIN dbcrypt_secret_changes c ON c.database_id = h.database_id AND c.change_number = ",
    );
    sql.bind(known.number)
        .push(" LEFT JOIN dbcrypt_secrets s ON s.database_id = h.database_id AND s.name IN ");
    push_names(&mut sql, names);
    sql.push(" WHERE h.database_id = ").bind(id);
    let mut found = None;
    for (deployment, epoch, number, stamp, erasure, known_stamp, name, state, secret) in
        db.fetch_as::<Row>(sql).await?
    {
        let is_current = epoch > known.epoch
            || epoch == known.epoch && (known.number == 0 || known_stamp == Some(known.stamp));
        let latest = Mark { epoch, number, stamp, erasure };
        let found = found.get_or_insert_with(|| Found {
            deployment,
            latest,
            is_current,
            states: States::new(),
        });
        if let (Some(name), Some(state), Some(secret)) =
            (name.as_deref().and_then(parse), state, secret)
        {
            found.states.insert(name, State::from_parts(state, &Zeroizing::new(secret)));
        }
    }
    Ok(found)
}

impl Store {
    /// The states of these owners. Returns `None` if the store has nothing of this database.
    pub async fn read(
        &self,
        id: &str,
        known: Mark,
        names: &[SecretName],
    ) -> Result<Option<Found>, Fault> {
        self.attempt(|| async {
            let transaction = sea_orm::TransactionTrait::begin(&self.0).await?;
            match read((&transaction).into(), id, known, names).await {
                Err(error) if Failure::of(self.db(), &error) == Failure::Missing => {
                    transaction.rollback().await.map(|()| None)
                }
                Err(error) => Err(error),
                Ok(found) => transaction.commit().await.map(|()| found),
            }
        })
        .await
    }

    /// The owners who were erased after the change with this number.
    pub async fn erased_after(&self, id: &str, number: i64) -> Result<Vec<SecretName>, Fault> {
        let query = "SELECT erased FROM dbcrypt_secret_changes WHERE database_id = ? AND change_number > ? AND erased IS NOT NULL";
        let lists =
            in_transaction!(self, db => db.query::<String>(query, vec![id.into(), number.into()]))?;
        Ok(lists.iter().flat_map(|list| list.split(' ').filter_map(parse)).collect())
    }

    /// This owner's secret in each database of a deployment, with that database's ID.
    pub async fn secrets_named(
        &self,
        name: SecretName,
        deployment: &str,
    ) -> Result<Vec<(String, OwnerSecret)>, Fault> {
        let query = "SELECT h.database_id, h.deployment, s.state, s.secret FROM dbcrypt_secret_sets h \
            JOIN dbcrypt_secrets s ON s.database_id = h.database_id AND s.name = ?";
        let rows: Vec<(String, String, i64, Vec<u8>)> = in_transaction!(self, db => async {
            match db.schema().exists(db, "dbcrypt_secret_sets").await? {
                true => db.query(query, vec![spell(&name).into()]).await,
                false => Ok(Vec::new()),
            }
        })?;
        let live = |(id, _, state, secret): (_, _, _, Vec<u8>)| {
            Some((id, State::secret(Some(State::from_parts(state, &Zeroizing::new(secret)))).ok()?))
        };
        Ok(rows.into_iter().filter(|row| row.1 == deployment).filter_map(live).collect())
    }
}
