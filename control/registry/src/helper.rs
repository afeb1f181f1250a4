//! Asking a Docker credential helper. One that waits for a locked keyring or a lost network is ended.

use std::process::Stdio;

use docker_credential::DockerCredential;
use espalier_protocol::limits::Limit;
use espalier_protocol::text::{excerpt, printable};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HelperOutput {
    username: String,
    secret: String,
}

/// What the helper `name` has for `server`. An error leaves out the helper's output, as that could hold a secret.
pub(crate) async fn ask(name: &str, server: &str, timeout: &Limit) -> Result<DockerCredential, String> {
    let program = format!("docker-credential-{name}");
    let failed = |what: &str| format!("{} {what}", printable(&excerpt(&program, 100)));
    let mut command = Command::new(&program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
    let exchange = async {
        let mut child = command.spawn()?;
        if let Some(mut input) = child.stdin.take() {
            // A helper may answer without reading its question.
            let _ = input.write_all(server.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = tokio::time::timeout(timeout.time(), exchange)
        .await
        .map_err(|_| failed(&format!("gave no answer in {timeout}")))?
        .map_err(|error| failed(&format!("cannot be run: {error}")))?;
    if !output.status.success() {
        return Err(failed("has no login for it"));
    }
    let HelperOutput { username, secret } =
        serde_json::from_slice(&output.stdout).map_err(|_| failed("gave an answer that is not a login"))?;
    Ok(match username.as_str() {
        "<token>" => DockerCredential::IdentityToken(secret),
        _ => DockerCredential::UsernamePassword(username, secret),
    })
}
