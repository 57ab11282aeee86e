//! `dbcrypt show`: rows as a table or as JSON Lines, printed as they come.

use std::io::{self, Write};
use std::ops::ControlFlow;

use clap::Args;
use dbcrypt::__private::escape;
use dbcrypt::migration::show::{Query, Shown};
use serde_json::json;

use crate::arguments::Global;
use crate::failure::Code;
use crate::{Failure, connect, parsing, terminal};

/// A longer cell is printed whole, and pushes the rest of its own line along.
const WIDEST: usize = 48;

#[derive(Args)]
pub struct Show {
    /// TABLE or SCHEMA.TABLE
    #[arg(value_parser = parsing::name)]
    table: String,
    /// Only the rows with this value, in a plain or an encrypted column; each must hold
    #[arg(long = "where", value_name = "COLUMN=VALUE", value_parser = parsing::assignment, required_unless_present = "all")]
    filters: Vec<(String, String)>,
    /// Every row of the table
    #[arg(long, conflicts_with = "filters")]
    all: bool,
    /// The columns to print, with commas [default: all]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', value_parser = parsing::name)]
    columns: Vec<String>,
}

pub async fn run(
    global: &Global,
    Show { table, filters, columns, .. }: Show,
) -> Result<(), Failure> {
    let query = Query { table, filters, columns, allowed: global.allow.clone() };
    let (db, mut widths, mut written) = (connect::open(global, None).await?, Vec::new(), Ok(()));
    let mut print = |names: &[String], rows: Vec<Vec<Shown>>| {
        let text = if global.json {
            json_lines(names, &rows)
        } else {
            table_lines(names, &rows, &mut widths)
        };
        written = io::stdout().write_all(text.as_bytes());
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let summary = query.run(&db, &mut print).await?;
    summary.notes.iter().for_each(|note| terminal::tell(format_args!("note: {note}")));
    match written {
        // A reader that has gone, as `head` does, is no failure.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ if !summary.problems.is_empty() => {
            Err(Failure::of(Code::Incomplete, summary.problems.join("\n")))
        }
        _ => {
            if summary.rows == 0 {
                terminal::tell("No row matches.");
            }
            Ok(())
        }
    }
}

fn json_lines(names: &[String], rows: &[Vec<Shown>]) -> String {
    let member = |(name, cell): (&String, &Shown)| {
        let value = match cell {
            Shown::Null | Shown::Erased => "null".into(),
            Shown::Text(text) => json!(text).to_string(),
            Shown::Json(json) => json.clone(),
            Shown::Unreadable(cause) => json!({ "unreadable": cause.to_string() }).to_string(),
        };
        escape::json(&format!("{}:{value}", json!(name)))
    };
    let line = |row: &Vec<Shown>| {
        format!("{{{}}}\n", Vec::from_iter(names.iter().zip(row).map(member)).join(","))
    };
    rows.iter().map(line).collect()
}

/// The first rows set the `widths`, and come with the header.
fn table_lines(names: &[String], rows: &[Vec<Shown>], widths: &mut Vec<usize>) -> String {
    let text = |cell: &Shown| match cell {
        Shown::Null => "NULL".into(),
        Shown::Text(text) | Shown::Json(text) => escape::line(text),
        Shown::Erased => "<erased>".into(),
        Shown::Unreadable(_) => "<unreadable>".into(),
    };
    let mut lines: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(text).collect()).collect();
    if widths.is_empty() {
        lines.insert(0, names.iter().map(|name| escape::line(name)).collect());
        let width =
            |index: usize| lines.iter().map(|line| console::measure_text_width(&line[index])).max();
        widths.extend((0..names.len()).map(|index| width(index).unwrap_or(0).min(WIDEST)));
    }
    let mut table = String::new();
    for line in &lines {
        for (index, (cell, width)) in line.iter().zip(&*widths).enumerate() {
            table += cell;
            table += &match index + 1 == line.len() {
                true => "\n".into(),
                false => " ".repeat(2 + width.saturating_sub(console::measure_text_width(cell))),
            };
        }
    }
    table
}
