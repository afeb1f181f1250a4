// An HTTP component in JavaScript.

import { serve } from "./wasi-http.js";

/**
 * @param {Request} request
 * @returns {Response}
 */
function handle(request) {
  const { pathname, search } = new URL(request.url);
  return new Response(`Hello from JavaScript! You asked for ${pathname}${search}\n`, {
    headers: { "content-type": "text/plain; charset=utf-8" },
  });
}

export const incomingHandler = serve(handle);
