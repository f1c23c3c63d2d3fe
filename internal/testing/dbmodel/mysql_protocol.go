package dbmodel

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"strings"
)

// The commands, types and flags of the protocol that the model uses.
const (
	comQuit, comQuery, comPing       = 0x01, 0x03, 0x0e
	comPrepare, comExecute, comClose = 0x16, 0x17, 0x19

	typeLongLong, typeString = 0x08, 0xfd

	statusInTx, statusAutocommit = 1, 2
	// These are long passwords and flags, a database at the login, protocol 4.1, transactions, and plugins.
	capabilities = 0x0001 | 0x0004 | 0x0008 | 0x0200 | 0x2000 | 0x8000 | 0x80000
)

var little = binary.LittleEndian

// mySQLClient speaks the protocol of MySQL and MariaDB.
type mySQLClient struct {
	*client
	in       *bufio.Reader
	out      []byte // the answer so far
	sequence byte   // of the next packet
	prepared map[uint32]*statement
	lastID   uint32
}

func serveMySQL(client *client) {
	c := &mySQLClient{client: client, in: bufio.NewReaderSize(client, 512), prepared: map[uint32]*statement{}}
	for err := c.logIn(); err == nil; {
		request, readErr := c.receive()
		if err = c.awaitSession(); readErr != nil || err != nil || request[0] == comQuit {
			return
		}
		err = c.answer(c.handle(request[0], request[1:]))
	}
}

func (c *mySQLClient) logIn() error {
	err := c.awaitNode()
	if err == nil {
		err = c.client.logIn()
	}
	if err != nil {
		return c.answer(err)
	}
	greeting := little.AppendUint32([]byte("\x0amodel\x00"), c.session.id)
	greeting = little.AppendUint16(append(greeting, "12345678\x00"...), capabilities&0xffff)
	greeting = little.AppendUint16(append(greeting, 45), statusAutocommit)
	greeting = append(little.AppendUint16(greeting, capabilities>>16), 21)
	c.send(append(append(greeting, make([]byte, 10)...), "123456789012\x00mysql_native_password\x00"...))
	_ = c.answer(nil) // only an error can fail it
	if _, err := c.receive(); err != nil {
		return err
	}
	if err = c.awaitSession(); err == nil {
		c.sendOK(result{})
	}
	return c.answer(err)
}

func (c *mySQLClient) receive() ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(c.in, header[:]); err != nil {
		return nil, err
	}
	payload := make([]byte, little.Uint32(header[:])&0xffffff)
	_, err := io.ReadFull(c.in, payload)
	c.sequence = header[3] + 1
	return payload, err
}

func (c *mySQLClient) send(payload []byte) {
	c.out = append(little.AppendUint32(c.out, uint32(len(payload))|uint32(c.sequence)<<24), payload...)
	c.sequence++
}

// answer sends what has been gathered, and then err. It returns an error if the connection is over.
func (c *mySQLClient) answer(err error) error {
	failed, isAnswer := errors.AsType[*failure](err)
	if err != nil && !isAnswer {
		return err
	}
	if isAnswer {
		c.send(append(little.AppendUint16([]byte{0xff}, failed.number), "#HY000"+failed.message...))
	}
	_, _ = c.socket.Write(c.out) // the next read would fail too
	if c.out = c.out[:0]; isAnswer && failed.fatal {
		return errEnded
	}
	return nil
}

func (c *mySQLClient) handle(command byte, body []byte) error {
	switch command {
	case comPing:
		c.sendOK(result{})
	case comQuery:
		return c.execute(c.parse(splitStatements(string(body))[0]), nil, textRow)
	case comPrepare:
		return c.prepare(c.parse(splitStatements(string(body))[0]))
	case comExecute:
		st := c.prepared[little.Uint32(body)]
		if st == nil {
			return errNoStatement
		}
		return c.execute(st, binaryArguments(body[9:], st.params), binaryRow)
	case comClose:
		delete(c.prepared, little.Uint32(body))
	default:
		c.t.Errorf("dbmodel: unknown command %#x", command)
		return errEnded
	}
	return nil
}

