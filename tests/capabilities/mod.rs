//! Built-in and native providers, and what guests see of them.

mod actors;
mod archives;
mod bank;
mod blobstore;
mod component_http;
mod components;
mod connections;
mod embedding;
mod event_sourcing;
mod http;
mod httpclient;
mod keyvalue;
mod link_values;
mod messaging;
mod native_providers;
mod sites;
