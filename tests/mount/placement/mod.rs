//! `plan`, and real dispatchers configured by it.

mod command;
mod dispatch;
mod maps;
mod site;
