//! A whole `wash`, whose hosts, manifests, claims and `wit fetch` all know one more capability.

mod tickets;

fn main() -> std::process::ExitCode {
    wash::main(espalier_providers::Capabilities::builtin().with(tickets::CAPABILITY))
}
