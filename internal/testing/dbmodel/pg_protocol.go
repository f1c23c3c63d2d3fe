package dbmodel

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
)

// pgClient speaks PostgreSQL's protocol.
type pgClient struct {
	*client
	backend  *pgproto3.Backend
	types    *pgtype.Map // nil until a value needs it
	prepared map[string]*statement
	portal   portal
	// skipping is true from an error in the extended protocol until the next Sync.
	skipping bool
}

// portal is a statement with its arguments. The model has only the unnamed one.
type portal struct {
	*statement
	args    []string
	formats []int16 // of the result
}

func servePostgres(client *client) {
	c := &pgClient{client: client, backend: pgproto3.NewBackend(client, client.socket), prepared: map[string]*statement{}}
	client.receiveCopy = c.receiveCopy
	for err := c.logIn(); err == nil; {
		var message pgproto3.FrontendMessage
		if message, err = c.backend.Receive(); err == nil {
			err = c.handle(message)
		}
	}
	if s := c.session; s != nil && c.pooler == nil {
		_ = s.await(idle, func() bool { return true }) // a frozen server does not notice that the client has left
	}
}

func (c *pgClient) logIn() error {
	message, err := c.backend.ReceiveStartupMessage()
	if err == nil && c.node != nil {
		err = c.awaitNode()
	}
	if err != nil {
		return err
	}
	if request, ok := message.(*pgproto3.CancelRequest); ok {
		c.cancel(request)
		return errEnded
	}
	key := pgproto3.BackendKeyData{ProcessID: c.id, SecretKey: binary.BigEndian.AppendUint32(nil, c.id)}
	if err = c.admit("login"); err == nil && c.node != nil {
		if err = c.client.logIn(); err == nil {
			key.ProcessID = c.session.id
		}
	}
	if err != nil {
		_ = c.report(err) // the connection closes in any case
		return errEnded
	}
	c.backend.Send(&pgproto3.AuthenticationOk{})
	c.backend.Send(&pgproto3.ParameterStatus{Name: "client_encoding", Value: "UTF8"})
	c.backend.Send(&pgproto3.ParameterStatus{Name: "standard_conforming_strings", Value: "on"})
	c.backend.Send(&key)
	c.backend.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	return c.flush()
}

// cancel ends the wait of a statement, if the request has reached the same server or pooler.
func (c *pgClient) cancel(request *pgproto3.CancelRequest) {
	target := c.clients[binary.BigEndian.Uint32(request.SecretKey)]
	if target != nil && target.node == c.node && target.pooler == c.pooler && target.session != nil && !target.late {
		target.session.cancelled = true
		c.changed.Broadcast()
	}
}

// handle returns an error if the connection is over.
func (c *pgClient) handle(message pgproto3.FrontendMessage) error {
	if _, leaves := message.(*pgproto3.Terminate); leaves || c.closed {
		return errEnded
	}
	if err := c.awaitSession(); err != nil {
		return c.report(err)
	}
	query, simple := message.(*pgproto3.Query)
	switch _, sync := message.(*pgproto3.Sync); {
	case sync:
		c.skipping = false
		return c.ready()
	case c.skipping:
		return nil
	case simple:
		if err := c.report(c.simpleQuery(query.String)); err != nil {
			return err
		}
		return c.ready()
	}
	err := c.extended(message)
	c.skipping = err != nil
	return c.report(err)
}

func (c *pgClient) simpleQuery(text string) error {
	statements := splitStatements(text)
	if first := statements[0]; len(first) > 0 {
		c.session.text = first[0].rest
	}
	for _, ts := range statements {
		c.portal = portal{statement: c.parse(ts)}
		if err := c.execute(true); err != nil {
			return err
		}
	}
	return nil
}

func (c *pgClient) extended(message pgproto3.FrontendMessage) error {
	switch m := message.(type) {
	case *pgproto3.Parse:
		st := c.parse(splitStatements(m.Query)[0])
		if err := c.admit("prepare " + st.text); err != nil {
			return err
		}
		if _, err := st.columns(c.session); err != nil {
			return err
		}
		c.prepared[m.Name] = st
		c.backend.Send(&pgproto3.ParseComplete{})
	case *pgproto3.Bind:
		st := c.prepared[m.PreparedStatement]
		if st == nil {
			return errNoStatement
		}
		c.portal, c.session.text = portal{st, argumentsOf(m), slices.Clone(m.ResultFormatCodes)}, st.text
		c.backend.Send(&pgproto3.BindComplete{})
	case *pgproto3.Describe:
		return c.describe(m)
	case *pgproto3.Execute:
		return c.execute(false)
	case *pgproto3.Close:
		delete(c.prepared, m.Name)
		c.backend.Send(&pgproto3.CloseComplete{})
	case *pgproto3.Flush:
		return c.flush()
	case *pgproto3.CopyData, *pgproto3.CopyDone, *pgproto3.CopyFail: // of a COPY that has failed
	default:
		c.t.Errorf("dbmodel: unknown message %T", message)
		return errEnded
	}
	return nil
}

// argumentsOf returns them as text. The model names no type for a parameter, so only the key of a
// marker comes in binary.
func argumentsOf(m *pgproto3.Bind) (args []string) {
	for i, value := range m.Parameters {
		if formatOf(m.ParameterFormatCodes, i) == pgtype.BinaryFormatCode {
			value = hex.AppendEncode(nil, value)
		}
		args = append(args, string(value))
	}
	return args
}

func formatOf(codes []int16, i int) int16 {
	if len(codes) == 0 {
		return pgtype.TextFormatCode
	}
	return codes[min(i, len(codes)-1)]
}

