//! Limits: each refuses in little memory and time, and names the flag that moves it.

use serde_json::json;

use crate::support::*;

/// A gigabyte of address space, and twenty seconds of a core.
const CAP: &str = "--as=1073741824 --cpu=20";

async fn refusal(user: &User, line: &str) -> String {
    let output = User::output(user.confined(CAP, line)).await;
    assert!(matches!(output.status.code(), Some(1 | 2)), "{line}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_file_past_a_default_limit_is_refused() {
    let user = User::new();
    std::fs::File::create(user.path("huge.wasm")).unwrap().set_len(1 << 34).unwrap();
    user.write("large.yaml", "# padding\n".repeat(100_000));
    user.write("deep.yaml", "[".repeat(100_000));
    user.write(
        "bomb.yaml",
        (1..40).fold("a0: &a0 [x, x]\n".to_owned(), |text, n| {
            format!("{text}a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)
        }),
    );
    let spreads: Vec<_> = (0..65)
        .map(|n| json!({ "name": format!("s{n}"), "requirements": { "zone": n.to_string() } }))
        .collect();
    user.write(
        "spread.yaml",
        oam("a", "example.com/a:1", json!({ "instances": 1, "spread": spreads }), json!(null)).to_string(),
    );
    let cases = [
        ("inspect huge.wasm", "512 MiB (--max-image)"),
        ("claims sign huge.wasm", "512 MiB (--max-image)"),
        ("app validate /dev/zero", "16 MiB (--max-text-file)"),
        ("app validate large.yaml", "512 KiB (--max-manifest)"),
        ("app validate bomb.yaml", "512 KiB (--max-manifest)"),
        ("app validate deep.yaml", "64 (--max-manifest-depth)"),
        ("app validate deep.yaml --max-manifest-depth 120", "120 (--max-manifest-depth)"),
        ("app validate spread.yaml", "64 (--max-spreads)"),
        ("limits --max-body 0", "--max-body must be from"),
        ("limits --max-body lots", "such as 16MiB"),
    ];
    for (line, reason) in cases {
        assert_has(refusal(&user, line).await, &[reason]);
    }
    user.ok("app validate spread.yaml --max-spreads 65").await;
}

#[tokio::test]
async fn a_flag_or_its_variable_moves_the_limit_on_an_archive() {
    let user = User::new();
    user.pack_script("script", &"# padding\n".repeat(1000), "").await;
    for flag in ["--max-unpacked 4KiB", "--max-archive-entries 1", "--max-token 100"] {
        assert_has(
            refusal(&user, &format!("inspect script.par {flag}")).await,
            &[flag.split(' ').next().unwrap()],
        );
    }
    let mut limits = user.wash("limits");
    limits.env("WASMCLOUD_MAX_UNPACKED", "3MiB");
    assert_has(String::from_utf8(User::output(limits).await.stdout).unwrap(), &["3 MiB"]);
}

#[tokio::test]
async fn a_host_refuses_past_its_flags_and_goes_on() {
    let lattice = Lattice::start().await;
    let flags = "--max-body 64KiB --max-held-bodies 32KiB --max-queue 1 --max-labels 200 --max-set 1KiB --max-versions 1 \
                 --max-annotations 300 --max-image 1MiB --max-guest-lines 1";
    let host = Host::start(
        lattice
            .confined("--as=1073741824", &format!("host --allow-file-load --call-timeout-ms 60000 {flags}")),
    )
    .await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let mut mock = MockActor::on(&lattice).await;
    let url = lattice.serve(&host, &probe.key).await;
    let long = "x".repeat(2000);
    assert_has(get(format!("{url}/repeat/70000")).await.1, &["64 KiB (--max-body)"]);
    assert_has(get(format!("{url}/repeat/40000")).await.1, &["32 KiB (--max-held-bodies)"]);
    assert_has(post(format!("{url}/mirror"), noise(40_000)).await.1, &["32 KiB (--max-held-bodies)"]);

    let held = tokio::spawn(get(format!("{url}/call/{}/say", mock.key)));
    let release = mock.hold().await;
    let both = [(); 2].map(|()| tokio::spawn(get(format!("{url}/say/x"))));
    let (first, _, mut second) = futures::future::select_all(both).await;
    assert_has(first.unwrap().1, &["1 (--max-queue)"]);
    release.await;
    assert_eq!((held.await.unwrap().0, second.remove(0).await.unwrap().0), (200, 200));

    lattice.write("large.wasm", noise(2 << 20));
    for number in [1, 2] {
        lattice.write(
            &format!("{number}.yaml"),
            oam("a", &format!("example.com/a:{number}"), json!({ "instances": 1 }), json!(null)).to_string(),
        );
    }
    lattice.ok("app put 1.yaml").await;
    let cases = [
        (format!("label {} a={long}", host.id), "--max-labels"),
        (format!("config put a b={long}"), "--max-set"),
        ("app put 2.yaml".to_owned(), "--max-versions"),
        (format!("start actor file://{}", lattice.path("large.wasm").display()), "1 MiB (--max-image)"),
    ];
    for (line, reason) in cases {
        assert_has(lattice.fails(line).await, &[reason]);
    }
    let scale = json!({ "actor_ref": probe.reference(), "count": 1, "annotations": { "a": long } });
    assert_has(
        lattice.request(&format!("cmd.{}.scale", host.id), scale).await.to_string(),
        &["--max-annotations"],
    );
    assert_eq!(get(format!("{url}/say/x")).await.0, 200);
}
