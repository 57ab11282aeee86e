//! Reports as text.

use dbcrypt::__private::Count;
use dbcrypt::migration::{AuditEntry, Report, StatusReport};

pub const TIME: &str = "%Y-%m-%d %H:%M:%SZ";

/// Columns of text. One that holds only numbers is set flush right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    // Anyone who can write to the database can choose what an instance or an actor is called.
    let printable = |row: Vec<String>| {
        row.iter().map(|cell| dbcrypt::__private::escape::line(cell)).collect::<Vec<_>>()
    };
    let mut rows: Vec<_> = rows.into_iter().map(printable).collect();
    let is_numeric: Vec<_> = (0..header.len())
        .map(|index| rows.iter().all(|row| row[index].parse::<u64>().is_ok()))
        .collect();
    rows.insert(0, header.iter().map(ToString::to_string).collect());
    let widths: Vec<_> = (0..header.len())
        .map(|index| rows.iter().map(|row| row[index].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).zip(&is_numeric).map(|((cell, width), is_numeric)| {
            match is_numeric {
                true => format!("{cell:>width$}"),
                false => format!("{cell:width$}"),
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn joined<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

pub fn status(status: &StatusReport) -> String {
    let columns = status.columns.iter().map(|column| {
        let flags = [
            (column.searchable, "searchable"),
            (
                column.bound_to.is_some(),
                &format!("bound to {}", column.bound_to.as_deref().unwrap_or_default()),
            ),
            (column.pad.is_some(), &format!("pad {}", column.pad.unwrap_or_default())),
            (column.index.is_some(), column.index.as_deref().unwrap_or_default()),
            (column.needs_database_index, "needs database index"),
            (column.guarded, "guarded"),
            (column.needs_rotation, "needs rotation"),
        ];
        let counts = [column.current, column.old, column.plaintext, column.null]
            .map(|count| count.to_string());
        let flags = joined(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name), ", ");
        [column.column.to_string()].into_iter().chain(counts).chain([flags]).collect()
    });
    let instances = status.instances.iter().map(|instance| {
        let since = instance.started_at.format(TIME).to_string();
        vec![
            instance.name.clone(),
            instance.write_key.to_string(),
            joined(&instance.keys, ","),
            since,
        ]
    });
    let sections = [
        joined(
            status
                .start_refusal
                .iter()
                .map(|why| format!("The application could not start with these keys: {why}.")),
            "",
        ),
        match status.columns.is_empty() {
            true => "This database has no record of an encrypted column.".into(),
            false => table(&["COLUMN", "CURRENT", "OLD", "PLAINTEXT", "NULL", ""], columns),
        },
        joined(status.notes.iter().map(|note| format!("note: {note}")), "\n"),
        match status.instances.is_empty() {
            true => "No instance is running.".into(),
            false => table(&["INSTANCE", "WRITES", "HOLDS", "SINCE"], instances),
        },
        joined(&status.keys, "\n"),
    ];
    joined(sections.iter().filter(|section| !section.is_empty()), "\n\n")
}

pub fn audit(entries: &[AuditEntry]) -> String {
    let rows = entries.iter().map(|entry| {
        let is_said = |value: &serde_json::Value| {
            !value.is_null() && value != 0 && value != "" && value != &serde_json::json!([])
        };
        let details = entry
            .details
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, value)| is_said(value) && *name != "name");
        let details = joined(details.map(|(name, value)| format!("{name}={value}")), " ");
        vec![
            entry.at.format(TIME).to_string(),
            entry.operation.clone(),
            entry.outcome.clone(),
            entry.actor.clone(),
            details,
        ]
    });
    table(&["TIME", "OPERATION", "OUTCOME", "ACTOR", "DETAILS"], rows)
}

/// What a prompt is about, since the dry run before it may have scrolled away.
pub fn stakes(preview: &Report) -> String {
    let lost = preview.losses.iter().map(|loss| loss.values).sum();
    let mut counts = vec![match preview.operation {
        "purge" | "forget" => format!("{} to lose", Count(lost, "value")),
        "erase" => format!(
            "{} to erase",
            Count(preview.columns.iter().map(|own| own.erased).sum(), "value")
        ),
        "reconcile" => format!("{} lost", Count(preview.lost_owners.len() as u64, "secret")),
        "mask" => format!("{} to lose", Count(preview.changed(), "value")),
        "manage" => format!("{} to remove", Count(preview.stored.len() as u64, "key")),
        _ => format!("{} to change", Count(preview.changed(), "value")),
    }];
    let deleted = preview.tables.iter().map(|table| table.deleted).sum();
    counts.extend((deleted > 0).then(|| format!("{} to delete", Count(deleted, "row"))));
    counts.extend(
        (preview.failed() > 0).then(|| format!("{} to leave", Count(preview.failed(), "value"))),
    );
    format!("In {}: {}.", preview.database, counts.join(", "))
}

/// One line for standard error, since the report itself may be going to a file.
pub fn shortfall(report: &Report) -> String {
    let failed = report.columns.iter().filter(|column| column.failed > 0);
    let failed = failed
        .map(|column| format!("{} of {} failed", Count(column.failed, "value"), column.column));
    let found = report
        .findings
        .iter()
        .map(|own| format!("{} still uses key {}. {}", own.column, own.checksum, own.remedy));
    format!(
        "{}: {}",
        report.operation,
        joined(failed.chain(found).chain(report.problems.iter().cloned()), "; ")
    )
}