func (c *pgClient) describe(m *pgproto3.Describe) error {
	p := c.portal
	if m.ObjectType == 'S' {
		p = portal{statement: c.prepared[m.Name]}
		c.backend.Send(&pgproto3.ParameterDescription{ParameterOIDs: make([]uint32, p.params)})
	}
	columns, err := p.columns(c.session)
	if err == nil && columns == nil {
		c.backend.Send(&pgproto3.NoData{})
	} else if err == nil {
		c.backend.Send(p.description(columns))
	}
	return err
}

func (p portal) description(columns []column) *pgproto3.RowDescription {
	var d pgproto3.RowDescription
	for i, c := range columns {
		d.Fields = append(d.Fields, pgproto3.FieldDescription{
			Name: []byte(c.name), DataTypeOID: c.oid, DataTypeSize: -1, TypeModifier: c.modifier, Format: formatOf(p.formats, i),
		})
	}
	return &d
}

// execute runs the portal. In the simple protocol the result is described first.
func (c *pgClient) execute(simple bool) error {
	p, s := c.portal, c.session
	if err := c.admit(p.text); err != nil {
		if p.text == "commit" { // one that fails has ended the transaction
			s.endTx()
		}
		return err
	}
	if p.text == "" || p.text == Ping {
		c.backend.Send(&pgproto3.EmptyQueryResponse{})
		return nil
	}
	r, err := s.execute(p.statement, p.args)
	if err != nil {
		return err
	}
	if len(p.outputs) > 0 {
		if err := c.sendRows(r.rows, simple); err != nil {
			return err
		}
	}
	tag := r.verb
	if slices.Contains([]string{"SELECT", "INSERT 0", "UPDATE", "DELETE", "COPY"}, tag) {
		tag += " " + decimal(r.affected)
	}
	c.backend.Send(&pgproto3.CommandComplete{CommandTag: []byte(tag)})
	return nil
}

func (c *pgClient) sendRows(rows []row, describe bool) error {
	columns, err := c.portal.columns(c.session)
	if err != nil {
		return err
	}
	if describe {
		c.backend.Send(c.portal.description(columns))
	}
	if c.lastRow != nil {
		rows = rows[:min(*c.lastRow, len(rows))]
	}
	for _, r := range rows {
		values := make([][]byte, len(r))
		for i, value := range r {
			values[i] = c.encode(columns[i].columnType, formatOf(c.portal.formats, i), value)
		}
		c.backend.Send(&pgproto3.DataRow{Values: values})
	}
	if c.lastRow != nil {
		_ = c.flush() // the connection closes in any case
		return errEnded
	}
	return nil
}

func (c *pgClient) encode(t columnType, format int16, value string) []byte {
	switch {
	case value == "":
		return nil
	case value == emptyText:
		return []byte{}
	case t.derive == nil && t.isInteger() && format == pgtype.BinaryFormatCode:
		return binary.BigEndian.AppendUint64(nil, uint64(integer(value)))
	case t.derive == nil:
		return []byte(value)
	case c.types == nil:
		c.types = pgtype.NewMap()
	}
	encoded, err := c.types.Encode(t.oid, format, t.derive(integer(value)), []byte{})
	if err != nil {
		c.t.Errorf("dbmodel: %v", err)
	}
	return encoded
}

// ready ends a request, and with it a transaction that no BEGIN has opened.
func (c *pgClient) ready() error {
	s, status := c.session, byte('T')
	if !s.tx.open {
		if err := c.report(s.commit()); err != nil {
			return err
		}
		if status = 'I'; c.pooler != nil {
			c.pooler.takeBack(c.client)
		}
	} else if s.tx.failed {
		status = 'E'
	}
	if c.unconfirmed {
		c.unconfirmed = false
		c.backend.Send(&pgproto3.NoticeResponse{Severity: "WARNING", Code: "01000", Routine: "SyncRepWaitForLSN"})
	}
	c.backend.Send(&pgproto3.ReadyForQuery{TxStatus: status})
	return c.flush()
}

func (c *pgClient) flush() error {
	if c.mute {
		return errEnded
	}
	c.callThen()
	_ = c.backend.Flush() // a late statement has no client
	return nil
}

// report tells the client of an error. It returns one if the connection is over.
func (c *pgClient) report(err error) error {
	failed, ok := errors.AsType[*failure](err)
	if !ok {
		return err
	}
	if s := c.session; s != nil {
		s.failTx()
	}
	c.backend.Send(failed.postgres())
	if err := c.flush(); err != nil || failed.fatal {
		return errEnded
	}
	return nil
}

// receiveCopy returns the rows of a binary COPY of one bigint column.
func (c *pgClient) receiveCopy() (rows []row, err error) {
	const headerSize, rowSize = 19, 14
	c.backend.Send(&pgproto3.CopyInResponse{OverallFormat: 1, ColumnFormatCodes: []uint16{1}})
	_ = c.backend.Flush() // the read below would fail too
	var data []byte
	for {
		message, err := c.backend.Receive()
		switch m := message.(type) {
		case *pgproto3.CopyData:
			data = append(data, m.Data...)
		case *pgproto3.CopyDone:
			for end := headerSize + rowSize; end <= len(data); end += rowSize {
				rows = append(rows, row{decimal(binary.BigEndian.Uint64(data[end-8:]))})
			}
			return rows, nil
		case *pgproto3.CopyFail:
			return nil, errCancelled
		default:
			return nil, errors.Join(errEnded, err)
		}
	}
}
