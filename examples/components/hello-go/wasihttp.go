// The part of wasi:http that this component uses, in the component model's canonical ABI.
// Bindings from a generator can take this file's place.
package main

import "unsafe"

// Request is what a client asks for.
type Request struct {
	// Target is the path, with its query.
	Target string
}

// Response is the whole answer.
type Response struct {
	Status      uint16
	ContentType string
	Body        []byte
}

// The host may ask for memory while the collector runs, so it gets memory that the collector ignores.
var (
	arena [1 << 20]byte
	used  uintptr
)

//go:wasmexport cabi_realloc
//go:nosplit
func allocate(old unsafe.Pointer, oldSize, alignment, size uint32) unsafe.Pointer {
	base := uintptr(unsafe.Pointer(&arena))
	start := (base+used+uintptr(alignment)-1)&^(uintptr(alignment)-1) - base
	used = start + uintptr(size)
	block := arena[start : used+1]
	copy(block, unsafe.Slice((*byte)(old), oldSize))
	return unsafe.Pointer(&block[0])
}

// A result of the host's: a tag in the first byte, and then the value.
type outcome [16]uint32

func (o *outcome) isOk() bool { return uint8(o[0]) == 0 }

//go:wasmexport wasi:http/incoming-handler@0.2.12#handle
func serve(incoming, outparam uint32) {
	var result outcome
	var request Request
	pathWithQuery(incoming, unsafe.Pointer(&result))
	if uint8(result[0]) == 1 {
		start := uintptr(result[1]) - uintptr(unsafe.Pointer(&arena))
		request.Target = string(arena[start:][:result[2]])
		used = start
	}
	response := handle(request)

	headers := newFields()
	appendField(headers, "content-type", response.ContentType, unsafe.Pointer(&result))
	outgoing := newResponse(headers)
	setStatus(outgoing, uint32(response.Status))
	takeBody(outgoing, unsafe.Pointer(&result))
	body := result[1]
	setResponse(outparam, 0, outgoing, 0, 0, 0, 0, 0, 0)

	takeStream(body, unsafe.Pointer(&result))
	stream := result[1]
	// One write takes at most 4096 bytes, and fails once the client has gone.
	for rest := response.Body; len(rest) > 0 && result.isOk(); {
		size := min(len(rest), 4096)
		write(stream, string(rest[:size]), unsafe.Pointer(&result))
		rest = rest[size:]
	}
	dropStream(stream)
	var finished [8]uint64
	finishBody(body, 0, 0, unsafe.Pointer(&finished))
}

//go:wasmimport wasi:http/types@0.2.12 [method]incoming-request.path-with-query
func pathWithQuery(request uint32, result unsafe.Pointer)

//go:wasmimport wasi:http/types@0.2.12 [constructor]fields
func newFields() uint32

//go:wasmimport wasi:http/types@0.2.12 [method]fields.append
func appendField(fields uint32, name, value string, result unsafe.Pointer)

//go:wasmimport wasi:http/types@0.2.12 [constructor]outgoing-response
func newResponse(headers uint32) uint32

//go:wasmimport wasi:http/types@0.2.12 [method]outgoing-response.set-status-code
func setStatus(response, status uint32) uint32

//go:wasmimport wasi:http/types@0.2.12 [method]outgoing-response.body
func takeBody(response uint32, result unsafe.Pointer)

//go:wasmimport wasi:http/types@0.2.12 [static]response-outparam.set
func setResponse(outparam, isError, response, _ uint32, _ uint64, _, _, _, _ uint32)

//go:wasmimport wasi:http/types@0.2.12 [method]outgoing-body.write
func takeStream(body uint32, result unsafe.Pointer)

//go:wasmimport wasi:http/types@0.2.12 [static]outgoing-body.finish
func finishBody(body, hasTrailers, trailers uint32, result unsafe.Pointer)

//go:wasmimport wasi:io/streams@0.2.12 [method]output-stream.blocking-write-and-flush
func write(stream uint32, bytes string, result unsafe.Pointer)

//go:wasmimport wasi:io/streams@0.2.12 [resource-drop]output-stream
func dropStream(stream uint32)
