"""An HTTP component in Python."""

from componentize_py_types import Ok
from wit_world import exports
from wit_world.imports.types import Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam

# One write takes no more.
MAX_WRITE: int = 4096


class IncomingHandler(exports.IncomingHandler):
    def handle(self, request: IncomingRequest, response_out: ResponseOutparam) -> None:
        text: bytes = f"Hello from Python! You asked for {request.path_with_query()}\n".encode()
        response = OutgoingResponse(Fields.from_list([("content-type", b"text/plain; charset=utf-8")]))
        body: OutgoingBody = response.body()
        ResponseOutparam.set(response_out, Ok(response))
        with body.write() as stream:
            for start in range(0, len(text), MAX_WRITE):
                stream.blocking_write_and_flush(text[start : start + MAX_WRITE])
        OutgoingBody.finish(body, None)
