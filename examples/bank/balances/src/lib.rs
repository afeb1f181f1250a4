//! The projector: each account's balance, in a key-value store.

use bank_model::{Balance, Event};
use espalier_actor::Result;
use espalier_actor::eventsourcing::{self, Projector};
use espalier_actor::keyvalue::KeyValue;

espalier_actor::projector!(Balances);

struct Balances;

impl Projector for Balances {
    type Event = Event;

    fn project(event: Event, recorded: &eventsourcing::Event) -> Result<()> {
        let Some(booking) = event.booking() else { return Ok(()) };
        let store = KeyValue::new();
        let key = Balance::key(&booking.account);
        let known = store.get(&key)?.and_then(|json| serde_json::from_str::<Balance>(&json).ok());
        if known.is_some_and(|known| known.sequence > recorded.sequence) {
            return Ok(());
        }
        store.set(
            &key,
            &serde_json::to_string(&Balance { balance: booking.balance, sequence: recorded.sequence })?,
        )
    }
}

#[test]
fn a_repeat_does_not_turn_a_balance_back() {
    use espalier_actor::testing::{Host, given};
    let _host = Host::new();
    let booking = |amount, balance| bank_model::Booking { account: "ada".into(), amount, balance };
    given::projector::<Balances>([Event::Opened(booking(50, 50))])
        .when(Event::Withdrawn(booking(20, 30)))
        .then(|| {
            assert_eq!(
                KeyValue::new().get("balance:ada").unwrap().unwrap(),
                r#"{"balance":30,"sequence":2}"#
            );
        });
}
