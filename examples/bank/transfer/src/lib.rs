//! The process manager: it brings money that has left one account to another, or else back.

use bank_model::{ACCOUNT, Command, Event};
use espalier_actor::Result;
use espalier_actor::eventsourcing::{Commands, ProcessManager};
use serde::{Deserialize, Serialize};

espalier_actor::process_manager!(Transfer);

#[derive(Serialize, Deserialize)]
struct Transfer {
    from: String,
    amount: u64,
}

impl ProcessManager for Transfer {
    type Event = Event;

    fn react(state: Option<Self>, event: Event, commands: &mut Commands) -> Result<Option<Self>> {
        match (event, state) {
            (Event::TransferStarted { transfer, to, booking }, _) => {
                commands.send(ACCOUNT, &to, &Command::Receive { transfer, amount: booking.amount })?;
                Ok(Some(Self { from: booking.account, amount: booking.amount }))
            }
            (Event::TransferRefused { transfer, .. }, Some(process)) => {
                commands.send(
                    ACCOUNT,
                    &process.from,
                    &Command::Refund { transfer, amount: process.amount },
                )?;
                Ok(Some(process))
            }
            _ => Ok(None),
        }
    }
}

#[test]
fn a_refused_transfer_is_refunded_and_then_over() {
    let booking = |balance| bank_model::Booking { account: "ada".into(), amount: 5, balance };
    let transfer = || "t".to_owned();
    let started = || Event::TransferStarted { transfer: transfer(), to: "bo".into(), booking: booking(0) };
    let refused =
        || Event::TransferRefused { transfer: transfer(), account: "bo".into(), reason: String::new() };
    let given = |events: Vec<Event>| espalier_actor::testing::given::process::<Transfer>(events);
    given(vec![]).when(started()).then([(
        ACCOUNT,
        "bo",
        Command::Receive { transfer: transfer(), amount: 5 },
    )]);
    given(vec![started()]).when(refused()).then([(
        ACCOUNT,
        "ada",
        Command::Refund { transfer: transfer(), amount: 5 },
    )]);
    let refunded = Event::TransferRefunded { transfer: transfer(), booking: booking(5) };
    assert!(given(vec![started(), refused()]).when(refunded).then::<Command>([]).is_none());
}
