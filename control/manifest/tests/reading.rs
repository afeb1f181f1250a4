//! What manifests mean, and what is said of bad ones.

#![expect(deprecated, reason = "its host is written as for the first release, which must go on working")]

use espalier_manifest::{Builtin, End, Kind, Reading, Surroundings, read, text_of};
use espalier_protocol::program::Restart;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const EXAMPLES: [&str; 5] = [
    include_str!("../../../examples/manifests/chat.yaml"),
    include_str!("../../../examples/manifests/counter.yaml"),
    include_str!("../../../examples/manifests/shop.yaml"),
    include_str!("../../../examples/manifests/ticker.yaml"),
    include_str!("../../../examples/manifests/host.yaml"),
];
const HTTP: &str = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";

struct Host;

impl Surroundings for Host {
    fn builtin(&self, reference: &str) -> Option<Builtin> {
        let values = &["PORT", "ADDRESS"];
        (reference == "builtin://httpserver").then_some(Builtin {
            key: HTTP,
            contract: "wasmcloud:httpserver",
            values,
        })
    }
}

fn problems(text: &str) -> String {
    read(text, &Host).problems.iter().map(|problem| problem.describe("f") + "\n").collect()
}

fn stored(reading: &Reading) -> String {
    let sets = reading.sets.iter().map(|set| set.document(|_, values| values.clone()));
    text_of(
        &reading.manifests.iter().map(|manifest| manifest.document.clone()).chain(sets).collect::<Vec<_>>(),
    )
}

#[test]
fn the_examples_have_no_problem_and_mean_the_same_as_json_or_with_other_line_ends() {
    for example in EXAMPLES {
        assert_eq!(problems(example), "");
        let reading = read(example, &Host);
        for variant in [stored(&reading), example.replace('\n', "\r\n"), format!("---\n\n{example}\n---\n")] {
            assert_eq!(read(&variant, &Host).manifests, reading.manifests, "{variant}");
        }
    }
}

#[test]
fn unquoted_numbers_stay_as_they_were_written() {
    let text =
        EXAMPLES[1].replace("v1.0", "1.10").replace("{ address: \"127.0.0.1:8080\" }", "{ port: 0080 }");
    for text in [stored(&read(&text, &Host)), text] {
        let manifest = read(&text, &Host).manifests.remove(0);
        assert_eq!(manifest.version.as_deref(), Some("1.10"));
        assert!(serde_json::to_string(&manifest.application).unwrap().contains(r#""port":"0080""#));
    }
}

#[test]
fn a_problem_has_its_line_its_field_and_a_fix() {
    for (from, to, parts) in [
        ("instances: 100", "instanses: 100", ["f:16: ", "traits[0].properties", "did you mean instances"]),
        ("instances: 100", "instances: many", ["f:16: error", "instances", "number"]),
        ("{ name: store }", "{ name: stor }", ["f:19: error", "target.name", "did you mean store"]),
        ("- name: web", "- name: store", ["f:27: error", "components[2].name", "used twice"]),
        (
            "type: capability\n      properties:\n        image: builtin://keyvalue",
            "type: component\n      properties:\n        image: file://../components/counter/build/counter_s.wasm",
            ["f:26: error", "properties.image", "one actor"],
        ),
        ("instances: 100", "instances: !hunter2", ["f:16: error", "tag", "in quotes"]),
        ("version: v1.0", "verison: v1.0", ["f:7: warning", "verison", "did you mean version"]),
        ("kind: Application", "kind: Aplication", ["f:3: error", "kind", "did you mean Application"]),
        ("{ address:", "{ colour:", ["f:40: warning", "colour", "ADDRESS"]),
        ("spec:\n", "spec:\n  policies: [{name: a}]\n", ["f:9: warning", "spec.policies", "wash secrets"]),
        (
            "  name: counter\n  annot",
            "  name: a b\n  annot",
            ["f:5: error", "metadata.name", "ASCII letters"],
        ),
        ("  components:", "  components: [", ["f:", "error", "brackets"]),
    ] {
        let said = problems(&EXAMPLES[1].replacen(from, to, 1));
        assert!(said.lines().any(|line| parts.iter().all(|part| line.contains(part))), "{to}: {said}");
    }
}

#[test]
fn an_alias_bomb_and_deep_nesting_are_refused() {
    let levels = (1..30)
        .map(|level| format!("l{level}: &l{level} [{}]\n", vec![format!("*l{}", level - 1); 9].join(",")));
    assert!(problems(&format!("l0: &l0 [x]\n{}", levels.collect::<String>())).contains("KiB"));
    assert!(!read(&"[".repeat(100_000), &Host).is_sound());
    assert!(!read(&"- ".repeat(100_000), &Host).is_sound());
}

#[test]
fn the_names_of_wascc_become_ours() {
    let actor = format!("M{}", "A".repeat(55));
    let text = format!(
        "actors: [a.wasm]\ncapabilities: [{{path: ./libwascc_httpsrv.so}}]\n\
         bindings: [{{actor: {actor}, capability: 'wascc:http_server', values: {{PORT: 8081}}}}]"
    );
    let application = read(&text, &Host).manifests.remove(0).application;
    assert_eq!(
        [&application.workloads[0].image, &application.workloads[1].image],
        ["file://a.wasm", "builtin://httpserver"]
    );
    let joint = &application.joints[0];
    assert_eq!((&joint.target, joint.contract.as_str()), (&End::Key(HTTP.into()), "wasmcloud:httpserver"));
    assert!(serde_json::to_string(joint).unwrap().contains("0.0.0.0:8081"));
}

#[test]
fn a_pod_is_a_program_and_what_it_cannot_have_is_named() {
    let text = EXAMPLES[3].replace(
        "Always",
        "OnFailure\n  volumes: [{name: a}]\n  nodeSelector: {zone: north, kubernetes.io/arch: wasm32-wasi}",
    );
    let workload = read(&text, &Host).manifests.remove(0).application.workloads.remove(0);
    let args = vec!["-every".into(), "500ms".into()];
    assert_eq!(workload.kind, Kind::Program { name: "ticker".into(), args, restart: Restart::OnFailure });
    assert_eq!(workload.scaling.spreads[0].requirements, [("zone".into(), "north".into())].into());
    assert!(problems(&text).contains("warning: spec.volumes"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_manifest_is_refused_or_means_the_same_once_stored(
        example in prop::sample::select(&EXAMPLES[..]), at in any::<prop::sample::Index>(), cut in 0..12usize,
        put in prop_oneof![".{0,3}", "[-:&*!|>#'\"{}\\[\\], \n0-9~]{0,4}"],
    ) {
        let at = at.index(example.len());
        let reading = read(&format!("{}{put}{}", &example[..at], &example[(at + cut).min(example.len())..]), &Host);
        prop_assert!(reading.problems.iter().all(|problem| problem.line > 0 && !problem.message.is_empty()));
        if reading.is_sound() {
            let again = read(&stored(&reading), &Host);
            prop_assert!(again.is_sound());
            prop_assert_eq!(again.manifests, reading.manifests);
        }
    }
}
