//! Checks that a database which is to be masked is a copy, and that each column can get made-up values.

use dbcrypt_core::state::copy;
use dbcrypt_erasure::Operator;

use crate::Error;
use crate::plan::Subject;
use crate::plan::intent::Intent;
use crate::plan::made_up::Recipe;
use crate::report::{Concern, Obstacle, Unfit};
use crate::run::Run;

/// A searchable value is told from others by its nonce, which ends within this many bytes.
const TELLING_BYTES: usize = 512;

pub(super) async fn is_a_copy(run: &Run<'_>, subject: &Subject<'_>) -> Result<Vec<Concern>, Error> {
    let (db, Intent::Mask(masking)) = (run.db, &subject.intent) else { return Ok(Vec::new()) };
    let name = db.server().short_name(db).await?;
    let mut obstacles =
        Vec::from_iter((name != masking.database).then_some(Obstacle::OtherDatabase { name }));
    if !subject.is_installed {
        obstacles.push(Obstacle::EmptyCatalog);
    } else if !copy::is_masked(db).await? {
        obstacles
            .extend(what_is_its_own(run, subject).await?.map(|what| Obstacle::NotACopy { what }));
    }
    Ok(obstacles.into_iter().map(Obstacle::refuse).collect())
}

/// Whoever masks a copy has no need of the original's keys or secrets.
async fn what_is_its_own(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Option<&'static str>, Error> {
    if subject.records.iter().any(|record| subject.existing_keys().contains(&record.checksum)) {
        return Ok(Some("the database has written with one of these keys"));
    }
    if let Some((stored, opener)) = run.stored_keys().await?.zip(run.opener().await?)
        && let Ok(writer) = stored.writer()
        && opener.key(writer).await.is_ok()
    {
        return Ok(Some("this root key opens the database's keys"));
    }
    if subject.erasure_store.is_ok()
        && let Some(store) = Operator::open(run.db, run.settings.erasure_store.as_ref()).await?
        && store.has_secrets_of_database().await?
    {
        return Ok(Some("this erasure store has the database's secrets"));
    }
    Ok(None)
}

pub(super) async fn can_make_up_values(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, Intent::Mask(masking)) = (run.db, &subject.intent) else { return Ok(Vec::new()) };
    let is_known = |name| subject.columns().any(|(_, own)| own.names().any(|own| own == name));
    let unknown = masking.values.iter().filter(|(name, _)| !is_known(name));
    let mut concerns: Vec<_> =
        unknown.map(|(name, _)| Obstacle::NotCataloged { column: name.clone() }.refuse()).collect();
    for (planned, own) in subject.columns().collect::<Vec<_>>() {
        let (source, has_value) = (&planned.table.source, own.has_value_sql());
        let why = match Recipe::of(subject, own)
            .map(|recipe| recipe.variety().filter(|_| own.is_pinned()))
        {
            Err(Unfit::NeedsValue(_)) if !db.any(source, &has_value).await? => None,
            Err(why) => Some(why),
            Ok(None) => None,
            Ok(Some(variety)) => {
                let start = db.values().slice(&own.column, 1, TELLING_BYTES);
                let values = db
                    .count(db.sql(format!(
                        "(SELECT DISTINCT {start} AS v FROM {source} WHERE {has_value}) d"
                    )))
                    .await?;
                (values > variety).then_some(Unfit::TooFewValues { values, variety })
            }
        };
        concerns.extend(
            why.map(|why| Obstacle::Unfit { verb: "mask", column: own.name.clone(), why }.refuse()),
        );
    }
    Ok(concerns)
}
