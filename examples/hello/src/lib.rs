//! An actor that answers HTTP. `/` answers by itself; `/greet?name=Ada` asks the `greeter` actor.

use espalier_actor::Result;
use espalier_actor::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use greeting::{GREET, GREETER, Visitor};

espalier_actor::actor! { HANDLE_REQUEST => serve }

fn serve(request: HttpRequest) -> Result<HttpResponse> {
    match request.path.as_str() {
        "/" => Ok(HttpResponse::text(200, "Hello from Espalier!\n")),
        "/greet" => {
            let greeting = GREETER.call(GREET, &visitor(&request.query_string))?;
            Ok(HttpResponse::text(200, greeting + "\n"))
        }
        _ => Ok(HttpResponse::text(404, "Try / or /greet?name=Ada\n")),
    }
}

fn visitor(query: &str) -> Visitor {
    let name = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "name");
    Visitor { name: name.map(|(_, value)| value.into_owned()).unwrap_or_default() }
}

#[test]
fn the_name_is_decoded_from_the_query() {
    assert_eq!(visitor("x=1&name=Zo%C3%AB+B").name, "Zoë B");
}
