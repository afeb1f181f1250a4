//! Seeded property tests of the parsers that read what other processes send.

use espalier_protocol::command::{self, Adjust, Auction, Scale, StartProvider};
use espalier_protocol::{ClaimsRecord, Entity, Invocation, InvocationResponse, Link, Subjects, text};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn an_invocation_survives_the_wire_and_no_prefix_of_it_reads(
        key in ".*", operation in ".*", body in vec(any::<u8>(), 0..300), cut in any::<prop::sample::Index>(),
    ) {
        let sent = Invocation { target: Entity::actor(&key), operation, msg: body.into(), ..Invocation::default() };
        let bytes = sent.encode();
        prop_assert!(Invocation::decode(&bytes[..cut.index(bytes.len())]).is_err());
        prop_assert_eq!(Invocation::decode(&bytes).unwrap(), sent);
    }

    #[test]
    fn a_damaged_envelope_that_still_reads_can_be_written_again(at in any::<prop::sample::Index>(), byte in any::<u8>()) {
        let mut bytes = InvocationResponse::new("id".into(), Ok("body".into())).encode().to_vec();
        let at = at.index(bytes.len());
        bytes[at] = byte;
        if let Ok(response) = InvocationResponse::decode(&bytes) {
            prop_assert_eq!(InvocationResponse::decode(&response.encode()).unwrap(), response);
        }
    }

    #[test]
    fn a_scale_request_survives_the_wire(actor_ref in ".*", count in any::<u32>(), annotations in btree_map(".*", ".*", 0..3)) {
        let sent = Scale { actor_ref, count, annotations, ..Scale::default() };
        prop_assert_eq!(command::parse::<Scale>(&serde_json::to_vec(&sent).unwrap()).unwrap(), sent);
    }

    #[test]
    fn any_request_is_read_or_refused_with_a_reason(
        body in r#"\{("(count|actor_ref|values|annotations|constraints)":(null|-?[0-9]{1,12}|"[a-z]*"|\{\}|\[\]),?){0,3}\}?"#,
    ) {
        let body = body.as_bytes();
        let errors = [
            command::parse::<Scale>(body).err(),
            command::parse::<Adjust>(body).err(),
            command::parse::<Auction>(body).err(),
            command::parse::<StartProvider>(body).err(),
            command::parse::<Link>(body).err(),
            command::parse::<ClaimsRecord>(body).err(),
        ];
        prop_assert!(errors.iter().flatten().all(|error| error.len() > "malformed request: ".len()));
    }

    #[test]
    fn a_parsed_subject_prints_as_it_was(tail in r"(cmd|get|ping|linkdefs)\.(N[A-Z]|hosts|links|put)(\.(inv|la|sa|x))?") {
        let subjects = Subjects::new("l", "p").unwrap();
        let subject = format!("p.l.{tail}");
        if let Some(parsed) = subjects.parse_control(&subject) {
            prop_assert_eq!(subjects.control(&parsed), subject);
        }
    }

    #[test]
    fn decoded_text_is_printable_without_control_characters(bytes in vec(0u8..0x90, 0..12)) {
        if let Ok(decoded) = text::decode(&bytes) {
            prop_assert!(!text::printable(&decoded).contains(char::is_control));
        }
    }

    #[test]
    fn a_trace_that_is_read_prints_as_it_was(header in "0[01]-[0a-g]{31,33}-[01]{16}-0[01](-x)?", noise in vec(any::<u8>(), 0..64)) {
        espalier_protocol::Trace::parse(noise);
        let header = header.replace('g', if header.len() % 2 == 0 { "g" } else { "f" });
        if let Some(trace) = espalier_protocol::Trace::parse(&header) {
            prop_assert_eq!(&trace.to_string()[2..], &header[2..55]);
        }
    }
}
