//! What the bank's actors say to each other. Amounts are in cents.

use serde::{Deserialize, Serialize};

/// The name of the aggregate. Its keys are the names of accounts.
pub const ACCOUNT: &str = "account";

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Open {
        amount: u64,
    },
    Deposit {
        amount: u64,
    },
    Withdraw {
        amount: u64,
    },
    /// `transfer` is an id that no other transfer has.
    Transfer {
        transfer: String,
        to: String,
        amount: u64,
    },
    /// Only the process manager sends this, and the next.
    Receive {
        transfer: String,
        amount: u64,
    },
    Refund {
        transfer: String,
        amount: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Opened(Booking),
    Deposited(Booking),
    Withdrawn(Booking),
    TransferStarted {
        transfer: String,
        to: String,
        #[serde(flatten)]
        booking: Booking,
    },
    TransferReceived {
        transfer: String,
        #[serde(flatten)]
        booking: Booking,
    },
    TransferRefused {
        transfer: String,
        account: String,
        reason: String,
    },
    TransferRefunded {
        transfer: String,
        #[serde(flatten)]
        booking: Booking,
    },
}

/// A change to one account.
#[derive(Debug, Serialize, Deserialize)]
pub struct Booking {
    pub account: String,
    pub amount: u64,
    /// What the account has after it.
    pub balance: u64,
}

impl Event {
    pub fn booking(&self) -> Option<&Booking> {
        match self {
            Self::Opened(booking) | Self::Deposited(booking) | Self::Withdrawn(booking) => Some(booking),
            Self::TransferStarted { booking, .. }
            | Self::TransferReceived { booking, .. }
            | Self::TransferRefunded { booking, .. } => Some(booking),
            Self::TransferRefused { .. } => None,
        }
    }
}

/// What the projector keeps of an account, under [`Balance::key`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Balance {
    pub balance: u64,
    /// That of the event that it is from.
    pub sequence: u64,
}

impl Balance {
    pub fn key(account: &str) -> String {
        format!("balance:{account}")
    }
}
