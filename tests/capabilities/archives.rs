//! Packing providers, and the archives and programs that a host refuses.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_archive_is_made_added_to_pushed_and_inspected() {
    let user = User::new();
    let registry = Registry::open().await;
    user.write("schema.json", "\u{feff}{\"type\":\"object\"}\r\n");
    let archive = user
        .pack_script("store", "true", "--compress -r 3 --version 1.2 -j schema.json -a x86_64-linux")
        .await;
    user.write("other-name", "for the Mac");
    assert_eq!(
        user.ok("par insert store.par.gz -a aarch64-macos -b other-name").await["service"],
        archive.key
    );

    let image = format!("{}/store:1", registry.address);
    user.ok(format!("push {image} store.par.gz --insecure")).await;
    let manifest = http_client().get(format!("http://{}/v2/store/manifests/1", registry.address));
    let manifest = manifest
        .header("accept", "application/vnd.oci.image.manifest.v1+json")
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert_has(manifest, &["provider.archive.layer.v1+par", "provider.archive.config"]);
    for line in ["par inspect store.par.gz".to_owned(), format!("inspect {image} --insecure")] {
        let seen = user.ok(line).await;
        assert_eq!(
            (text(&seen["service"]), text(&seen["issuer"])),
            (archive.key.clone(), archive.account.clone())
        );
        assert_eq!(
            (text(&seen["capability_contract_id"]), text(&seen["revision"])),
            (CONTRACT.into(), "3".into())
        );
        assert_eq!(
            (&seen["targets"], &seen["schema"]),
            (&json!(["aarch64-macos", "x86_64-linux"]), &json!({ "type": "object" }))
        );
    }

    let before = std::fs::read(&archive.file).unwrap();
    let stranger = User::new();
    let insert = format!("par insert {} -b {}", archive.file.display(), user.path("other-name").display());
    assert_has(stranger.fails(&insert).await, &["which is not yours", "--issuer"]);
    assert_has(user.fails(format!("{insert} -a ../../x")).await, &["is not a target"]);
    assert_has(
        user.fails("par create -n a -c a:b -v a -b other-name --destination other-name").await,
        &["its own executable"],
    );
    assert_eq!(std::fs::read(&archive.file).unwrap(), before);
}

#[tokio::test]
async fn an_archive_that_cannot_be_trusted_is_never_run() {
    let lattice = Lattice::start().await;
    let script = format!("touch {}", lattice.path("ran").display());
    let sound = lattice.pack_script("sound", &script, "").await;
    let host = lattice.host(&format!("--trusted-issuers {}", sound.account)).await;
    let open_host = lattice.host("").await;

    let bytes = std::fs::read(&sound.file).unwrap();
    let place = bytes.windows(5).position(|window| window == b"touch").unwrap();
    lattice.write("truncated.par", &bytes[..place + 3]);
    lattice.write("altered.par", [&bytes[..place], b"Touch", &bytes[place + 5..]].concat());
    let unlisted =
        lattice.pack_script("unlisted", &script, &format!("-i {}", lattice.new_seed("account").await)).await;
    lattice.pack_script("foreign", &script, "-a sparc64-solaris").await;
    lattice.pack_script("early", &script, "--nbf 2").await;
    let mut header = tar::Header::new_gnu();
    header.set_path("x86_64-linux.bin").unwrap();
    header.set_size(2 << 30);
    header.set_cksum();
    lattice.write("huge.par", header.as_bytes());
    lattice.write("module.par", guest("hello"));

    for (name, reasons) in [
        ("truncated", &["cut short"][..]),
        ("altered", &["altered after signing"]),
        ("unlisted", &["--trusted-issuers", &unlisted.account]),
        ("foreign", &["only for: sparc64-solaris", "wash par insert"]),
        ("early", &["not valid until"]),
        ("huge", &["more than the limit of 1 GiB (--max-unpacked)"]),
        ("module", &["not a provider archive"]),
    ] {
        assert_has(lattice.fails(format!("start provider {name}.par --host-id {}", host.id)).await, reasons);
    }
    assert_has(
        lattice.fails(format!("start provider sound.par --host-id {}", open_host.id)).await,
        &["not sandboxed", &sound.account],
    );
    assert!(!lattice.path("ran").exists());
    assert_eq!(lattice.ok("get claims").await["claims"], json!([]));
}

#[tokio::test]
async fn a_provider_that_never_serves_is_a_failed_start() {
    let lattice = Lattice::start().await;
    let pids = lattice.path("pids").display().to_string();
    let quits = lattice.pack_script("quits", "echo 'no database' >&2; exit 3", "").await;
    lattice.pack_script("hangs", &format!("sleep 600 & echo $$ $! >> {pids}; wait"), "").await;
    lattice.pack_script("floods", &format!("echo $$ >> {pids}; exec yes"), "").await;
    lattice.pack("garbage", &lattice.write("garbage.bin", "\x7fELF, but no more"), "").await;
    let host =
        lattice.host(&format!("--trusted-issuers {} --provider-start-timeout-ms 2000", quits.account)).await;
    for (name, reasons) in [
        ("quits", &["exited with status 3", "no database"][..]),
        ("hangs", &["did not answer a health check within 2s"]),
        ("floods", &["did not answer a health check within 2s"]),
        ("garbage", &["cannot start"]),
    ] {
        assert_has(lattice.fails(format!("start provider {name}.par")).await, reasons);
        assert_eq!(lattice.inventory(&host).await["providers"], json!([]));
    }
    let pids = std::fs::read_to_string(pids).unwrap();
    assert_eq!(pids.split_whitespace().filter(|pid| is_gone(pid)).count(), 3, "{pids}");
}

#[tokio::test]
async fn a_stop_follows_the_start_before_it_even_while_the_provider_hangs() {
    let lattice = Lattice::start().await;
    let archive = lattice.pack_script("hangs", "exec sleep 600", "").await;
    let flags = format!("--trusted-issuers {} --provider-start-timeout-ms 600000", archive.account);
    let host = lattice.host(&flags).await;
    let mut events = Events::of(&lattice).await;
    let start = json!({ "provider_ref": format!("file://{}", archive.file.display()) });
    for (verb, body) in [("lp", &start), ("sp", &json!({ "provider_ref": archive.key })), ("lp", &start)] {
        lattice
            .connection
            .publish(format!("wasmbus.ctl.default.cmd.{}.{verb}", host.id), None, body.to_string().into())
            .await
            .unwrap();
    }
    events.next("provider_stopped").await;
    let starting = lattice.provider_status(&host, |status| status["pid"].is_number()).await;
    assert_eq!(starting["state"], "starting");
    lattice.ok(format!("stop provider {}", archive.key)).await;
    assert!(is_gone(&starting["pid"]));
}
