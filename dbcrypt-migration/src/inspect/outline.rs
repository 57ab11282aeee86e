//! What a preview has shown, in a form that a later plan can be held to.
//!
//! The run makes a new plan and compares the two, so nothing is locked while the operator thinks.

use std::collections::{BTreeMap, BTreeSet};

use dbcrypt_core::plural::Count;
use dbcrypt_core::{Checksum, ColumnName};

use super::Plan;
use crate::plan::Destroys;
use crate::report::{Obstacle, reason};
use crate::run::Run;
use crate::walk::{Conversion, Pass};
use crate::{Error, Loss, PurgeAction, TableReport};

/// It leaves out how many values are to be encrypted or decrypted, since applications go on writing.
#[derive(Clone, Default)]
pub(crate) struct Outline {
    keys: BTreeSet<String>,
    /// The columns, and what is to be destroyed. These have to stay the same, as the keys do.
    facts: BTreeSet<String>,
    alterations: BTreeSet<String>,
    /// How many values of each column are to get another owner. These may shrink.
    reassigned: BTreeMap<ColumnName, u64>,
}

impl Outline {
    pub async fn of(run: &Run<'_>, plan: &Plan<'_>) -> Result<Self, Error> {
        let mut facts = BTreeSet::from_iter(columns(plan));
        facts.extend(destroyed(plan));
        let mut reassigned = BTreeMap::new();
        for conversion in Conversion::all(run.db, plan).iter().filter(|_| plan.effects.reassigns) {
            let pass = Pass::reading(&conversion.planned.table, conversion.tasks(|_| true));
            let counts = pass.tally(run, run.db).await?.counts;
            let names = pass.tasks.iter().map(|task| task.column.name.clone());
            reassigned.extend(names.zip(counts.iter().map(|counts| counts.changed)));
        }
        Ok(Self {
            keys: keys(plan),
            facts,
            alterations: plan.alterations().iter().cloned().collect(),
            reassigned,
        })
    }

    /// The most values that may get another owner.
    pub fn reassigned(&self) -> u64 {
        self.reassigned.values().sum()
    }

    /// The difference, if `later` would do something that this did not show. The keys are left out once
    /// the run has brought in the new one that was shown.
    pub fn difference(&self, later: &Self, has_new_key: bool) -> Option<Obstacle> {
        let only = |one: &Self, other: &Self| -> Vec<_> {
            let keys = one.keys.difference(&other.keys).filter(|_| !has_new_key);
            one.facts.difference(&other.facts).chain(keys).cloned().collect()
        };
        let (mut shown, mut now) = (only(self, later), only(later, self));
        now.extend(later.alterations.difference(&self.alterations).cloned());
        for (column, count) in &later.reassigned {
            let before = self.reassigned.get(column).copied().unwrap_or(0);
            if *count > before {
                let fact = |count| format!("{column}: {} to bind", Count(count, "value"));
                shown.push(fact(before));
                now.push(fact(*count));
            }
        }
        (!shown.is_empty() || !now.is_empty()).then_some(Obstacle::NotAsShown { shown, now })
    }
}

fn keys(plan: &Plan<'_>) -> BTreeSet<String> {
    // The first key is left out, since another machine that shares the work may record it.
    let others = plan.records.iter().filter(|record| Some(record.checksum) != plan.write_key());
    let recorded = others.map(|record| {
        let state = if record.is_active() { "in use" } else { "retired" };
        format!("key {} is {state}", record.checksum)
    });
    let stored = plan.managed.iter().flat_map(|managed| managed.stored.checksums());
    let stored =
        stored.filter(|_| plan.effects.stores_keys).map(|key| format!("key {key} is stored"));
    let held = format!("the keyring holds {}", Checksum::list(&plan.existing_keys()));
    recorded
        .chain(stored)
        .chain([held])
        .chain(plan.brings_key.then(|| "a new key is to write".into()))
        .collect()
}

fn columns(plan: &Plan<'_>) -> Vec<String> {
    let fact = |(_, own)| {
        let treatment = match (plan.effects.destroys, plan.purge_action(own)) {
            (Destroys::Values, PurgeAction::DeleteRow) => "; its rows are deleted",
            (Destroys::Values, PurgeAction::SetNull) => "; it is set to NULL",
            _ if plan.folds(own) => "; it is folded to lower case",
            _ => "",
        };
        format!("column {} has {}{treatment}", own.name, own.entry.options)
    };
    plan.columns().map(fact).collect()
}

fn destroyed(plan: &Plan<'_>) -> Vec<String> {
    let loss = |Loss { column, checksum, cause, values }: &Loss| {
        format!(
            "{column}: {} of key {checksum} to lose: {}",
            Count(*values, "value"),
            reason(*cause)
        )
    };
    let mut facts = Vec::new();
    if let Some(forecast) = plan.purge_forecast() {
        facts.extend(forecast.losses.iter().map(loss));
        facts.extend(forecast.given_up.iter().map(|key| format!("key {key} to give up")));
        facts.extend(forecast.tables.iter().map(TableReport::forecast));
        facts.extend(
            forecast
                .fingerprint()
                .map(|sum| format!("the values to lose have the fingerprint {sum:016x}")),
        );
    }
    facts
}
