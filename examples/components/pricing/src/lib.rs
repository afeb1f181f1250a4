//! A component that only exports an interface. The `shop` example imports it.

use crate::exports::example::pricing::prices::{Discount, Guest, Price};

wit_bindgen::generate!();

const CENTS: [(&str, u64); 3] = [("apple", 40), ("pear", 55), ("quince", 90)];

struct Component;

export!(Component);

impl Guest for Component {
    fn quote(item: String, count: u32) -> Result<Price, String> {
        let (_, each) = CENTS.iter().find(|(name, _)| *name == item).ok_or(format!("we sell no {item}"))?;
        let (discount, percent) = match count {
            ..12 => (None, 100),
            12..100 => (Some(Discount::Dozen), 90),
            100.. => (Some(Discount::Crate), 75),
        };
        Ok(Price { item, total_cents: each * u64::from(count) * percent / 100, discount })
    }
}
