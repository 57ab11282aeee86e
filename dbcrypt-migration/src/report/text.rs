//! A report as the command prints it.

use std::fmt;

use dbcrypt_core::plural::Count;
use dbcrypt_core::{Checksum, escape};

use super::{
    ColumnReport, Fault, Finding, Loss, LostOwner, Report, TableReport, conclusion, reason,
};

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, go) =
            if self.dry_run { ("to change", "will go") } else { ("changed", "deleted") };
        if !self.database.is_empty() {
            writeln!(f, "Database: {}", self.database)?;
        }
        if !self.keyring.is_empty() {
            writeln!(f, "The keyring holds: {}", Checksum::list(&self.keyring))?;
        }
        if !self.given_up.is_empty() {
            writeln!(
                f,
                "Keys {}given up: {}",
                if self.dry_run { "to be " } else { "" },
                Checksum::list(&self.given_up)
            )?;
        }
        for ColumnReport { column, changed, verified, failed, erased } in &self.columns {
            let erase =
                if self.dry_run && self.operation == "erase" { "to erase" } else { "erased" };
            let counts =
                [(changed, verb), (verified, "verified"), (erased, erase), (failed, "failed")];
            let counts: Vec<_> = counts
                .iter()
                .filter(|(n, _)| **n > 0)
                .map(|(n, what)| format!("{n} {what}"))
                .collect();
            writeln!(
                f,
                "{column}: {}",
                if counts.is_empty() { "nothing to do".into() } else { counts.join(", ") }
            )?;
        }
        for Loss { column, checksum, cause, values } in &self.losses {
            let values = Count(*values, "value");
            if self.operation == "forget" {
                writeln!(f, "{column}: key {checksum} is needed by {values}")?;
                continue;
            }
            writeln!(f, "{column}: {values} of key {checksum} {go}: {}", reason(*cause))?;
        }
        for TableReport { table, deleted, detached } in &self.tables {
            write!(f, "{table}: {} {go}", Count(*deleted, "row"))?;
            writeln!(
                f,
                "{}",
                if *detached > 0 {
                    format!(", and a reference is cleared in {}", Count(*detached, "row"))
                } else {
                    String::new()
                }
            )?;
        }
        for LostOwner { kind, owner, values } in &self.lost_owners {
            let (kind, owner) =
                (escape::line(kind.as_deref().unwrap_or("owner")), escape::line(owner));
            writeln!(f, "lost: the secret of {kind} {owner}, with {}", Count(*values, "value"))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        write_faults(f, &self.faults)?;
        if let more @ 1.. = self.failed().saturating_sub(self.faults.len() as u64) {
            writeln!(f, "left as they are: {more} more")?;
        }
        self.findings.iter().try_for_each(|finding| writeln!(f, "found: {finding}"))?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "problem: {problem}"))?;
        f.write_str(&conclusion::of(self))
    }
}

/// One line for each column, key and cause, with the first few rows.
fn write_faults(f: &mut fmt::Formatter<'_>, faults: &[Fault]) -> fmt::Result {
    const NAMED_ROWS: usize = 5;
    let are_alike =
        |a: &Fault, b: &Fault| (&a.column, a.checksum, a.cause) == (&b.column, b.checksum, b.cause);
    for (index, first) in faults.iter().enumerate() {
        if faults[..index].iter().any(|earlier| are_alike(earlier, first)) {
            continue;
        }
        let rows: Vec<_> = faults
            .iter()
            .filter(|fault| are_alike(fault, first))
            .map(|fault| fault.row.as_str())
            .collect();
        let (named, more) = rows.split_at(rows.len().min(NAMED_ROWS));
        let more =
            if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
        let all = Fault { row: named.join("; ") + &more, ..first.clone() };
        match rows.len() {
            1 => writeln!(f, "left as it is: {all}")?,
            count => writeln!(f, "left as it is, {count} times: {all}")?,
        }
    }
    Ok(())
}

impl TableReport {
    /// As a line of the difference between a preview and a run.
    pub(crate) fn forecast(&self) -> String {
        let (deleted, detached) = (Count(self.deleted, "row"), Count(self.detached, "reference"));
        format!("{}: {deleted} to delete, {detached} to clear", self.table)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.checksum.map(|checksum| format!(" (key {checksum})")).unwrap_or_default();
        write!(f, "{} at {}{key}: {}", self.column, self.row, self.cause)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { column, checksum, rows, remedy, .. } = self;
        write!(f, "{column} holds values of key {checksum} in {}. {remedy}", Count(*rows, "row"))
    }
}
