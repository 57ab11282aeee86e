//! The server, and those of its settings that bear on values.

use super::Sqlite;
use crate::database::jobs::Server;

impl Server for Sqlite {}
