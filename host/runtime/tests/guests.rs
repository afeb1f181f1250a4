//! The guest ABI and the limits, with guests written in the text format.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_contracts::numbergen::RangeLimit;
use espalier_contracts::{decode, encode};
use espalier_protocol::CallErrorKind::{self, *};
use espalier_protocol::{Call, CallResult, Entity};
use espalier_runtime::{Config, Guest, Host, HostCall, InstanceLimits, Runtime};

/// Repeats what it is asked, fails for the namespace `absent`, and never answers for `slow`.
struct Parrot;

#[async_trait::async_trait]
impl Host for Parrot {
    fn timeout(&self) -> Duration {
        Duration::from_secs(600)
    }

    async fn call(
        &self,
        _: &Call,
        HostCall { binding, namespace, operation, body, .. }: HostCall,
    ) -> CallResult {
        match namespace.as_str() {
            "absent" => Err(NoSuchAlias.because("nobody is called that")),
            "slow" => std::future::pending().await,
            _ => Ok([format!("{binding}|{namespace}|{operation}|").as_bytes(), &body].concat().into()),
        }
    }
}

/// A module whose `__guest_call` puts the operation at 1024 and the body at 2048, and then runs `code`.
fn actor(imports_from: &str, more: &str, code: &str) -> Vec<u8> {
    let text = format!(
        r#"(module
        (import "{imports_from}" "__guest_request" (func $request (param i32 i32)))
        (import "{imports_from}" "__guest_response" (func $respond (param i32 i32)))
        (import "{imports_from}" "__guest_error" (func $fail (param i32 i32)))
        (import "{imports_from}" "__console_log" (func $log (param i32 i32)))
        (import "{imports_from}" "__host_call" (func $call (param i32 i32 i32 i32 i32 i32 i32 i32) (result i32)))
        (import "{imports_from}" "__host_response_len" (func $response_length (result i32)))
        (import "{imports_from}" "__host_response" (func $response (param i32)))
        (import "{imports_from}" "__host_error_len" (func $error_length (result i32)))
        (import "{imports_from}" "__host_error" (func $error (param i32)))
        {more}
        (memory (export "memory") 1)
        (func $run (export "__guest_call") (param $operation i32) (param $body i32) (result i32)
            (call $request (i32.const 1024) (i32.const 2048))
            {code}
            (i32.const 1)))"#
    );
    wat::parse_str(text).expect("the guest is valid")
}

