//! A component that uses the capability of the `embedded-host` example.

use crate::example::tickets::dispenser;

wit_bindgen::generate!({ generate_all });

struct Component;

export!(Component);

impl Guest for Component {
    fn welcome(name: String) -> Result<String, String> {
        Ok(format!("{name}, you are number {}", dispenser::take()?))
    }
}
