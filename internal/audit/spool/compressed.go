package spool

import (
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"fmt"
	"io"
	"math"
)

// packings are the formats that log rotation may leave, by their first bytes.
// Those without unpack are only recognised, so that they are not taken for damage.
var packings = []packing{
	{"gzip", "\x1f\x8b", func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }},
	{"bzip2", "BZh", func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }},
	{name: "xz", magic: "\xfd7zXZ"},
	{name: "zstd", magic: "\x28\xb5\x2f\xfd"},
	{name: "lz4", magic: "\x04\x22\x4d\x18"},
	{name: "zip", magic: "PK\x03\x04"},
	{name: "compress", magic: "\x1f\x9d"},
}

type packing struct {
	name, magic string
	unpack      func(io.Reader) (io.Reader, error)
}

// packingOf returns nil for a file that is not compressed.
func packingOf(file io.ReaderAt) *packing {
	var head [8]byte
	n, _ := file.ReadAt(head[:], 0) // reading the content will meet any error again
	for i, p := range packings {
		if bytes.HasPrefix(head[:n], []byte(p.magic)) {
			return &packings[i]
		}
	}
	return nil
}

// Content returns the text of a file from offset on, unpacked if it is compressed.
func Content(file io.ReaderAt, offset int64) io.Reader {
	p := packingOf(file)
	switch {
	case p == nil:
		return io.NewSectionReader(file, offset, math.MaxInt64-offset)
	case p.unpack == nil:
		return failingReader{fmt.Errorf("it is compressed with %s; unpack it in its folder", p.name)}
	}
	text, err := p.unpack(io.NewSectionReader(file, 0, math.MaxInt64))
	if err == nil {
		_, err = io.CopyN(io.Discard, text, offset)
	}
	if err != nil {
		return failingReader{err}
	}
	return text
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }
