//! Writes sound inputs for each target to start from, into the directory that it is given.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use espalier_claims::{ActorClaims, Claims, Cluster, KeyKind, ProviderClaims, archive, module};
use espalier_protocol::command::{Scale, StartProvider};
use espalier_protocol::program::StartProgram;
use espalier_protocol::schedule::{HostReport, Prepare, StatusReply};
use espalier_protocol::stream::Part;
use espalier_protocol::{Call, Entity, InvocationResponse};
use serde_json::json;

fn main() -> Result<(), Box<dyn Error>> {
    let account = KeyKind::Account.generate()?;
    let actor = KeyKind::Module.generate()?.public_key();
    let provider = KeyKind::Service.generate()?.public_key();
    let claims = || Claims::new(&account, actor.clone(), ActorClaims::default());
    let packed = |compress: bool| {
        let claims = Claims::new(&account, provider.clone(), ProviderClaims::default());
        archive::write(claims, &[("x86_64-linux".to_owned(), b"program".to_vec())].into(), &account, compress)
    };
    let ends =
        [Entity::provider(&provider, "a:b", "default"), Entity::actor(&actor)].map(std::sync::Arc::new);
    let call = Call::new(ends[0].clone(), ends[1].clone(), "A.B", "body".into(), Instant::now());
    let details = json!({ "name": "a", "hash": "0", "caps": ["a:b"], "tags": [], "rev": 1, "ver": "1", "call_alias": "a", "capid": "a:b" });
    let token =
        json!({ "jti": "a", "iat": 1, "exp": 2, "nbf": 1, "iss": "ISSUER", "sub": actor, "wascap": details });
    let link = json!({ "actor_id": actor, "provider_id": provider, "contract_id": "a:b", "link_name": "c", "values": { "d": "e" } });
    let answer = StatusReply { report: Some(HostReport::default()), ..StatusReply::default() };
    let requests = [
        link,
        json!(Scale::default()),
        json!(StartProvider::default()),
        json!(StartProgram::default()),
        json!(Prepare::default()),
        json!(answer),
    ];

    let mut seeds: Vec<(&str, Vec<u8>)> = vec![
        ("token", claims().encode(&account)?.into()),
        ("token", token.to_string().into()),
        ("module", module::sign(b"\0asm\x01\0\0\0\x01\x04\x01\x60\0\0", claims(), &account)?),
        ("module", module::sign(b"\0asm\x0d\0\x01\0\x01\x08\0asm\x01\0\0\0", claims(), &account)?),
        ("archive", packed(false)?),
        ("archive", packed(true)?),
        ("invocation", Cluster::new(KeyKind::Cluster.generate()?, &[]).sign(&call, "host")?.encode().into()),
        ("invocation", InvocationResponse::new("id".into(), Ok("body".into())).encode().into()),
        (
            "invocation",
            Part::encode(&[Part::Head(200, Default::default()), Part::Data("a".into()), Part::end()]).into(),
        ),
        ("control", format!("config.put.{actor}.a.b").into()),
    ];
    seeds.extend(requests.map(|request| ("control", request.to_string().into())));
    let sessions = [
        "CONNECT {\"verbose\":false}\r\nPING\r\nPONG\r\n",
        "SUB a.* 1\r\nsub a.> queue 2\r\nUNSUB 1 5\r\nUNSUB 2\r\n",
        "PUB a.b 2\r\nhi\r\nPUB a.b inbox 0\r\n\r\n",
        "HPUB a.b inbox 18 20\r\nNATS/1.0\r\nA: b\r\n\r\nhi\r\n",
        // Nearly the longest line, which mutations would take long to grow.
        &format!("SUB {} 1\r\nPING\r\n", "a".repeat(8180)),
    ];
    seeds.extend(sessions.map(|session| ("endpoint", session.into())));
    for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/manifests"))? {
        seeds.push(("manifest", fs::read(file?.path())?));
    }
    let corpora = PathBuf::from(std::env::args_os().nth(1).ok_or("name a directory")?);
    for (number, (target, seed)) in seeds.into_iter().enumerate() {
        fs::create_dir_all(corpora.join(target))?;
        fs::write(corpora.join(target).join(format!("seed-{number}")), seed)?;
    }
    Ok(())
}