/// An actor that passes its call on to `namespace`, and the outcome back.
fn relay(imports_from: &str, namespace: &str) -> Vec<u8> {
    let code = format!(
        "(if (i32.eqz (call $call (i32.const 0) (i32.const 4) (i32.const 4) (i32.const {})
                (i32.const 1024) (local.get $operation) (i32.const 2048) (local.get $body)))
            (then (call $error (i32.const 4096)) (call $fail (i32.const 4096) (call $error_length)) (return (i32.const 0))))
        (call $response (i32.const 4096))
        (call $respond (i32.const 4096) (call $response_length))",
        namespace.len()
    );
    actor(imports_from, &format!(r#"(data (i32.const 0) "link{namespace}")"#), &code)
}

fn config(code_directory: Option<&std::path::Path>) -> Config {
    let mut config = Config::new(Vec::new());
    config.code_directory = code_directory.map(Into::into);
    config
}

fn runtime(change: impl FnOnce(&mut InstanceLimits)) -> Runtime {
    let mut config = config(None);
    config.instances.instances = 8;
    change(&mut config.instances);
    Runtime::start(config).expect("the engine starts")
}

async fn load(runtime: &Runtime, wasm: Vec<u8>) -> Arc<Guest> {
    runtime.load(wasm.into()).await.expect("the guest loads")
}

async fn call(guest: &Guest, operation: &'static str, body: &[u8], timeout: Duration) -> CallResult {
    let origin = Entity::actor("MCALLER").into();
    let target = Entity::actor("MGUEST").into();
    guest
        .call(
            Call::new(origin, target, operation, body.to_vec().into(), Instant::now() + timeout),
            Arc::new(Parrot),
        )
        .await
}

const LONG: Duration = Duration::from_secs(60);

async fn run(wasm: Vec<u8>, operation: &'static str, body: &[u8]) -> CallResult {
    call(&*load(&runtime(|_| {}), wasm).await, operation, body, LONG).await
}

#[track_caller]
fn assert_fails(result: CallResult, kind: CallErrorKind, part: &str) {
    let error = result.expect_err("the call fails");
    assert!(error.kind == kind && error.message.contains(part), "{error:?}");
}

#[tokio::test]
async fn a_guest_calls_out_through_either_import_module() {
    for module in ["wasmbus", "wapc"] {
        assert_eq!(run(relay(module, "other"), "Do.It", b"body").await.unwrap(), "link|other|Do.It|body");
        assert_fails(run(relay(module, "absent"), "Do.It", b"").await, NoSuchAlias, "nobody is called that");
    }
}

#[tokio::test]
async fn a_guests_own_error_is_passed_on() {
    let code = "(call $fail (i32.const 2048) (local.get $body)) (return (i32.const 0))";
    assert_eq!(
        run(actor("wasmbus", "", code), "Op", b"out of pears").await,
        Err(Failed.because("out of pears"))
    );
}

#[tokio::test]
async fn initialisers_run_in_order_and_may_exit_cleanly() {
    let step = |name: &str, digit: u8, then: &str| {
        format!(
            r#"(func (export "{name}") (i32.store8 (global.get $at) (i32.const {digit})) (global.set $at (i32.add (global.get $at) (i32.const 1))) {then})"#
        )
    };
    let more = [
        r#"(import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32))) (global $at (mut i32) (i32.const 0))"#.to_owned(),
        step("_start", 4, "(call $exit (i32.const 0))"),
        step("wapc_init", 3, ""),
        step("start", 2, ""),
        step("_initialize", 1, ""),
    ];
    let wasm = actor("wapc", &more.concat(), "(call $respond (i32.const 0) (global.get $at))");
    assert_eq!(run(wasm, "Op", b"").await.unwrap(), &[1, 2, 3, 4][..]);
}

#[tokio::test]
async fn wasi_grants_no_files_and_no_variables() {
    let more = r#"(import "wasi_snapshot_preview1" "environ_sizes_get" (func $environ (param i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_prestat_get" (func $directory (param i32 i32) (result i32)))"#;
    let code = "(drop (call $environ (i32.const 0) (i32.const 16)))
        (i32.store8 (i32.const 4) (call $directory (i32.const 3) (i32.const 16)))
        (call $respond (i32.const 0) (i32.const 5))";
    const BAD_DESCRIPTOR: u8 = 8;
    assert_eq!(
        run(actor("wasmbus", more, code), "Op", b"").await.unwrap(),
        &[0, 0, 0, 0, BAD_DESCRIPTOR][..]
    );
}

#[tokio::test]
async fn a_module_with_only_start_runs_as_a_command() {
    let copy = r#"(module
        (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
        (memory (export "memory") 1)
        (data (i32.const 0) "\40\00\00\00\00\01\00\00")
        (func (export "_start")
            (drop (call $read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 4)))
            (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))))"#;
    assert_eq!(run(wat::parse_str(copy).unwrap(), "Op", b"through").await.unwrap(), "through");
}

#[tokio::test]
async fn numbergen_keeps_to_its_range_and_refuses_a_backward_one() {
    #[expect(deprecated, reason = "it brings its capabilities along")]
    let runtime = Runtime::new(espalier_runtime::Limits::default(), None).unwrap();
    let guest = load(&runtime, relay("wasmbus", "wasmcloud:builtin:numbergen")).await;
    let in_range = async |min, max| {
        call(&guest, "NumberGen.RandomInRange", &encode(&RangeLimit { min, max }).unwrap(), LONG).await
    };
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..100 {
        seen.insert(decode::<u32>(&in_range(u32::MAX - 1, u32::MAX).await.unwrap()).unwrap());
    }
    assert_eq!(Vec::from_iter(seen), [u32::MAX - 1, u32::MAX]);
    assert_fails(in_range(2, 1).await, BadRequest, "min (2)");
    assert_fails(call(&guest, "NumberGen.Pi", b"", LONG).await, BadRequest, "no operation");
}

