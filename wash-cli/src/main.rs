//! `wash`, with the built-in capabilities.

fn main() -> std::process::ExitCode {
    espalier_wash::main(espalier_providers::Capabilities::builtin())
}
