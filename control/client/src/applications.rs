//! Requests to the scheduler, or to a classic wadm.

use std::time::Instant;

use bytes::Bytes;
use espalier_protocol::app::{InspectRequest, Inspection, Operation, Reply, Request, Summary, check_name};
use serde::de::DeserializeOwned;

use crate::client::json;
use crate::{Client, Error, RequestError};

impl Client {
    /// Stores `manifest` as a version of the application that it names.
    pub async fn put_application(&self, manifest: String) -> Result<Reply, Error> {
        self.ask_scheduler(Operation::Put, "", manifest.into()).await
    }

    /// The same, where a version that has the name of the manifest's own gives way to it.
    pub async fn replace_application(&self, manifest: String) -> Result<Reply, Error> {
        self.ask_scheduler(Operation::Replace, "", manifest.into()).await
    }

    /// What the images of the application `name` were, and what those of `request` are. That may take as long as a fetch.
    pub async fn inspect_application(
        &self,
        name: &str,
        request: &InspectRequest,
    ) -> Result<Inspection, Error> {
        check_name(name)?;
        let patience = self.timeouts.outcome.filter(|_| !request.keys_of.is_empty());
        let patient =
            self.clone().with_timeouts(|timeouts| timeouts.reply = patience.unwrap_or(timeouts.reply));
        patient.ask_scheduler(Operation::Inspect, name, json(request)).await
    }

    /// Every application.
    pub async fn applications(&self) -> Result<Vec<Summary>, Error> {
        self.ask_scheduler(Operation::List, "", Bytes::new()).await
    }

    /// Any request about the application `name`. A reply of `error` or `notfound` is an error.
    pub async fn application(
        &self,
        operation: Operation,
        name: &str,
        request: &Request,
    ) -> Result<Reply, Error> {
        check_name(name)?;
        self.ask_scheduler(operation, name, json(request)).await
    }

    async fn ask_scheduler<T: DeserializeOwned>(
        &self,
        operation: Operation,
        name: &str,
        body: Bytes,
    ) -> Result<T, Error> {
        let lattice = self.subjects.lattice();
        let deadline = Instant::now() + self.timeouts.reply;
        let reply = self.connection.request(operation.subject(lattice, name), body, deadline).await;
        let reply = reply.map_err(|error| match error {
            RequestError::NoResponders => Error::NoScheduler(lattice.to_owned()),
            other => Error::Request(other),
        })?;
        match serde_json::from_slice(&reply) {
            Ok(Reply { result, message, .. }) if result == "error" || result == "notfound" => {
                Err(Error::Failed(message))
            }
            _ => serde_json::from_slice(&reply).map_err(Error::BadReply),
        }
    }
}
