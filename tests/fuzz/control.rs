//! Control requests and their subjects. What is read must be readable once it is written again.

#![no_main]

use espalier_protocol::command::{self, Adjust, Auction, Scale, StartProvider, StopProvider, Update};
use espalier_protocol::program::StartProgram;
use espalier_protocol::schedule::{Prepare, StatusReply, StatusRequest};
use espalier_protocol::values::SetChange;
use espalier_protocol::{ClaimsRecord, Link, Subjects, app};
use serde::Serialize;
use serde::de::DeserializeOwned;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

fn check(bytes: &[u8]) {
    let readers: [fn(&[u8]); 14] = [
        read::<Scale>,
        read::<Adjust>,
        read::<Update>,
        read::<Auction>,
        read::<StartProvider>,
        read::<StopProvider>,
        read::<StartProgram>,
        read::<Prepare>,
        read::<StatusRequest>,
        read::<StatusReply>,
        read::<SetChange>,
        read::<ClaimsRecord>,
        read::<Link>,
        read::<app::Request>,
    ];
    readers.iter().for_each(|read| read(bytes));
    let subjects = Subjects::new("l", "p").unwrap();
    if let Ok(link) = command::parse::<Link>(bytes)
        && link.check().is_ok()
    {
        assert!(!subjects.rpc(&link.provider()).contains([' ', '\n', '*', '>']));
    }
    if let Some(subject) = subjects.parse_control(&format!("p.l.{}", String::from_utf8_lossy(bytes)))
        && subject.check().is_ok()
    {
        assert_eq!(subjects.parse_control(&subjects.control(&subject)), Some(subject));
    }
}

fn read<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    if let Ok(request) = command::parse::<T>(bytes) {
        command::parse::<T>(&serde_json::to_vec(&request).unwrap()).map(drop).unwrap();
    }
}
