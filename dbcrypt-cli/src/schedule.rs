//! `schedule run` and `schedule list`.

use dbcrypt::__private::keyring_from_env;
use dbcrypt::schedule::{self, KeyInfo, PassReport, Schedule};

use crate::arguments::{self, Global};
use crate::display::{TIME, table};
use crate::failure::Code;
use crate::terminal::{self, Signals};
use crate::{Failure, connect};

pub async fn run(global: &Global, command: arguments::Schedule) -> Result<(), Failure> {
    let arguments::Schedule::Run { features, key_duration, once } = command else {
        let keys = schedule::list(&connect::open(global, None).await?).await?;
        return terminal::show(global, &keys, |keys| list(keys));
    };
    let schedule = Schedule::new(features)
        .and_then(|schedule| schedule.key_duration(key_duration))
        .map_err(Failure::usage)?;
    let db = connect::open(global, None).await?;
    let mut signals = Signals::catch()?;
    let init = dbcrypt::Init::new().allow_undeclared("*");
    match keyring_from_env()? {
        Some(keyring) => init.run(&db, keyring).await?,
        None => init.run_from_env(&db).await?,
    }
    let outcome = async {
        let report = schedule.pass(&db).await?;
        if once && !report.unreadable.is_empty() {
            return terminal::show_failed(
                global,
                &report,
                pass,
                Failure::of(Code::NeedsAttention, "a key's secret does not open"),
            );
        }
        terminal::show(global, &report, pass)?;
        if !once {
            let task = schedule.start(&db).await?;
            signals.next().await;
            task.abort();
        }
        Ok(())
    };
    let outcome = outcome.await;
    dbcrypt::shutdown().await;
    outcome
}

fn pass(report: &PassReport) -> String {
    let created = report.created.iter().map(|key| {
        format!("created {} {}, starting {}", key.feature, key.sequence, key.starts_at.format(TIME))
    });
    let lines: Vec<_> = created
        .chain(report.wiped.iter().map(|key| format!("wiped {} {}", key.feature, key.sequence)))
        .collect();
    if lines.is_empty() { "Nothing was due.".into() } else { lines.join("\n") }
}

fn list(keys: &[KeyInfo]) -> String {
    let rows = keys.iter().map(|key| {
        vec![
            key.feature.clone(),
            key.sequence.to_string(),
            key.starts_at.format(TIME).to_string(),
            key.deletes_at.map_or("-".into(), |at| at.format(TIME).to_string()),
            if key.has_secret { "present" } else { "wiped" }.into(),
        ]
    });
    table(&["FEATURE", "SEQUENCE", "STARTS", "DELETES", "SECRET"], rows)
}
