//! The files of the pages, which are part of the binary.

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../ui/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "style.css",
    "map.css",
    "main.js",
    "api.js",
    "dom.js",
    "words.js",
    "parts.js",
    "dialog.js",
    "actions.js",
    "graph.js",
    "layout.js",
    "drawing.js",
    "map.js",
    "hosts.js",
    "actors.js",
    "providers.js",
    "links.js",
    "applications.js",
    "events.js"
];

/// The media type and the content of the file at `path`.
pub(super) fn find(path: &str) -> Option<(&'static str, &'static str)> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let (name, content) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let kind = match name.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((kind, content))
}
