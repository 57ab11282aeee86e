//! The server, and those of its settings that bear on values.

use super::Postgres;
use crate::database::jobs::Server;

impl Server for Postgres {}
