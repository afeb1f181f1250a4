// A component that serves through the engine's `fetch` event, and throws on request.

addEventListener("fetch", (event) => {
  if (event.request.url.endsWith("/throw")) throw new TypeError("no such shelf");
  event.respondWith(new Response("served"));
});
