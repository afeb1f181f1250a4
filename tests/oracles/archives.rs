//! Our provider archives against those of the published `provider-archive`.

use espalier_claims::archive::{self, Archive};
use espalier_claims::{Claims, KeyPair, ProviderClaims};
use provider_archive::ProviderArchive;

#[tokio::test]
async fn each_reads_what_the_other_writes() {
    for compress in [false, true] {
        let account = KeyPair::new_account();
        let schema = serde_json::json!({ "type": "object" });
        let details = ProviderClaims {
            capid: "a:b".into(),
            config_schema: Some(schema.clone()),
            ..ProviderClaims::default()
        };
        let claims = Claims::new(&account, KeyPair::new_service().public_key(), details);
        let ours =
            archive::write(claims, &[("x86_64-linux".into(), b"ours".into())].into(), &account, compress)
                .unwrap();
        let mut theirs = ProviderArchive::try_load(&ours).await.unwrap();
        assert_eq!(
            (theirs.target_bytes("x86_64-linux").unwrap(), theirs.schema()),
            (b"ours".into(), Some(schema.clone()))
        );

        use wascap_0_12::prelude::KeyPair as TheirKey;
        let directory = tempfile::tempdir().unwrap();
        let subject = TheirKey::new_service();
        let file = directory.path().join("theirs.gz");
        theirs.add_library("aarch64-macos", b"theirs").unwrap();
        theirs.write(&file, &TheirKey::new_account(), &subject, compress).await.unwrap();
        let mut read = Archive::read(&std::fs::read(file).unwrap(), |_| true).unwrap();
        assert_eq!(
            (read.take("aarch64-macos").unwrap(), read.take("x86_64-linux").unwrap()),
            (b"theirs".into(), b"ours".into())
        );
        assert_eq!(
            (read.claims.subject, read.claims.details.config_schema),
            (subject.public_key(), Some(schema))
        );
    }
}
