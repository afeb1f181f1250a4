//! Which other origins' pages may use a site.

use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Method, StatusCode};
use serde::Deserialize;

use super::exchange::{Refusal, Response};
use crate::LinkError;

#[derive(Default, Deserialize)]
pub(super) struct CorsDocument {
    /// None, like an empty list, is any.
    pub allowed_origins: Option<Vec<String>>,
    allowed_headers: Option<Vec<String>>,
    allowed_methods: Option<Vec<String>>,
    exposed_headers: Option<Vec<String>>,
    max_age_secs: Option<u64>,
}

pub(super) struct Cors {
    origins: Vec<String>,
    headers: Vec<String>,
    methods: Vec<String>,
    exposed: Vec<String>,
    max_age: u64,
}

impl Cors {
    pub fn new(document: CorsDocument) -> Result<Self, LinkError> {
        let tokens = |name: &str, given: Option<Vec<String>>, default: &[&str]| {
            let items = given.unwrap_or_else(|| default.iter().map(|item| (*item).to_owned()).collect());
            let is_valid = items.iter().all(|item| HeaderName::try_from(item).is_ok());
            if is_valid { Ok(items) } else { Err(LinkError::invalid(name, "expected a list of names")) }
        };
        let origins: Vec<String> = document
            .allowed_origins
            .iter()
            .flatten()
            .map(|origin| origin.trim_end_matches('/').to_owned())
            .collect();
        let is_origin = |origin: &String| {
            origin
                .split_once("://")
                .is_some_and(|(_, host)| host.parse::<hyper::http::uri::Authority>().is_ok())
        };
        if !origins.iter().all(|origin| origin == "*" || is_origin(origin)) {
            return Err(LinkError::invalid(
                "CORS_ALLOWED_ORIGINS",
                "expected origins such as https://example.com, or *",
            ));
        }
        let usual_headers =
            ["accept", "accept-language", "authorization", "content-type", "content-language"];
        let methods = tokens(
            "cors.allowed_methods",
            document.allowed_methods,
            &["GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS"],
        )?;
        Ok(Self {
            origins,
            headers: tokens("cors.allowed_headers", document.allowed_headers, &usual_headers)?,
            methods: methods.iter().map(|method| method.to_ascii_uppercase()).collect(),
            exposed: tokens("cors.exposed_headers", document.exposed_headers, &[])?,
            max_age: document.max_age_secs.unwrap_or(300),
        })
    }

    /// The request's origin, if it has one that is allowed.
    pub fn origin(&self, request: &HeaderMap) -> Option<HeaderValue> {
        let origin = request.get(header::ORIGIN)?;
        (self.origins.is_empty() || includes(&self.origins, origin.to_str().ok()?)).then(|| origin.clone())
    }

    /// The answer to a browser's question, if the request is one. The actor never sees it.
    pub fn preflight(&self, method: &Method, request: &HeaderMap) -> Option<Result<Response, Refusal>> {
        let wanted =
            request.get(header::ACCESS_CONTROL_REQUEST_METHOD).filter(|_| method == Method::OPTIONS)?;
        request.get(header::ORIGIN)?;
        let lists = request
            .get_all(header::ACCESS_CONTROL_REQUEST_HEADERS)
            .iter()
            .map(|list| list.to_str().unwrap_or("?"));
        let mut headers =
            lists.flat_map(|list| list.split(',')).map(str::trim).filter(|name| !name.is_empty());
        let refused = match wanted.to_str() {
            _ if self.origin(request).is_none() => "origin",
            Ok(wanted) if includes(&self.methods, wanted) => {
                if headers.all(|name| includes(&self.headers, name)) { "" } else { "header" }
            }
            _ => "method",
        };
        if !refused.is_empty() {
            return Some(Err(Refusal::new(
                StatusCode::FORBIDDEN,
                format!("the link's CORS settings do not allow that {refused}"),
            )));
        }
        let mut response = Response::default();
        *response.status_mut() = StatusCode::NO_CONTENT;
        insert_list(response.headers_mut(), header::ACCESS_CONTROL_ALLOW_METHODS, &self.methods);
        insert_list(response.headers_mut(), header::ACCESS_CONTROL_ALLOW_HEADERS, &self.headers);
        response.headers_mut().insert(header::ACCESS_CONTROL_MAX_AGE, self.max_age.into());
        Some(Ok(response))
    }

    /// Lets a page from `origin` read a response.
    pub fn permit(&self, origin: Option<HeaderValue>, response: &mut HeaderMap) {
        let _ = response.try_append(header::VARY, HeaderValue::from_static("origin"));
        if let Some(origin) = origin {
            let _ = response.try_insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            insert_list(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, &self.exposed);
        }
    }
}

fn includes(list: &[String], item: &str) -> bool {
    list.iter().any(|listed| listed == "*" || listed.eq_ignore_ascii_case(item))
}

fn insert_list(headers: &mut HeaderMap, name: HeaderName, items: &[String]) {
    if let Some(list) = HeaderValue::try_from(items.join(", ")).ok().filter(|list| !list.is_empty()) {
        let _ = headers.try_insert(name, list);
    }
}