func (c *mySQLClient) prepare(st *statement) error {
	columns, err := st.columns(c.session)
	if err != nil {
		return err
	}
	c.lastID++
	c.prepared[c.lastID] = st
	header := little.AppendUint16(little.AppendUint32([]byte{0}, c.lastID), uint16(len(columns)))
	c.send(append(little.AppendUint16(header, uint16(st.params)), 0, 0, 0))
	c.sendColumns(make([]column, st.params))
	c.sendColumns(columns)
	return nil
}

// binaryArguments reads n whole numbers or strings.
func binaryArguments(data []byte, n int) (args []string) {
	if n == 0 {
		return nil
	}
	types := data[(n+7)/8+1:]
	for i, values := 0, types[2*n:]; i < n; i++ {
		if types[2*i] == typeLongLong {
			args, values = append(args, decimal(little.Uint64(values))), values[8:]
		} else { // of up to 250 bytes
			end := 1 + int(values[0])
			args, values = append(args, string(values[1:end])), values[end:]
		}
	}
	return args
}

func (c *mySQLClient) execute(st *statement, args []string, encode func([]column, row) []byte) error {
	s := c.session
	r, err := s.execute(st, args)
	var columns []column
	if err == nil && len(st.outputs) > 0 {
		columns, err = st.columns(s)
	}
	if !s.tx.open {
		s.tx.failed = err != nil
		err = errors.Join(err, s.commit())
	}
	switch {
	case err != nil:
		return err
	case columns == nil:
		c.sendOK(r)
		return nil
	}
	c.send(appendLength(nil, len(columns)))
	c.sendColumns(columns)
	for _, values := range r.rows {
		c.send(encode(columns, values))
	}
	c.sendEOF()
	return nil
}

func (c *mySQLClient) status() uint16 {
	if c.session.tx.open {
		return statusAutocommit | statusInTx
	}
	return statusAutocommit
}

func (c *mySQLClient) sendOK(r result) {
	packet := appendLength(appendLength([]byte{0}, r.affected), int(r.key))
	c.send(append(little.AppendUint16(packet, c.status()), 0, 0))
}

func (c *mySQLClient) sendEOF() { c.send(little.AppendUint16([]byte{0xfe, 0, 0}, c.status())) }

func (c *mySQLClient) sendColumns(columns []column) {
	for _, column := range columns {
		kind := byte(typeString)
		if column.isInteger() {
			kind = typeLongLong
		}
		packet := appendString([]byte("\x03def\x00\x00\x00"), column.name) // no schema or table
		c.send(append(packet, 0, 0x0c, 45, 0, 255, 0, 0, 0, kind, 0, 0, 0, 0, 0))
	}
	if len(columns) > 0 {
		c.sendEOF()
	}
}

func appendLength(packet []byte, n int) []byte {
	if n < 0xfb {
		return append(packet, byte(n))
	}
	return little.AppendUint64(append(packet, 0xfe), uint64(n))
}

func appendString(packet []byte, text string) []byte {
	text = strings.TrimPrefix(text, emptyText)
	return append(appendLength(packet, len(text)), text...)
}

func textRow(_ []column, r row) (packet []byte) {
	for _, value := range r {
		if value == "" {
			packet = append(packet, 0xfb)
		} else {
			packet = appendString(packet, value)
		}
	}
	return packet
}

func binaryRow(columns []column, r row) []byte {
	packet := make([]byte, 1+(len(r)+9)/8) // a zero, and a bit for each NULL from the third on
	for i, value := range r {
		switch {
		case value == "":
			packet[1+(i+2)/8] |= 1 << ((i + 2) % 8)
		case columns[i].isInteger():
			packet = little.AppendUint64(packet, uint64(integer(value)))
		default:
			packet = appendString(packet, value)
		}
	}
	return packet
}
