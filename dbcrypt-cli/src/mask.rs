//! `dbcrypt mask`.

use clap::Args;
use dbcrypt::__private::escape;
use dbcrypt::migration::{Error, MaskValues};

use crate::arguments::Global;
use crate::data::{conclude, watch};
use crate::failure::Code;
use crate::{Failure, connect, display, parsing, progress, terminal};

#[derive(Args)]
pub struct Mask {
    /// The name of the database, or of the SQLite file, instead of typing it at the prompt
    #[arg(long, value_name = "NAME", value_parser = parsing::name)]
    database_name: Option<String>,
    /// What a column gets; {count} stands for a number. Several for one column are taken in turn
    #[arg(long = "value", value_name = "TABLE.COLUMN=VALUE", value_parser = parsing::assignment)]
    values: Vec<(String, String)>,
    /// Show what would be replaced and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(
    global: &Global,
    Mask { database_name, values, dry_run }: Mask,
) -> Result<(), Failure> {
    if !dry_run
        && database_name.is_none()
        && (global.yes || terminal::require_consent_possible(global).is_err())
    {
        return Err(Failure::usage(
            "this destroys every encrypted value, so it needs the database's name; pass --database-name NAME, and --yes",
        ));
    }
    if !dry_run {
        terminal::require_consent_possible(global)?;
    }
    let db = connect::open(global, None).await?;
    let name = match &database_name {
        Some(given) => given.clone(),
        None => MaskValues::name_of(&db).await?,
    };
    let mask = global.allow.iter().fold(MaskValues::new(&name).catalog_only(), MaskValues::allow);
    let mask = values.iter().fold(mask, |mask, (column, value)| mask.value(column, value));
    if dry_run {
        return conclude(global, watch!(mask.dry_run(), &db));
    }
    // Dropping the preview's observer clears its bar.
    let preview = mask.on_progress(progress::observer()).preview(&db).await?.on_progress(|_| ());
    if !preview.is_complete() {
        return conclude(global, Err(Error::Incomplete(preview.report().clone().into())));
    }
    terminal::tell(preview.report());
    let question = format!(
        "{}\nReplace these, and remove the database's keys, for good?",
        display::stakes(preview.report())
    );
    if database_name.is_some() {
        terminal::confirm(global, &question)?;
    } else if terminal::ask(&format!(
        "{question} Type the database's name, {}:",
        escape::line(&name)
    ))? != name
    {
        return Err(Failure::of(Code::Cancelled, "that is not its name; nothing was changed"));
    }
    conclude(global, watch!(preview))
}
