//! Destroys one owner's secret.

use std::collections::BTreeSet;

use async_trait::async_trait;
use dbcrypt_core::cipher::format::Kind;
use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::cipher::owner;
use dbcrypt_core::database::{Column, Db};
use dbcrypt_core::state::counts;
use dbcrypt_erasure::{Operator, Purpose, State};
use sea_orm::prelude::Uuid;

use super::EFFECTS;
use crate::Error;
use crate::apply::Job;
use crate::inspect::Plan;
use crate::operations::Operation;
use crate::operations::methods::{operation, options};
use crate::plan::intent::{Intent, Request};
use crate::report::{Obstacle, retrying};
use crate::run::{Run, Settings};
use crate::wait::disk;

/// Makes every erasable value of one owner unreadable for good, in the backups too. It changes no row, and needs
/// no key.
///
/// When it returns, no running instance can read those values. Doing it twice is harmless. An owner who has no
/// secret is refused, unless `no-secret` is allowed.
#[derive(Clone, Debug)]
#[must_use]
pub struct Erase {
    settings: Settings,
    kind: String,
    owner: String,
}

options!(Erase: erasure_store, watch, dry_run, allow);
operation!(Erase);

impl Erase {
    /// `kind` is what the fields have after `erasable`, and `owner` is a value of their owner column.
    pub fn new(kind: impl Into<String>, owner: impl ToString) -> Self {
        Self { settings: Settings::default(), kind: kind.into(), owner: owner.to_string() }
    }

    /// Leaves out the fields that are linked into this program, as the command line does.
    #[doc(hidden)]
    pub fn catalog_only(mut self) -> Self {
        self.settings.catalog_only = true;
        self
    }

    /// The owner, as a bound value spells it.
    fn spelled(&self) -> Result<Vec<u8>, Error> {
        owner::of_text(self.owner.as_bytes())
            .ok_or_else(|| Error::bad_request("an owner has at most 4,096 bytes"))
    }

    fn name(&self) -> Result<SecretName, Error> {
        Ok(SecretName::of(&self.kind, &self.spelled()?))
    }

    /// Counts the owner's values in each column, and returns an obstacle for those that would stay readable.
    async fn count(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<Vec<Obstacle>, Error> {
        let (db, mut obstacles) = (run.db, Vec::new());
        let columns: Vec<_> =
            plan.columns().filter(|(_, own)| own.entry.erasable() == Some(&self.kind)).collect();
        for (planned, own) in columns {
            let Some(owner) = own.owner.as_ref().filter(|_| planned.is_readable()) else {
                run.note(format!(
                    "the values of {} are not counted, since this role cannot read them",
                    own.name
                ));
                continue;
            };
            let rows =
                format!("{} WHERE {}", planned.table.source, is_owner(db, owner, &self.spelled()?));
            let counts = retrying!(db, counts::take(db, &rows, &own.column))?;
            let values = |is_erasable| -> u64 {
                let alike = counts
                    .encrypted
                    .iter()
                    .filter(|(header, _)| header.is(Kind::is_erasable) == is_erasable);
                alike.map(|(_, count)| count).sum()
            };
            run.report().column(&own.name).erased = values(true);
            if let values @ 1.. = values(false) + counts.plaintext {
                obstacles.push(Obstacle::NotErasable { column: own.name.clone(), values });
            }
        }
        Ok(obstacles)
    }

    fn no_secret(&self, plan: &Plan<'_>) -> Obstacle {
        let kinds: BTreeSet<_> =
            plan.columns().filter_map(|(_, own)| own.entry.erasable()).collect();
        let kinds = match kinds.contains(&*self.kind) {
            true => String::new(),
            false if kinds.is_empty() => "No column is erasable. ".into(),
            false => format!("The kinds of owner are: {}. ", Vec::from_iter(kinds).join(", ")),
        };
        Obstacle::NoSecret { kind: self.kind.clone(), owner: self.owner.clone(), kinds }
    }
}

/// SQL that holds for the rows of this owner. A UUID may be stored in either case, or as its 16 bytes.
fn is_owner(db: Db<'_>, column: &Column, owner: &[u8]) -> String {
    let (values, mut spellings) = (db.values(), vec![owner.to_vec()]);
    if let Some(uuid) = Uuid::try_parse_ascii(owner).ok().filter(|_| owner.len() == 36) {
        spellings.push(owner.to_ascii_uppercase());
        spellings.extend(values.text_holds_nul().then(|| uuid.as_bytes().to_vec()));
    }
    let equals = |own: &Vec<u8>| {
        format!("{} = {}", values.slice(column, 1, own.len() + 1), values.literal(column, own))
    };
    Vec::from_iter(spellings.iter().map(equals)).join(" OR ")
}

#[async_trait]
impl Operation for Erase {
    fn operation(&self) -> &'static str {
        "erase"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Erase, effects: EFFECTS, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        let name = self.name()?;
        let state = plan.store()?.fetch(&[name], Purpose::Reading).await?.remove(&name);
        run.note(format!("asked to erase {} {}", self.kind, self.owner));
        let is_erased = matches!(state, Some(State::Erased));
        for obstacle in self.count(run, plan).await? {
            if is_erased {
                run.warn(obstacle.report(false))
            } else {
                run.refuse_unless_allowed(obstacle)?
            }
        }
        if is_erased {
            run.note("that owner was erased before".into());
        }
        state.map_or_else(|| run.refuse_unless_allowed(self.no_secret(plan)), |_| Ok(()))
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        self.read(run, job).await?;
        let (db, store) = (run.db, job.store()?);
        store.establish(db, &[], run.settings.allows(Operator::OWN_DATABASE)).await?;
        job.check_lease(db).await?;
        run.committing(db);
        store.erase(db, self.name()?).await?.into_iter().for_each(|note| run.note(note));
        // The store has the erasure on disk. The database's record of it matters only if the store is restored.
        disk::await_disk(run, db)
            .await?
            .into_iter()
            .for_each(|doubt| run.warn(doubt.report(false)));
        Ok(())
    }
}
