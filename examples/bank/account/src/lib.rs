//! The aggregate: an account, which is never overdrawn.

use bank_model::{Booking, Command, Event};
use espalier_actor::eventsourcing::Aggregate;
use serde::{Deserialize, Serialize};

/// Far enough below what the type holds that a refund always fits.
const MOST: u64 = 1 << 50;

espalier_actor::aggregate!(Account);

#[derive(Serialize, Deserialize)]
struct Account {
    balance: u64,
}

impl Aggregate for Account {
    type Command = Command;
    type Event = Event;

    fn decide(state: Option<Self>, key: &str, command: Command) -> Result<Vec<Event>, String> {
        let balance =
            state.map(|account| account.balance).ok_or_else(|| format!("there is no account {key:?}"));
        let book = |amount: u64, balance: u64| Booking { account: key.to_owned(), amount, balance };
        let add = |amount: u64, balance: u64| match balance.checked_add(amount) {
            Some(sum @ ..=MOST) => Ok(book(amount, sum)),
            _ => Err(format!("an account holds at most {MOST}")),
        };
        let take = |amount: u64, balance: u64| match balance.checked_sub(amount) {
            Some(rest) => Ok(book(amount, rest)),
            None => Err(format!("the account has only {balance}")),
        };
        Ok(vec![match command {
            Command::Open { .. } if balance.is_ok() => {
                return Err(format!("the account {key:?} is open already"));
            }
            Command::Open { amount } => Event::Opened(add(amount, 0)?),
            Command::Deposit { amount } => Event::Deposited(add(amount, balance?)?),
            Command::Withdraw { amount } => Event::Withdrawn(take(amount, balance?)?),
            Command::Transfer { transfer, to, amount } => {
                Event::TransferStarted { transfer, to, booking: take(amount, balance?)? }
            }
            // The money has left its account, so a refusal is an event for the process manager to hear.
            Command::Receive { transfer, amount } => match balance.and_then(|balance| add(amount, balance)) {
                Ok(booking) => Event::TransferReceived { transfer, booking },
                Err(reason) => Event::TransferRefused { transfer, account: key.to_owned(), reason },
            },
            Command::Refund { transfer, amount } => {
                Event::TransferRefunded { transfer, booking: book(amount, balance?.saturating_add(amount)) }
            }
        }])
    }

    fn apply(state: Option<Self>, event: Event) -> Option<Self> {
        let before = state.as_ref().map_or(0, |account| account.balance);
        let balance = match event {
            Event::Withdrawn(booking) | Event::TransferStarted { booking, .. } => {
                before.saturating_sub(booking.amount)
            }
            Event::TransferRefused { .. } => return state,
            event => before.saturating_add(event.booking()?.amount),
        };
        Some(Self { balance })
    }
}

#[cfg(test)]
mod tests {
    use espalier_actor::testing::given;

    use super::*;

    fn booking(amount: u64, balance: u64) -> Booking {
        Booking { account: "ada".into(), amount, balance }
    }

    #[test]
    fn an_account_gives_what_it_has_and_no_more() {
        let account = || {
            given::aggregate::<Account>([Event::Opened(booking(50, 50)), Event::Deposited(booking(20, 70))])
        };
        let after =
            account().when("ada", Command::Withdraw { amount: 70 }).then([Event::Withdrawn(booking(70, 0))]);
        assert_eq!(after.unwrap().balance, 0);
        account().when("ada", Command::Withdraw { amount: 71 }).then_rejected("only 70");
        account().when("ada", Command::Deposit { amount: u64::MAX }).then_rejected("at most");
    }

    #[test]
    fn money_for_no_account_is_refused_and_opens_none() {
        let refused = Event::TransferRefused {
            transfer: "t".into(),
            account: "bo".into(),
            reason: r#"there is no account "bo""#.into(),
        };
        let after = given::aggregate::<Account>([])
            .when("bo", Command::Receive { transfer: "t".into(), amount: 5 })
            .then([refused]);
        assert!(after.is_none());
    }
}
