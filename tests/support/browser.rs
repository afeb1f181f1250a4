//! A real Chromium, driven over WebDriver. It can reach nothing but loopback.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Process, eventually, free_port, http_client, text};

pub struct Browser {
    driver: Process,
    session: String,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let port = free_port();
        let profile = tempfile::tempdir().unwrap();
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
            "--window-size=1280,1000",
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
        let element = self.find("css selector", selector).await;
        self.post(&format!("{element}/value"), json!({ "text": keys })).await;
    }

    /// Clicks the last button, link, label or option whose text starts with `words`, once there is one.
    pub async fn click(&self, words: &str) {
        let path = format!(
            "(//button | //a | //label | //option)[starts-with(., '{words}')][not(ancestor::*[@disabled])][last()]"
        );
        // A page is drawn a moment after its address has changed.
        let is_there = format!(
            "document.querySelector('main')?.dataset.key == location.hash \
             && document.evaluate({path:?}, document, null, XPathResult.BOOLEAN_TYPE).booleanValue"
        );
        // A live page may replace the element before it is clicked.
        let click = async || {
            self.until(&is_there).await;
            let element = self.find("xpath", &path).await;
            match self.try_post(&format!("{element}/click"), json!({})).await {
                Err(failure) if failure["error"] == "stale element reference" => None,
                outcome => Some(outcome.unwrap()),
            }
        };
        eventually(words, click).await;
    }

    /// Waits until `expression` is true.
    pub async fn until(&self, expression: &str) {
        let began = Instant::now();
        let test = format!("Boolean({expression})");
        while self.evaluate(&test).await != true {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            let page = self.evaluate("document.body.innerText").await;
            assert!(began.elapsed() < PATIENCE, "gave up waiting for {expression} in:\n{}", text(&page));
        }
    }

    /// Waits until some element that `selector` matches has `words` in its text.
    pub async fn shows(&self, selector: &str, words: &str) {
        let selector = json!(selector);
        let words = json!(words);
        self.until(&format!(
            "[...document.querySelectorAll({selector})].some(one => one.textContent.includes({words}))"
        ))
        .await;
    }

    async fn find(&self, using: &str, value: &str) -> String {
        let element = self.post("/element", json!({ "using": using, "value": value })).await;
        format!("/element/{}", text(element.as_object().unwrap().values().next().unwrap()))
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] })).await
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).await.unwrap()
    }

    async fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let response = http_client()
            .post(format!("{}{path}", self.session))
            .body(body.to_string())
            .send()
            .await
            .unwrap();
        let status = response.status();
        let mut reply = serde_json::from_slice::<Value>(&response.bytes().await.unwrap()).unwrap();
        if status.is_success() { Ok(reply["value"].take()) } else { Err(reply["value"].take()) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_raw(self.driver.id() as i32).unwrap(), Signal::KILL);
    }
}
