// Serves wasi:http with a function from a Request to a Response.
//
// The engine's own `fetch` event serves only one request in each instance, so a component that uses it cannot be kept warm.

import { Fields, OutgoingBody, OutgoingResponse, ResponseOutparam } from "wasi:http/types@0.2.10";

/** The most that one read asks for, and the most that one blocking write takes. */
const READ = BigInt(65536);
const WRITE = 4096;

const dispose = Symbol.dispose ?? Symbol.for("dispose");

/**
 * @param {(request: Request) => Response | Promise<Response>} handle
 * @returns {{ handle: (incoming: any, outparam: any) => Promise<void> }}
 */
export function serve(handle) {
  return {
    async handle(incoming, outparam) {
      // Handles are closed in reverse, because a stream must go before the body that it belongs to.
      const handles = [incoming];
      try {
        const request = toRequest(incoming, handles);
        await respond(await handle(request), outparam);
      } finally {
        for (const open of handles.reverse()) open[dispose]();
      }
    },
  };
}

/**
 * @param {any} incoming
 * @param {any[]} handles
 * @returns {Request}
 */
function toRequest(incoming, handles) {
  const { tag, val } = incoming.method();
  const method = val ?? tag.toUpperCase();
  const url = `${incoming.scheme()?.tag ?? "http"}://${incoming.authority() || "localhost"}${incoming.pathWithQuery() ?? "/"}`;
  const fields = incoming.headers();
  handles.push(fields);
  const headers = fields.entries().map(([name, value]) => [name, String.fromCharCode(...value)]);
  if (method === "GET" || method === "HEAD") return new Request(url, { method, headers });

  const content = incoming.consume();
  const input = content.stream();
  handles.push(content, input);
  const body = new ReadableStream(
    {
      pull(controller) {
        try {
          controller.enqueue(input.blockingRead(READ));
        } catch (error) {
          if (error.payload?.tag !== "closed") throw error;
          controller.close();
        }
      },
    },
    { highWaterMark: 0 },
  );
  return new Request(url, { method, headers, body });
}

/**
 * @param {Response} response
 * @param {any} outparam
 */
async function respond(response, outparam) {
  const bytes = (text) => Uint8Array.from(text, (character) => character.charCodeAt(0));
  const outgoing = new OutgoingResponse(Fields.fromList([...response.headers].map(([name, value]) => [name, bytes(value)])));
  outgoing.setStatusCode(response.status);
  const body = outgoing.body();
  ResponseOutparam.set(outparam, { tag: "ok", val: outgoing });
  const output = body.write();
  const reader = response.body?.getReader();
  try {
    for (let part = await reader?.read(); part && !part.done; part = await reader.read()) {
      for (let start = 0; start < part.value.length; start += WRITE) {
        output.blockingWriteAndFlush(part.value.subarray(start, start + WRITE));
      }
    }
  } catch (error) {
    // The client wants no more of the body.
    if (error.payload?.tag !== "closed") throw error;
  }
  output[dispose]();
  OutgoingBody.finish(body, undefined);
}
