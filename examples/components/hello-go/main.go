// An HTTP component in Go.
package main

import "fmt"

func handle(request Request) Response {
	text := fmt.Sprintf("Hello from Go! You asked for %s\n", request.Target)
	return Response{Status: 200, ContentType: "text/plain; charset=utf-8", Body: []byte(text)}
}

// A component has no main function, but the compiler wants one.
func main() {}
