//! `wash`, with the built-in capabilities.

fn main() -> std::process::ExitCode {
    wash::main(espalier_providers::Capabilities::builtin())
}