#[tokio::test]
async fn every_pointer_is_checked() {
    let out = |namespace: &str, body: &str| {
        format!(
            "(drop (call $call (i32.const 0) (i32.const 0) {namespace} (i32.const 0) (i32.const 1) {body}))"
        )
    };
    let good = "(i32.const 0) (i32.const 1)";
    let bad = "(i32.const 65535) (i32.const -1)";
    let cases = [
        format!("(call $respond {bad})"),
        format!("(call $fail {bad})"),
        format!("(call $log {bad})"),
        "(call $request (i32.const -1) (i32.const 0))".to_owned(),
        "(call $request (i32.const 0) (i32.const 65535))".to_owned(),
        out(good, bad),
        out(bad, good),
        out(good, good) + "(call $response (i32.const 65535))",
    ];
    let runtime = runtime(|_| {});
    for code in cases {
        assert_fails(
            call(&*load(&runtime, actor("wasmbus", "", &code)).await, "Op", b"body", LONG).await,
            Trapped,
            "bad pointer",
        );
    }
}

#[tokio::test]
async fn a_deadline_ends_a_guest_wherever_it_is() {
    let sleep = r#"(import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))"#;
    let for_an_age =
        "(i32.store (i32.const 16) (i32.const 1)) (i64.store (i32.const 24) (i64.const 1000000000000000))
        (drop (call $poll (i32.const 0) (i32.const 64) (i32.const 1) (i32.const 128)))";
    let guests = [
        actor("wasmbus", "", "(loop (br 0))"),
        actor("wasmbus", "(func $spin (loop (br 0))) (start $spin)", ""),
        actor("wasmbus", sleep, for_an_age),
        relay("wasmbus", "slow"),
    ];
    let runtime = runtime(|_| {});
    for wasm in guests {
        assert_fails(
            call(&*load(&runtime, wasm).await, "Op", b"", Duration::from_millis(50)).await,
            TimedOut,
            "timed out",
        );
    }
}

#[tokio::test]
async fn wasi_does_not_let_a_guest_keep_its_thread() {
    let imports = r#"(import "wasi_snapshot_preview1" "random_get" (func $random (param i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))"#;
    let random = "(drop (call $random (i32.const 0) (i32.const 60000000)))";
    assert_fails(run(actor("wasmbus", imports, random), "Op", b"").await, Trapped, "exceeds");

    let write = "(drop (memory.grow (i32.const 1000))) (i32.store (i32.const 4) (i32.const 20000000))
        (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))";
    let guest = load(&runtime(|_| {}), actor("wasmbus", imports, write)).await;
    let mut writing = std::pin::pin!(call(&guest, "Op", b"", LONG));
    let mut turns = 0;
    std::future::poll_fn(|context| {
        turns += 1;
        writing.as_mut().poll(context)
    })
    .await
    .unwrap();
    assert!(turns > 20, "one write of 20 MB took {turns} turns");
}

#[tokio::test]
async fn endless_recursion_in_a_guest_is_a_trap() {
    let code = "(drop (call $run (local.get $operation) (local.get $body)))";
    assert_fails(run(actor("wasmbus", "", code), "Op", b"").await, Trapped, "call stack exhausted");
}

