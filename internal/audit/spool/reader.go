package spool

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// ErrTorn marks a last line that a crash cut short. It was never acknowledged.
var ErrTorn = errors.New("the last line is unfinished")

var errLong = fmt.Errorf("the line is longer than %d bytes", maxLine)

// Line is one line of a file.
type Line struct {
	Record
	// Start and End are the line's place in the file, with its line ending.
	Start, End int64
	// Fault is why there is no Record: ErrTorn, ErrNewer, or the damage.
	Fault error
}

// Reader streams the lines of a file in bounded memory.
type Reader struct {
	in     *bufio.Reader
	offset int64
	text   []byte
}

// NewReader reads from in, which stands at the given offset of its file.
func NewReader(in io.Reader, offset int64) *Reader {
	return &Reader{in: bufio.NewReaderSize(in, 64<<10), offset: offset}
}

// Next returns the next line that is not blank, or io.EOF. A bad line is no
// error: it has a Fault, and the lines after it can still be read.
func (r *Reader) Next() (Line, error) {
	for {
		start := r.offset
		ended, err := r.readLine()
		if err != nil {
			return Line{}, err
		}
		line := Line{Start: start, End: r.offset}
		text := bytes.TrimSpace(bytes.TrimPrefix(r.text, []byte("\uFEFF")))
		switch {
		case line.End == start:
			return Line{}, io.EOF
		case line.End-start > maxLine:
			line.Fault = errLong
		case len(text) == 0:
			continue
		default:
			line.Record, line.Fault = decode(text)
			if line.Fault != nil && !ended && unfinished(text) {
				line.Fault = ErrTorn
			}
		}
		return line, nil
	}
}

// readLine reads one line into r.text, cut short if it is too long. ended says
// whether it had a line ending.
func (r *Reader) readLine() (ended bool, err error) {
	r.text = r.text[:0]
	for {
		part, err := r.in.ReadSlice('\n')
		r.offset += int64(len(part))
		if len(r.text) <= maxLine {
			r.text = append(r.text, part...)
		}
		switch {
		case errors.Is(err, io.EOF):
			return false, nil
		case !errors.Is(err, bufio.ErrBufferFull):
			return true, err
		}
	}
}

// unfinished reports whether text is a line that was cut short, and not a whole
// line that is damaged. After a power cut, the unwritten part can read as zeros.
func unfinished(text []byte) bool {
	text = bytes.TrimRight(text, "\x00")
	err := json.NewDecoder(bytes.NewReader(text)).Decode(new(json.RawMessage))
	return errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF)
}
