// A WASI program that prints in a loop.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"time"
)

func main() {
	count := flag.Int("count", 0, "how many lines to print; 0 is for ever")
	every := flag.Duration("every", time.Second, "the time between lines")
	from := flag.String("from", "", "a file that holds the word to print, or - for standard input")
	to := flag.String("to", "", "a file to write the lines to as well")
	status := flag.Int("status", 0, "the status to exit with")
	flag.Parse()

	word, output := wordFrom(*from), io.Writer(os.Stdout)
	if *to != "" {
		output = io.MultiWriter(output, must(os.Create(*to)))
	}
	started := time.Now()
	for line := 1; *count == 0 || line <= *count; line++ {
		fmt.Fprintln(output, word, line)
		time.Sleep(*every)
	}
	kept := time.Since(started) >= time.Duration(*count)**every
	fmt.Fprintf(os.Stderr, "%s is done in %d; it kept time: %t\n", os.Args[0], started.Year(), kept)
	os.Exit(*status)
}

func wordFrom(file string) string {
	switch word := os.Getenv("WORD"); {
	case file == "-":
		return string(must(io.ReadAll(os.Stdin)))
	case file != "":
		return string(must(os.ReadFile(file)))
	case word != "":
		return word
	default:
		return "tick"
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	return value
}
