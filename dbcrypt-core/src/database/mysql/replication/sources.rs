//! The servers that this one replicates from.

use std::sync::Arc;

use sea_orm::DbErr;

use super::{Flavour, Globals, Shown, other_members, replicas, show};
use crate::database::jobs::Feed;
use crate::database::{Db, TableName};

/// A stopped channel counts, since it may be started again.
pub(super) async fn all(db: Db<'_>, flavour: Flavour) -> Result<Vec<Feed>, DbErr> {
    let statement = flavour.pick("SHOW ALL SLAVES STATUS", "SHOW REPLICA STATUS");
    let mut feeds = match show(db, statement).await? {
        Some(channels) if channels.is_empty() => Vec::new(),
        Some(channels) => {
            let listed = replicas::listed(db, flavour).await?.unwrap_or_default();
            let replicas: Vec<_> = listed.iter().map(|replica| replica.text("Server_Id")).collect();
            let database: Option<String> =
                db.query("SELECT DATABASE()", vec![]).await?.pop().flatten();
            let feed = |channel| of_channel(flavour, channel, &replicas, database.clone());
            channels.iter().map(feed).collect()
        }
        None if seems_to_replicate(db, flavour).await? => {
            let remedy =
                format!("grant this role {} on *.*, so that it can see that", flavour.grants());
            vec![of_everything(
                "replica".into(),
                "a source that this role may not see".into(),
                remedy,
            )]
        }
        None => Vec::new(),
    };
    if flavour == Flavour::Oracle {
        let members = other_members(db).await?.unwrap_or_default();
        for primary in members.iter().filter(|member| member.text("role") == "PRIMARY") {
            let name = format!("{}:{}", primary.text("host"), primary.text("port"));
            let source = format!("{name}, the primary of its group");
            feeds.push(of_everything(name, source, "make it the group's primary".into()));
        }
    }
    Ok(feeds)
}

fn of_everything(name: String, source: String, remedy: String) -> Feed {
    Feed { name, source, remedy, is_two_way: false, tables: Arc::new(|_| true) }
}

fn of_channel(
    flavour: Flavour,
    channel: &Shown,
    replicas: &[String],
    database: Option<String>,
) -> Feed {
    let name = format!("{}:{}", channel.text("Source_Host"), channel.text("Source_Port"));
    let own = match channel.text(flavour.pick("Connection_name", "Channel_Name")) {
        own if own.is_empty() => own,
        own => format!("{} '{}'", flavour.pick("", " FOR CHANNEL"), own.replace('\'', "''")),
    };
    let reset = flavour.pick(format!("{own} ALL"), format!(" ALL{own}"));
    let filters = Filters::of(|column| channel.text(column));
    Feed {
        source: name.clone(),
        name,
        remedy: format!("run `STOP REPLICA{own}; RESET REPLICA{reset}`"),
        is_two_way: replicas.contains(&channel.text("Source_Server_Id")),
        tables: Arc::new(move |table: &TableName| {
            let schema = table.schema.as_ref().or(database.as_ref());
            schema.is_none_or(|schema| filters.pass(schema, &table.table))
        }),
    }
}

/// What a role without grants can tell.
async fn seems_to_replicate(db: Db<'_>, flavour: Flavour) -> Result<bool, DbErr> {
    if flavour == Flavour::MariaDb {
        // The second shows a stopped replica. It stays set after `RESET REPLICA`, until a restart.
        let names = ["slaves_running", "slave_heartbeat_period"];
        let status = Globals::status(db, &names).await?;
        return Ok(names.iter().any(|name| status.number(name).is_some_and(|number| number > 0)));
    }
    // This is NULL unless the server is applying a log of that name. A source's log is usually
    // named as ours is.
    let waits = ["'binlog'", "'mysql-bin'", "SUBSTRING_INDEX(@@log_bin_basename, '/', -1)"]
        .map(|log| format!("SOURCE_POS_WAIT(CONCAT({log}, '.000001'), 4, 0.01, '')"));
    Ok(db
        .number(format!("SELECT CAST(COALESCE({}) IS NOT NULL AS SIGNED)", waits.join(", ")))
        .await?
        != 0)
}

/// The `replicate-...` options of one channel, in lower case.
struct Filters {
    only_databases: Vec<String>,
    not_databases: Vec<String>,
    /// Patterns as for `LIKE`, each with whether it lets a table pass. The first match decides.
    tables: Vec<(String, bool)>,
}

impl Filters {
    fn of(column: impl Fn(&str) -> String) -> Self {
        let list = |name: &str| -> Vec<String> {
            let text = column(&format!("Replicate_{name}")).to_lowercase();
            text.split(',').filter(|item| !item.is_empty()).map(Into::into).collect()
        };
        let mut tables = Vec::new();
        for (name, passes) in [("Do_Table", true), ("Ignore_Table", false)] {
            let literal = |table: String| table.chars().flat_map(|own| ['\\', own]).collect();
            tables.extend(list(name).into_iter().map(|table| (literal(table), passes)));
        }
        for (name, passes) in [("Wild_Do_Table", true), ("Wild_Ignore_Table", false)] {
            tables.extend(list(name).into_iter().map(|pattern| (pattern, passes)));
        }
        Self { only_databases: list("Do_DB"), not_databases: list("Ignore_DB"), tables }
    }

    fn pass(&self, database: &str, table: &str) -> bool {
        let database = database.to_lowercase();
        let is_database_wanted = match self.only_databases.is_empty() {
            true => !self.not_databases.contains(&database),
            false => self.only_databases.contains(&database),
        };
        let name = format!("{database}.{}", table.to_lowercase());
        let rule =
            self.tables.iter().find(|(pattern, _)| is_like(name.as_bytes(), pattern.as_bytes()));
        is_database_wanted
            && rule.map_or(self.tables.iter().all(|(_, passes)| !passes), |(_, passes)| *passes)
    }
}

fn is_like(text: &[u8], pattern: &[u8]) -> bool {
    match (text, pattern) {
        (_, [b'%', rest @ ..]) => (0..=text.len()).any(|start| is_like(&text[start..], rest)),
        ([_, after @ ..], [b'_', rest @ ..]) => is_like(after, rest),
        ([first, after @ ..], [b'\\', own, rest @ ..] | [own, rest @ ..]) => {
            first == own && is_like(after, rest)
        }
        _ => text == pattern,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn filters_decide_as_the_server_does() {
        for (option, value, passes) in [
            ("Do_DB", "shop,app", true),
            ("Do_DB", "shop", false),
            ("Ignore_DB", "App", false),
            ("Do_Table", "app.user_links", true),
            ("Do_Table", "app.user_link_", false),
            ("Ignore_Table", "app.other", true),
            ("Wild_Do_Table", "a_p.user%", true),
            ("Wild_Ignore_Table", r"%.user\_%", false),
        ] {
            let column =
                |name: &str| if name == format!("Replicate_{option}") { value } else { "" }.into();
            assert_eq!(
                super::Filters::of(column).pass("app", "user_links"),
                passes,
                "{option} {value}"
            );
        }
    }
}
