//! Self-signed certificates, in files.

use tempfile::TempDir;

pub struct Certificate {
    pub file: String,
    pub key_file: String,
    _directory: TempDir,
}

impl Certificate {
    pub fn new(name: &str) -> Self {
        let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let write = |name: &str, pem: String| {
            let path = directory.path().join(name);
            std::fs::write(&path, pem).unwrap();
            path.to_str().unwrap().to_owned()
        };
        Self {
            file: write("cert.pem", made.cert.pem()),
            key_file: write("key.pem", made.signing_key.serialize_pem()),
            _directory: directory,
        }
    }

    /// A client that trusts this certificate alone.
    pub fn client(&self) -> reqwest::ClientBuilder {
        let certificate = reqwest::Certificate::from_pem(&std::fs::read(&self.file).unwrap()).unwrap();
        reqwest::Client::builder().no_proxy().tls_certs_only([certificate])
    }
}
