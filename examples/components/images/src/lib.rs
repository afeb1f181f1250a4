//! An image service. `GET /` gives its page, and `POST /adjust?hue=90` takes a PNG or JPEG and gives it changed.

mod adjust;

use std::io::{Cursor, Read, Write};

use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, ImageResult, Limits};
use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    Fields, IncomingRequest, Method, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

use crate::adjust::Adjustment;

const TEXT: &str = "text/plain; charset=utf-8";
/// A decoded picture, a copy of it and the result must fit in an instance's 256 MiB.
const MAX_PIXELS: u64 = 16_000_000;

/// A status, a media type and a body.
type Reply = (u16, &'static str, Vec<u8>);

struct Component;

wasip2::http::proxy::export!(Component);

impl Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let reply = match (request.method(), path) {
            (Method::Get | Method::Head, "/") => {
                (200, "text/html; charset=utf-8", include_bytes!("page.html").into())
            }
            (Method::Post, "/adjust") => {
                change(&request, query).unwrap_or_else(|why| (400, TEXT, (why + "\n").into()))
            }
            _ => (404, TEXT, b"GET / for the page, or POST a picture to /adjust\n".into()),
        };
        respond(out, reply);
    }
}

fn change(request: &IncomingRequest, query: &str) -> Result<Reply, String> {
    let adjustment = Adjustment::parse(query)?;
    let mut upload = Vec::new();
    let body = request.consume().expect("the body is taken once");
    let read = body.stream().expect("the stream is taken once").read_to_end(&mut upload);
    read.map_err(|error| format!("the upload failed: {error}"))?;
    let unreadable = |error| format!("that is not a PNG or JPEG picture that can be used: {error}");
    let format = image::guess_format(&upload).map_err(unreadable)?;
    let mut picture = decode(upload, format).map_err(unreadable)?.into_rgba8();
    adjustment.apply(&mut picture);

    let picture = DynamicImage::from(picture);
    let mut encoded = Cursor::new(Vec::new());
    let picture = if format == ImageFormat::Jpeg { picture.into_rgb8().into() } else { picture };
    picture
        .write_to(&mut encoded, format)
        .map_err(|error| format!("the result cannot be written: {error}"))?;
    Ok((200, format.to_mime_type(), encoded.into_inner()))
}

/// The picture, the right way up.
fn decode(upload: Vec<u8>, format: ImageFormat) -> ImageResult<DynamicImage> {
    let mut decoder = ImageReader::with_format(Cursor::new(upload), format).into_decoder()?;
    let (width, height) = decoder.dimensions();
    let mut limits = Limits::default();
    limits.max_alloc = Some(4 * MAX_PIXELS);
    limits.reserve(decoder.total_bytes().max(4 * u64::from(width) * u64::from(height)))?;
    let orientation = decoder.orientation()?;
    let mut picture = DynamicImage::from_decoder(decoder)?;
    picture.apply_orientation(orientation);
    Ok(picture)
}

fn respond(out: ResponseOutparam, (status, media_type, bytes): Reply) {
    let headers = [("content-type", media_type), ("content-length", &bytes.len().to_string())];
    let headers = headers.map(|(name, value)| (name.to_owned(), value.into()));
    let response = OutgoingResponse::new(Fields::from_list(&headers).expect("the headers are valid"));
    response.set_status_code(status).expect("the status is valid");
    let body = response.body().expect("the body is taken once");
    ResponseOutparam::set(out, Ok(response));
    // A write fails only if the client has gone.
    let _ = body.write().expect("the stream is taken once").write_all(&bytes);
    let _ = OutgoingBody::finish(body, None);
}
