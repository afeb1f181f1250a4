//! Reaching a NATS server that wants TLS and signed users, by flags and by contexts.

use data_encoding::BASE64URL_NOPAD;
use espalier_claims::KeyPair;
use serde_json::{Value, json};

use crate::support::*;

/// A token of the NATS server's own kind.
fn token(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims = json!({ "jti": "test", "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "name": "test", "nats": nats });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims]
        .map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()));
    format!(
        "{}.{}",
        parts.join("."),
        BASE64URL_NOPAD.encode(&issuer.sign(parts.join(".").as_bytes()).unwrap())
    )
}

/// A server in operator mode that speaks only TLS, and the credentials file of a user of it.
pub async fn secured(certificate: &Certificate) -> (Nats, String) {
    let operator = KeyPair::new_operator();
    let system = KeyPair::new_account();
    let account = KeyPair::new_account();
    let user = KeyPair::new_user();
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true, "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1 });
    let accounts = [(&system, json!({})), (&account, limits)].map(|(key, limits)| {
        format!(
            "{}: {:?}",
            key.public_key(),
            token(&operator, key, json!({ "type": "account", "limits": limits }))
        )
    });
    let settings = format!(
        "jetstream {{ store_dir: data, domain: core }}\ntls {{ cert_file: {:?}, key_file: {:?} }}\noperator: {:?}\n\
         system_account: {}\nresolver: MEMORY\nresolver_preload: {{ {} }}",
        certificate.file,
        certificate.key_file,
        token(&operator, &operator, json!({ "type": "operator" })),
        system.public_key(),
        accounts.join(", ")
    );
    let jwt = token(&account, &user, json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 }));
    let credentials = format!(
        "-----BEGIN NATS USER JWT-----\n{jwt}\n------END NATS USER JWT------\n\n-----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------\n",
        user.seed().unwrap()
    );
    (Nats::start(&settings).await, credentials)
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn hosts_commands_and_native_providers_work_behind_tls_and_a_credentials_file() {
    let certificate = Certificate::new("localhost");
    let (nats, credentials) = secured(&certificate).await;
    let user = User::new();
    user.write("user.creds", format!("\u{feff}{}", credentials.replace('\n', "\r\n")));
    let archive = user.pack("classic", &program("classic-provider"), "").await;
    let port = nats.port;
    let authority = &certificate.file;
    let flags = format!(
        "--nats-host localhost --nats-port {port} --nats-credsfile user.creds --nats-tls --tls-ca-file {authority} --js-domain core"
    );
    let host = Host::start(user.wash(&format!(
        "host {flags} -x prod --allow-file-load --call-timeout-ms 60000 --trusted-issuers {}",
        archive.account
    )))
    .await;

    let server = format!("-r localhost -p {port} -x prod");
    assert_has(
        user.fails(format!("get hosts {server} --ctl-credsfile user.creds")).await,
        &["cannot set up TLS"],
    );
    assert_has(
        user.fails(format!("get hosts {server} --tls-ca-file {authority}")).await,
        &["refused the login"],
    );
    user.ok(format!("ctx new prod ctl_host=localhost ctl_port={port} lattice=prod ctl_credsfile=user.creds tls_ca_file={authority}")).await;
    assert_eq!(user.ok("get hosts --context prod").await["hosts"][0]["id"], host.id);

    user.ok("ctx default prod").await;
    user.sign("probe", "probe", &format!("-c {CONTRACT}")).await;
    for line in [
        "start actor probe_s.wasm",
        "start provider classic.par",
        &format!("link put probe classic {CONTRACT}"),
    ] {
        user.ok(line).await;
    }
    assert_eq!(
        user.ok(format!(r#"call probe Probe.Do "send/{CONTRACT}/1000000" -t 60000"#)).await["response"],
        "true"
    );
}

#[tokio::test]
async fn tls_can_be_demanded() {
    let lattice = Lattice::start().await;
    assert_has(lattice.fails("get hosts --ctl-tls").await, &["TLS"]);
    assert_has(lattice.fails("host --rpc-tls").await, &["TLS"]);
}

#[tokio::test]
async fn the_contexts_of_classic_wash_are_used_and_flags_override_them() {
    let lattice = Lattice::start().await;
    let user = User::new();
    let host = lattice.host("-x prod").await;
    let classic = |name: &str, lattice: &str, port: u16| {
        let context = json!({
            "name": name, "cluster_seed": "", "ctl_host": "127.0.0.1", "ctl_port": port, "ctl_jwt": "", "ctl_seed": "",
            "ctl_credsfile": null, "ctl_timeout": 2000, "lattice_prefix": lattice, "js_domain": null, "rpc_host": "127.0.0.1",
            "rpc_port": port, "rpc_jwt": "", "rpc_seed": "", "rpc_credsfile": null, "rpc_timeout": 2000,
        });
        user.write(&format!(".wash/contexts/{name}.json"), context.to_string());
    };
    classic("prod", "prod", lattice.nats.port);
    classic("host_config", "default", 4222);
    user.write(".wash/contexts/index.json", r#"{"name":"prod"}"#);
    assert_eq!(user.ok("get hosts").await["hosts"][0]["id"], host.id);
    assert_eq!(user.ok("get hosts -x other").await["hosts"], json!([]));
    assert_eq!(user.sees("ctx list").await, "host_config\nprod (default)\n");

    assert_has(user.fails("ctx new prod lattice=other").await, &["exists"]);
    assert_has(user.fails("ctx new ../escape").await, &["cannot name a context"]);
    assert_has(user.fails("ctx new x colour=red").await, &["no setting \"colour\""]);
    assert_has(user.fails("get hosts --context missing").await, &["no context \"missing\""]);
    user.write("editor", "echo '{\"ctl_port\": \"correct-horse\"}' > \"$1\"");
    let mut edit = user.wash("ctx edit prod");
    edit.env("EDITOR", "sh editor");
    let refusal = String::from_utf8(User::output(edit).await.stderr).unwrap();
    assert!(refusal.contains("ctl_port") && !refusal.contains("correct-horse"), "{refusal}");
    assert_has(user.fails("get hosts").await, &["cannot use the default context", "prod.json"]);

    // The context that classic wash makes by itself leaves NATS_PORT in force.
    user.ok("ctx del prod").await;
    assert_eq!(user.ok("ctx list").await["default"], "host_config");
    assert_has(user.fails("get hosts").await, &[&format!("127.0.0.1:{}", user.nats_port)]);
}
