//! Project files in the forms that people have.

use crate::support::*;

const BUILD: &str = "build:\n  command: cp ../made.wasm out.wasm\n  component_path: out.wasm\n";

#[tokio::test]
async fn values_reach_the_guest_as_they_were_typed() {
    let yaml = "workload:\n  environment:\n    config:\n      COMMIT: 1234e56\n      EMPTY:\n      \
        ID: 12345678901234567890123\n      MASK: 0x1F\n      VERSION: 1.10\n      ZIP: 01234\n";
    let toml = "[component]\nbuild_command = 'cp ../made.wasm out.wasm'\nbuild_artifact = 'out.wasm'\n\
        [dev]\nenvironment = { DAY = 2024-01-02, VERSION = 1.10 }";
    let from_yaml = r#"[("COMMIT", "1234e56"), ("EMPTY", ""), ("ID", "12345678901234567890123"), ("MASK", "0x1F"), ("VERSION", "1.10"), ("ZIP", "01234")]"#;
    for (file, content, expected) in [
        (".wash/config.yaml", format!("{BUILD}{yaml}"), from_yaml),
        ("wasmcloud.toml", toml.to_owned(), r#"[("DAY", "2024-01-02"), ("VERSION", "1.10")]"#),
    ] {
        let user = User::new();
        user.write("made.wasm", guest("component"));
        user.write(&format!("p/{file}"), content);
        let dev = Process::spawn(user.wash("dev p --address 0").env("WASH_NATS_SERVER", tool("nats-server")));
        assert_eq!(get(format!("{}/env", dev.prints("It runs: ").await)).await.1, expected);
    }
}

/// Whether the project with `content` in `file` builds, and what is said on the way.
async fn build(file: &str, content: &str) -> (bool, String) {
    let user = User::new();
    user.write("made.wasm", b"\0asm\x01\0\0\0");
    user.write(&format!("p/{file}"), content);
    let output = User::output(user.wash("build p --build-only")).await;
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

#[tokio::test]
async fn each_form_of_project_file_is_read() {
    let toml = "[component]\nbuild_command = 'cp ../made.wasm out.wasm'\nbuild_artifact = 'out.wasm'\n";
    let json = "{\n\t\"build\": {\n\t\t\"command\": \"cp ../made.wasm out.wasm\",\n\t\t\"component_path\": \"out.wasm\"\n\t}\n}";
    let config_toml = "[build]\ncommand = 'cp ../made.wasm out.wasm'\ncomponent_path = 'out.wasm'";
    for (file, content, warning) in [
        (".wash/config.yaml", format!("{BUILD}  env:\ndev:\n  components:\nworkload:\n  config:\n"), ""),
        (".wash/config.yaml", format!("---\n{BUILD}---\n"), ""),
        (".wash/config.yml", format!("{BUILD}wit:\n  skip_fetch: yes\n"), ""),
        (".wash/config.yaml", format!("{BUILD}dev:\n  components: [{{name: a, image: r/a:1}}]"), "wash pull"),
        (".wash/config.json", json.to_owned(), ""),
        (".wash/config.toml", config_toml.to_owned(), ""),
        ("wasmcloud.toml", format!("version = 1.10\nrevision = '3'\n{toml}tags = 'one'"), ""),
        (
            "wasmcloud.toml",
            format!("{toml}[dev]\nconfig = [{{name = 'shared'}}, {{values = {{URL = 'x'}}}}]"),
            "give its values as dev.config[0].values",
        ),
        (
            "wasmcloud.toml",
            format!("{toml}[dev]\nconfig = [{{name = 'shared', values = {{URL = 'x'}}}}]"),
            "",
        ),
    ] {
        let (is_built, said) = build(file, &content).await;
        assert!(
            is_built && said.contains(warning) && said.is_empty() == warning.is_empty(),
            "{content}: {said}"
        );
    }
}

#[tokio::test]
async fn a_refusal_names_the_setting_or_the_line_and_a_fix() {
    for (file, content, parts) in [
        (".wash/config.json", "{}".to_owned(), ["config.json", "build.command and build.component_path"]),
        (".wash/config.yaml", format!("{BUILD}---\ndev: {{}}\n"), ["line 5", "remove the `---`"]),
        (
            ".wash/config.yaml",
            format!("{BUILD}  env: [A=hunter2]\n"),
            ["build.env is a list", "table of names"],
        ),
        (".wash/config.yaml", format!("{BUILD}  env: {{A: [hunter2]}}\n"), ["build.env.A", "in quotes"]),
        (
            ".wash/config.yaml",
            format!("{BUILD}dev:\n  components: [{{name: a}}]"),
            ["dev.components[0].file", "add it"],
        ),
        (".wash/config.yaml", BUILD.replace("command: ", "command:\u{a0}"), ["no-break spaces", "line 2"]),
        ("wasmcloud.toml", "name =\u{a0}'a'".to_owned(), ["no-break spaces", "line 1"]),
        ("wasmcloud.toml", "name = 'a'".to_owned(), ["language is missing", "\"rust\""]),
        ("wasmcloud.toml", "name = 'a'\npassword = hunter2".to_owned(), ["line 2", "check the quotes"]),
        (
            "wasmcloud.toml",
            "[component]\nwasm_target = 'wasi'".to_owned(),
            ["component.wasm_target", "wasm32-wasip2"],
        ),
    ] {
        let (is_built, said) = build(file, &content).await;
        assert!(!is_built && !said.contains("hunter2"), "{content}: {said}");
        assert_has(said, &parts);
    }
}
