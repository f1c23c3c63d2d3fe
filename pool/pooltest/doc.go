// Package pooltest takes your own code through a network fault in go test, on your own test
// database. It works on the client's sockets, so it needs no proxy, and TLS makes no difference.
//
// [EachCut] loses each request and each reply of a function in turn. A [Network] takes the whole
// database away, and gives it back.
package pooltest