#[tokio::test]
async fn memory_is_limited_per_instance_and_per_host() {
    let grow = |pages: u32| {
        format!("(if (i32.lt_s (memory.grow (i32.const {pages})) (i32.const 0)) (then unreachable))")
    };
    assert_fails(
        run(actor("wasmbus", "", &grow(49_152)), "Op", b"").await,
        Trapped,
        "asked for 3.0 GiB of memory",
    );

    let runtime = runtime(|limits| limits.host_memory = 100 << 16);
    let wait = "(drop (call $call (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 4) (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0)))";
    let holder = load(&runtime, actor("wasmbus", r#"(data (i32.const 0) "slow")"#, &(grow(60) + wait))).await;
    let taker = load(&runtime, actor("wasmbus", "", &grow(60))).await;
    tokio::select! {
        _ = call(&holder, "Op", b"", LONG) => panic!("the holder ended"),
        refusal = async { loop {
            if let Err(refusal) = call(&taker, "Op", b"", LONG).await { break refusal }
            tokio::task::yield_now().await;
        } } => assert_fails(Err(refusal), Overloaded, "--max-host-memory"),
    }
    assert!(call(&taker, "Op", b"", LONG).await.is_ok(), "a dropped call gives its memory back");
}

#[tokio::test]
async fn a_full_pool_refuses_at_once_and_recovers() {
    let runtime = runtime(|limits| limits.instances = 2);
    let waiter = load(&runtime, relay("wasmbus", "slow")).await;
    let quick = load(&runtime, actor("wasmbus", "", "")).await;
    let mut waiting = [(); 2].map(|()| Box::pin(call(&waiter, "Op", b"", LONG)));
    for call in &mut waiting {
        assert!(tokio::time::timeout(Duration::ZERO, call).await.is_err());
    }
    assert_fails(call(&quick, "Op", b"", LONG).await, Overloaded, "--max-instances");
    drop(waiting);
    for _ in 0..100 {
        assert!(call(&quick, "Op", b"", LONG).await.is_ok());
    }
}

/// With code that is in memory, and with code that is mapped from its file.
async fn check_that_instances_start_clean() {
    // It reports and then dirties a byte of its image, of its first page, of its second, and beyond the resident part.
    let places = [0, 60_000, 70_000, 4_000_000];
    let report = (1..)
        .zip(places)
        .map(|(to, from)| format!("(i32.store8 (i32.const {to}) (i32.load8_u (i32.const {from})))"));
    let dirty = places.map(|place| format!("(i32.store8 (i32.const {place}) (i32.const 9))")).concat();
    let code = format!(
        "(drop (memory.grow (i32.const 64))) {} (call $respond (i32.const 1) (i32.const 4)) {dirty}",
        report.collect::<String>()
    );
    let directory = tempfile::tempdir().expect("there is a temporary directory");
    for cache in [None, Some(directory.path().join("code"))] {
        let runtime = Runtime::start(config(cache.as_deref())).expect("the engine starts");
        let guest = load(&runtime, actor("wasmbus", r#"(data (i32.const 0) "\01")"#, &code)).await;
        for _ in 0..100 {
            assert_eq!(call(&guest, "Op", b"", LONG).await.expect("it answers"), &[1, 0, 0, 0][..]);
        }
    }
}

#[tokio::test]
async fn an_access_just_past_the_end_of_memory_traps() {
    let runtime = Runtime::start(config(None)).expect("the engine starts");
    let end = "(i32.mul (memory.size) (i32.const 65536))";
    for code in [format!("(i32.store {end} (i32.const 1))"), format!("(drop (i32.load8_u {end}))")] {
        let guest = load(&runtime, actor("wasmbus", "", &code)).await;
        let error = call(&guest, "Op", b"", LONG).await.expect_err("it traps");
        assert!(error.message.contains("out of bounds"), "{error}");
    }
}

#[tokio::test]
async fn an_instance_never_sees_an_earlier_callers_memory() {
    check_that_instances_start_clean().await;
}

#[cfg(target_os = "linux")]
#[test]
fn instances_start_clean_on_a_kernel_that_cannot_scan_pages_or_make_memory_files() {
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
    let missing = [libc::SYS_ioctl, libc::SYS_memfd_create].map(|call| (call, Vec::new())).into();
    let refusal = SeccompAction::Errno(libc::ENOSYS as u32);
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let filter: BpfProgram =
        SeccompFilter::new(missing, SeccompAction::Allow, refusal, machine).unwrap().try_into().unwrap();
    // The filter holds for one thread, and those that it starts.
    let old_kernel = move || {
        seccompiler::apply_filter(&filter).unwrap();
        assert!(!wasmtime::PoolingAllocationConfig::is_pagemap_scan_available());
        tokio::runtime::Runtime::new().unwrap().block_on(check_that_instances_start_clean());
    };
    std::thread::spawn(old_kernel).join().unwrap();
}

#[tokio::test]
async fn a_memory_that_has_grown_ends_where_its_guest_was_told() {
    let runtime = runtime(|_| {});
    for (pages, beyond) in [(0, 1 << 16), (1, 0), (2, 0)] {
        let read = |offset: i32| {
            let end = "(i32.shl (memory.size) (i32.const 16))";
            let code = format!(
                "(drop (memory.grow (i32.const {pages}))) (drop (i32.load8_u (i32.add {end} (i32.const {offset}))))"
            );
            load(&runtime, actor("wasmbus", "", &code))
        };
        assert!(call(&*read(-1).await, "Op", b"", LONG).await.is_ok());
        assert_fails(call(&*read(beyond).await, "Op", b"", LONG).await, Trapped, "out of bounds");
    }
}

#[tokio::test]
async fn a_module_that_could_never_run_is_refused_when_it_loads() {
    let entry = r#"(func (export "__guest_call") (param i32 i32) (result i32) (i32.const 1))"#;
    let cases = [
        (format!(r#"(memory (export "memory") 49152) {entry}"#), "asked for 3.0 GiB"),
        (format!(r#"(import "env" "rocket" (func)) (memory (export "memory") 1) {entry}"#), "rocket"),
        (entry.to_owned(), "must export its memory"),
        (
            r#"(memory (export "memory") 1) (func (export "__guest_call"))"#.to_owned(),
            "__guest_call(i32, i32)",
        ),
    ];
    let runtime = runtime(|_| {});
    for (fields, reason) in cases {
        let error = runtime
            .load(wat::parse_str(format!("(module {fields})")).unwrap().into())
            .await
            .and_then(|guest| guest.check_actor())
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[tokio::test]
async fn one_digest_is_compiled_once_and_damaged_or_exposed_code_is_not_used() {
    let directory = tempfile::tempdir().unwrap();
    let wasm = relay("wasmbus", "other");
    let cache = directory.path().join("code");
    let start = async || {
        let runtime = Runtime::start(config(Some(&cache))).unwrap();
        let (one, two) = tokio::join!(load(&runtime, wasm.clone()), load(&runtime, wasm.clone()));
        assert!(Arc::ptr_eq(&one, &two));
        assert_eq!(call(&one, "Op", b"", LONG).await.unwrap(), "link|other|Op|");
        let [file] = &cache.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>()[..]
        else {
            panic!()
        };
        (file.clone(), std::os::unix::fs::MetadataExt::ino(&file.metadata().unwrap()))
    };
    let (file, first) = start().await;
    assert_eq!(start().await.1, first, "the stored code is used as it is");

    let good = std::fs::read(&file).unwrap();
    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).unwrap();
    std::fs::write(&file, [&good[..200], b"damage", &good[206..]].concat()).unwrap();
    start().await;
    assert_eq!(std::fs::read(&file).unwrap(), good);

    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o666)).unwrap();
    start().await;
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "it was compiled and stored again");
}

#[tokio::test]
async fn only_the_deprecated_constructor_brings_capabilities_along() {
    let text = r#"(component (import "wasi:logging/logging@0.1.0-draft" (instance)))"#;
    let load = async |runtime: Runtime| runtime.load(wat::parse_str(text).unwrap().into()).await.map(drop);
    #[expect(deprecated)]
    load(Runtime::unpooled(InstanceLimits::default(), None).unwrap()).await.unwrap();
    let refusal = load(runtime(|_| {})).await.unwrap_err().to_string();
    assert!(refusal.contains("which hosts do not serve"), "{refusal}");
}
