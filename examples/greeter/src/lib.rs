//! An actor that other actors call by its alias, `greeter`. It needs no capability.

use espalier_actor::{Result, log};
use greeting::{GREET, Visitor};

espalier_actor::actor! { GREET => greet }

fn greet(visitor: Visitor) -> Result<String> {
    log::debug(format!("greeting {}", visitor.name));
    let name = Some(visitor.name.trim()).filter(|name| !name.is_empty());
    Ok(format!("Hello, {}!", name.unwrap_or("stranger")))
}

#[test]
fn a_visitor_without_a_name_is_a_stranger() {
    assert_eq!(greet(Visitor { name: " ".into() }).unwrap(), "Hello, stranger!");
}
