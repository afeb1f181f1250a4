//! A real Chromium, driven over WebDriver. It can reach nothing but loopback.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, free_port, http_client, text};

pub struct Browser {
    driver: Process,
    session: String,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let (port, profile) = (free_port(), tempfile::tempdir().unwrap());
        let driver = Process::spawn(
            Command::new("chromedriver")
                .arg(format!("--port={port}"))
                .env("TMPDIR", profile.path())
                .process_group(0),
        );
        driver.prints("started successfully").await;
        let mut browser =
            Self { driver, session: format!("http://127.0.0.1:{port}/session"), _profile: profile };
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let session = browser
            .post(
                "",
                json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": args } } } }),
            )
            .await;
        browser.session += &format!("/{}", text(&session["sessionId"]));
        browser.post("/url", json!({ "url": url })).await;
        browser
    }

    pub async fn type_into(&self, selector: &str, keys: &str) {
        let element = self.post("/element", json!({ "using": "css selector", "value": selector })).await;
        let id = text(element.as_object().unwrap().values().next().unwrap());
        self.post(&format!("/element/{id}/value"), json!({ "text": keys })).await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] })).await
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let response = http_client()
            .post(format!("{}{path}", self.session))
            .body(body.to_string())
            .send()
            .await
            .unwrap();
        let (status, mut reply) =
            (response.status(), serde_json::from_slice::<Value>(&response.bytes().await.unwrap()).unwrap());
        assert!(status.is_success(), "{reply}");
        reply["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_raw(self.driver.id() as i32).unwrap(), Signal::KILL);
    }
}
